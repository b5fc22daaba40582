import warnings

import numpy as np
import pytest

import pvi_dolfinx as pvi
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.problem.data.resolution import warn_if_unseen

R2 = "((x - 0.53)^2 + (y - 0.41)^2)"
NARROW = [
    ("exp(-((x - 0.5)^2 + (y - 0.5)^2) / 0.003^2) / (pi * 0.003^2)", "scalar"),
    (f"sin(3*x) - exp(-{R2} / 1e-14) / 1e-14", "scalar"),
    (f"where({R2} < 1e-8, 1e8, x > 0.2)", "scalar"),
    ("exp(-((x + 0.3*y - 0.61)/1e-5)^2)", "scalar"),
    ("exp(-x/1e-4)", "scalar"),
    (f"-x^2 + max(0, 1 - 1e4*sqrt({R2}))", "lower bound"),
    ("where(abs(x - 0.4321) < 1e-5, 0, inf)", "upper bound"),
    (lambda x: np.exp(-((x[0] - 0.53) ** 2 + (x[1] - 0.41) ** 2) / 0.002**2), "scalar"),
    (lambda x: np.exp(-((x[0] - 0.53) ** 2 + (x[1] - 0.41) ** 2) / 0.002**2), "lower bound"),
]
ORDINARY = [
    *(f"{R2} < {r}^2" for r in (0.15, 0.3)),
    *(f"{R2}^{power}" for power in (-0.5, -0.25, 0.25)),
    *("abs(x - 0.3)", "x + y > 0.77", "x^-0.5", f"log({R2})", "sin(20*x)*cos(7*y)"),
    *(f"exp(-30*{R2})", "floor(3*x)", "abs(x - 0.5) + abs(y - 0.5) < 0.3", "sqrt(x*y)", "x - x"),
]


def caught(field, mesh, t=0.0):
    with warnings.catch_warnings(record=True) as record:
        warnings.simplefilter("always")
        warn_if_unseen(field, mesh, t)
    return [str(warning.message) for warning in record]


@pytest.mark.ranks(1, 2)
def test_narrow_peaks_draw_a_warning(comm):
    mesh = pvi.load_mesh("hexagonal:20")
    for value, kind in NARROW:
        messages = caught(Field("source", value, kind), mesh)
        assert len(messages) == 1, value
        assert "[[point_source]]" in messages[0]
    assert "(0.53, 0.41)" in caught(Field("initial", {"default": NARROW[1][0]}), mesh)[0]


@pytest.mark.parametrize("source", ["triangular:2", "cartesian:3", "hexagonal:7", "triangular:30"])
def test_ordinary_data_draw_none(source):
    mesh = pvi.load_mesh(source)
    for text in ORDINARY:
        root = Field(text, text).datum.root
        function = Field(text, lambda x, root=root: root({"x": x[0], "y": x[1]}))
        assert caught(Field(text, text), mesh) + caught(function, mesh) == []
    for name in ("oscillating-circle", "tent", "ball"):
        problem = pvi.load_problem(name)
        for key in problem.fields.keys() & {"source", "initial", "obstacle"}:
            assert caught(problem.fields[key], pvi.load_mesh(source, problem.box)) == []


def test_peaks_that_are_seen_or_do_not_matter_draw_none():
    mesh = pvi.load_mesh("triangular:10")
    for value, kind in [
        ("where(abs(y - 0.5) < 1e-9, 0, -inf)", "lower bound"),
        (f"-exp(-1e8*{R2})", "lower bound"),
        ("exp(-1e8*((x - 2)^2 + y^2))", "scalar"),
    ]:
        assert caught(Field("datum", value, kind), mesh) == []
    assert caught(Field("source", "exp(-1e4*(x - 0.53)^2)"), pvi.load_mesh("cartesian:99")) == []


@pytest.mark.parametrize("dim", [1, 3])
def test_other_dimensions(dim):
    mesh = pvi.load_mesh("cartesian:4", [[0] * dim, [1] * dim])
    square = " + ".join(f"({axis} - 0.37)^2" for axis in "xyz"[:dim])
    assert caught(Field("source", f"exp(-1e9*({square}))"), mesh)
    assert not caught(Field("source", f"exp(-9*({square}))"), mesh)


@pytest.mark.ranks(1, 3)
def test_parts_of_a_datum_that_have_no_effect(comm):
    vertices = [[i, j] for j in (0, 1) for i in range(3)]
    cells = [[0, 1, 4, 3], [1, 2, 5, 4]]
    mesh = pvi.mesh_from_arrays(vertices, cells, cell_tags={"domain": [0, 1], "insert": [1]})
    for value, message in [
        ({"domain": 1, "insert": 9}, "'insert' applies to no cell.*Put 'insert' before 'domain'"),
        ("sin(x)*cos(z)", "z is 0 everywhere, as the mesh is 2D"),
        ("x*y*z", "z is 0 everywhere"),
        (lambda x, k=2, t=0: k * t, "'t' keeps its default"),
    ]:
        with pytest.warns(pvi.PviWarning, match=f"source: .*{message}"):
            Field("source", value).check(mesh, 0.0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for value in ({"insert": 9, "domain": 1, "default": 0}, "x + y + z", lambda x, k=2: k):
            Field("source", value).check(mesh, 0.0)
