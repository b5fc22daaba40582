import numpy as np
import pytest

import pvi_dolfinx as pvi
from pvi_dolfinx.exceptions import StateError
from pvi_dolfinx.mesh.points import cone_quadrature
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.problem.data.ufl.datum import unknown
from pvi_dolfinx.stack import ufl


def sample(source="triangular:3"):
    """Points, with u and its gradient, both of which are 0 at some of them."""
    points = next(cone_quadrature(pvi.load_mesh(source), 2)).points
    x = points.x
    return points, np.maximum(x[:, 0] - 0.3, 0), np.sin(5 * x) * (x[:, 1:] > 0.3)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("kind", ["formula", "compiled", "callable", "ufl", "tag"])
def test_values_and_slopes(kind, comm):
    """f = t + x u + u² + |∇u|³ + uy, whose slopes have 0·∞ in them at a zero gradient."""
    points, u, g = sample("triangular:40" if kind == "compiled" else "triangular:3")
    w, X = unknown(points.mesh), ufl.SpatialCoordinate(points.mesh.dolfinx)
    text = "t + x*u + u^2 + sqrt(ux^2 + uy^2)*((ux^2 + uy^2)^0.5)^2 + uy"
    value = {
        "callable": lambda x, t, u, grad_u: (
            t + x[0] * u + u**2 + np.linalg.norm(grad_u, axis=0) ** 3 + grad_u[1]
        ),
        "ufl": 2 + X[0] * w + w**2 + ufl.sqrt(ufl.grad(w) ** 2) ** 3 + w.dx(1),
        "tag": {"default": text},
    }.get(kind, text)
    field = Field("source", value, nonlinear=True)
    assert field.nonlinear
    assert field.uses_gradient
    values, by_u, by_gradient = field.linearised(points, 2.0, u, g)
    x, size = points.x[:, 0], np.hypot(*g.T)
    np.testing.assert_allclose(values, 2 + x * u + u**2 + size**3 + g[:, 1], rtol=1e-14)
    np.testing.assert_allclose(field.at(points, 2.0, u, g), values, rtol=1e-14)
    tolerance = 1e-6 if kind in ("callable", "ufl") else 1e-13
    np.testing.assert_allclose(by_u, x + 2 * u, atol=tolerance)
    np.testing.assert_allclose(by_gradient, 3 * size[:, None] * g + [0, 1], atol=tolerance)


def test_shapes_of_slopes():
    points, u, g = sample()
    n, w = len(u), unknown(points.mesh)
    for value in (
        [["1 + u", "ux/9"], ["ux/9", 2]],
        ufl.as_matrix([[1 + w, w.dx(0) / 9], [w.dx(0) / 9, 2]]),
    ):
        _, by_u, by_gradient = Field("k", value, "tensor", nonlinear=True).linearised(
            points, 0, u, g
        )
        np.testing.assert_allclose(by_u, np.broadcast_to([[1, 0], [0, 0]], (n, 2, 2)))
        expected = np.multiply.outer([[0, 1], [1, 0]], [1 / 9, 0])
        np.testing.assert_allclose(by_gradient, np.broadcast_to(expected, (n, 2, 2, 2)))
    for value, slope in [(["u", "y", 0], 1), (lambda x, u: [u, 0 * u], 1), (["x", 1], 0)]:
        _, by_u, none = Field("b", value, "vector", nonlinear=True).linearised(points, 0, u, None)
        np.testing.assert_allclose(by_u, np.broadcast_to([slope, 0], (n, 2)), atol=1e-9)
        assert none is None


def test_slopes_are_finite_at_the_edge_of_the_domain():
    points, u, _ = sample()
    for value in ("u^0.5", lambda x, u: u**0.5, ufl.sqrt(unknown(points.mesh))):
        _, by_u, _ = Field("f", value, nonlinear=True).linearised(points, 0, u, None)
        assert np.isfinite(by_u).all()
        np.testing.assert_allclose(by_u[u > 0], 0.5 / u[u > 0] ** 0.5, rtol=1e-6)


@pytest.mark.ranks(1, 2)
def test_faults_name_the_state(comm):
    points, u, g = sample()
    with pytest.raises(StateError, match=r"diffusion: the value -0\.\d+ at x = .*, u = 0\.\d+ is"):
        Field("diffusion", "0.5 - u", "tensor", nonlinear=True).at(points, 0, u, None)
    with pytest.raises(StateError, match=r"NaN at .*∇u = \("):
        Field("source", "sqrt(ux)", nonlinear=True).linearised(points, 0, u, g)
    with pytest.raises(pvi.InputError, match=r"capacity: .*negative") as caught:
        Field("capacity", "x - 0.5", "non-negative").at(points, 0, u, None)
    assert not isinstance(caught.value, StateError)
    w = unknown(points.mesh)
    for value in ("1 + u", lambda x, u: u, w, ["uy", 0]):
        with pytest.raises(pvi.InputError, match="obstacle: it depends on the unknown u"):
            Field("obstacle", value)
    with pytest.raises(pvi.InputError, match="second derivatives"):
        Field("source", ufl.div(ufl.grad(w)), nonlinear=True)


def test_parameters_of_callables():
    points, u, g = sample()
    for function, expected in [
        (lambda x, s: s, 3),
        (lambda x, t=0: t, 3),
        (lambda *args: len(args), 1),
        (lambda x, *rest: rest[0], 3),
        (lambda x, u=7: u, 7),
        (lambda x, u, t: u * t, 3 * u),
        (lambda x, *, grad_u: grad_u[1], g[:, 1]),
    ]:
        np.testing.assert_allclose(
            Field("f", function, nonlinear=True).at(points, 3, u, g), expected
        )
    with pytest.raises(pvi.InputError, match="'v' has no value"):
        Field("f", lambda x, t, v: v)


def test_tensors_may_be_semidefinite():
    points = next(cone_quadrature(pvi.load_mesh("cartesian:2", [[0] * 3, [1] * 3]), 2)).points
    rank_one = [[f"{a}*{b}/7" for b in "xyz"] for a in "xyz"]
    for value in (0, "max(x - 0.5, 0)", np.zeros((3, 3)), np.diag([0, 1, 0]), rank_one):
        assert Field("diffusion", value, "tensor")(points, 0).min() >= 0
    for value in (-1e-30, np.diag([0, 1, -1e-6]), [[0, 1e-3, 0], [1e-3, 0, 0], [0, 0, 1]]):
        with pytest.raises(pvi.InputError, match="positive or zero"):
            Field("diffusion", value, "tensor")(points, 0)
