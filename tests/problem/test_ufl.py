import numpy as np
import pytest
from scipy.special import j0

import pvi_dolfinx as pvi
from pvi_dolfinx.mesh.points import cone_quadrature, face_quadrature, host_quadrature, host_rule
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.problem.data.ufl.datum import UflDatum
from pvi_dolfinx.stack import MPI, basix, dolfinx, ufl

fem, CellType = dolfinx.fem, dolfinx.mesh.CellType


def warped(comm, cell):
    """A mesh whose cells are not affine images of the reference cell, unless they are simplices."""
    if cell in ("triangle", "quadrilateral"):
        mesh = dolfinx.mesh.create_unit_square(comm, 3, 3, CellType[cell])
    else:
        mesh = dolfinx.mesh.create_unit_cube(comm, 2, 2, 2, CellType[cell])
    x = mesh.geometry.x
    x[:, 0] *= 1 + 0.3 * x[:, 1]
    return mesh


def square(comm, axes=(0, 1), gdim=2, scale=1.0, shift=0.0, dtype=np.float64, cell="triangle"):
    whole = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4, CellType[cell])
    x = np.full((len(whole.geometry.x), gdim), 7.0)
    x[:, axes] = scale * whole.geometry.x[:, :2] + shift
    end = None if comm.rank == 0 else 0
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(gdim,), dtype=dtype))
    cells = whole.geometry.dofmaps[0][:end].astype(np.int64)
    return dolfinx.mesh.create_mesh(comm, cells, domain, x[:end].astype(dtype))


def function(mesh, element, values):
    f = fem.Function(fem.functionspace(mesh, element), dtype=mesh.geometry.x.dtype)
    f.interpolate(values)
    return f


def inner_points(mesh):
    return next(cone_quadrature(mesh, 2)).points


def random_expression(rng, scalars, vectors, depth):
    def scalar():
        return random_expression(rng, scalars, vectors, depth - 1)

    def vector():
        return vectors[rng.integers(len(vectors))]

    if depth == 0:
        return scalars[rng.integers(len(scalars))]
    choices = [
        lambda: scalar() * scalar() - scalar(),
        lambda: scalar() / (2 + ufl.sin(scalar())),
        lambda: ufl.dot(vector(), vector()) * ufl.atan(scalar()),
        lambda: ufl.dot(*[ufl.grad(ufl.cos(scalars[0] * scalars[1]))] * 2) + scalar(),
        lambda: ufl.conditional(ufl.lt(scalar(), 0.4), scalar(), ufl.erf(scalar())),
        lambda: ufl.max_value(scalar(), 0.3) ** 1.5 + abs(scalar()),
        lambda: ufl.det(ufl.outer(vector(), vector()) + ufl.grad(vector())) + scalar(),
        lambda: ufl.div(vector()) * ufl.tanh(scalar()),
    ]
    return choices[rng.integers(len(choices))]()


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_random_expressions_agree_with_dolfinx(cell, comm):
    mesh, rng = warped(comm, cell), np.random.default_rng(len(cell))
    d = mesh.topology.dim
    lagrange = basix.ufl.element("Lagrange", cell, 3)
    edge = basix.ufl.element("RTCE" if cell == "quadrilateral" else "N1curl", cell, 2)
    blocked = basix.ufl.element("Lagrange", cell, 1, shape=(d,))
    symmetric = basix.ufl.element("DG", cell, 1, shape=(d, d), symmetry=True)
    elements = [lagrange, ("DG", 0), basix.ufl.mixed_element([blocked, edge]), symmetric]
    f, g, pair, tensor = functions = [fem.Function(fem.functionspace(mesh, e)) for e in elements]
    for one in functions:
        one.x.array[:] = np.random.default_rng(comm.rank).random(len(one.x.array))
        one.x.scatter_forward()
    x = ufl.SpatialCoordinate(mesh)
    scalars = [f, x[0], g, fem.Constant(mesh, 0.7), tensor[1, 0], ufl.CellDiameter(mesh)]
    vectors = [x, *ufl.split(pair)]
    randoms = [random_expression(rng, scalars, vectors, 2) for _ in range(6)]
    expression = ufl.as_vector([*randoms, *scalars, ufl.div(ufl.grad(f)), ufl.div(vectors[2])])

    ours = pvi.load_mesh(mesh)
    rule = host_rule(ours, 2)
    points = next(host_quadrature(ours, rule)).points
    points = type(points)(ours, points.x, points.hosts)
    expected = fem.Expression(expression, rule[0]).eval(mesh, np.unique(points.hosts))
    values = UflDatum(expression)(points, 0.0)
    np.testing.assert_allclose(values, expected.reshape(values.shape), rtol=1e-9, atol=1e-9)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("own", [True, False])
@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({}, 1e-12),
        ({"gdim": 3}, 1e-12),
        ({"gdim": 3, "axes": (0, 2)}, 1e-12),
        ({"scale": 1e-9}, 1e-12),
        ({"scale": 1e9, "cell": "quadrilateral"}, 1e-12),
        ({"shift": 5e6, "cell": "quadrilateral"}, 1e-8),
        ({"dtype": np.float32}, 1e-5),
    ],
)
def test_functions_on_any_mesh(options, tolerance, own, comm):
    """With stale ghosts, and with a jump that points on the faces see from their own side."""
    mesh = square(comm, **options)
    ours = pvi.load_mesh(mesh if own else square(comm, **options))
    scale, shift = options.get("scale", 1), options.get("shift", 0)
    last = options.get("axes", (0, 1))[1]
    f = function(mesh, ("Lagrange", 2), lambda x: ((x[last] - shift) / scale) ** 2)
    f.x.array[f.x.index_map.size_local :] = 99
    jump = function(mesh, ("DG", 0), lambda x: x[0] - shift > scale / 2)
    points = face_quadrature(ours, np.arange(len(ours.polytopes.cells.values)), 2).points
    y = (points.x[:, 1] - shift) / scale
    np.testing.assert_allclose(Field("f", f)(points, 0), y**2, atol=tolerance)
    slopes = Field("f", f).gradient(2)(points, 0)
    np.testing.assert_allclose(scale * slopes, np.outer(2 * y, [0, 1]), atol=10 * tolerance)
    right = ours.polytopes.centres[points.cells, 0] - shift > scale / 2
    np.testing.assert_array_equal(Field("jump", jump)(points, 0), right)


@pytest.mark.ranks(1, 2)
def test_vectors_and_normals_of_a_mesh_in_another_plane(comm):
    mesh = square(comm, axes=(0, 2), gdim=3)
    ours, x, n = pvi.load_mesh(mesh), ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    points, weights = face_quadrature(ours, ours.boundary_cones, 2)
    outflow = Field("flux", ufl.dot(ufl.as_vector([x[0], 0, x[1] * x[2]]), n))(points, 0)
    assert comm.allreduce(weights.ravel() @ outflow) == pytest.approx(1 + 7)
    tensor = Field("diffusion", ufl.diag(x + ufl.as_vector([1, 1, 2])), "tensor")(points, 0)
    np.testing.assert_allclose(tensor[:, 1, 1], points.x[:, 1] + 2)


@pytest.mark.ranks(1, 2)
def test_a_function_on_a_mesh_that_each_rank_holds_whole(comm):
    whole = warped(MPI.COMM_SELF, "hexahedron")
    points = inner_points(pvi.load_mesh("hexagonal:3"))
    values = Field("f", function(whole, ("Lagrange", 1), lambda x: x[0] + x[2]))(points, 0)
    np.testing.assert_allclose(values, points.x[:, 0], atol=1e-12)


@pytest.mark.ranks(1, 2)
def test_what_has_no_values_is_refused(comm):
    mesh = square(comm)
    space = fem.functionspace(mesh, ("Lagrange", 1))
    points = inner_points(pvi.load_mesh("triangular:3", [[0, 0], [2, 1]]))
    for value, message in [
        (fem.Function(space), "does not reach"),
        (ufl.TestFunction(space), "Argument in it has no values"),
        (fem.Function(space, dtype=np.complex128), "complex"),
        (ufl.SpatialCoordinate(mesh)[ufl.i], "free index"),
        (ufl.SpatialCoordinate(mesh)[0]("+"), "side"),
    ]:
        with pytest.raises(pvi.InputError, match=f"source: .*{message}"):
            Field("source", value)(points, 0)


def test_less_usual_terminals():
    mesh = square(MPI.COMM_WORLD)
    points = inner_points(pvi.load_mesh(mesh))
    x, y = points.x.T
    vector = function(mesh, ("Lagrange", 2, (2,)), lambda x: [x[0], x[1] ** 2])
    real = fem.Function(fem.functionspace(mesh, basix.ufl.real_element("triangle", ())))
    real.x.array[:] = 3
    for value, expected in [
        (vector.sub(1), y**2),
        (vector.sub(1).dx(1).dx(1), 2),
        (real * vector[0], 3 * x),
        (ufl.CellVolume(mesh), 1 / 32),
        (ufl.as_ufl(2.5), 2.5),
        (ufl.bessel_J(0, vector[0]), j0(x)),
    ]:
        np.testing.assert_allclose(Field("f", value)(points, 0), expected)
    assert not Field("f", fem.Constant(mesh, 2.0)).gradient(2)(points, 0).any()


@pytest.mark.ranks(1, 2)
def test_a_function_on_a_mesh_of_boundary_faces(comm):
    mesh = square(comm)
    ours = pvi.load_mesh(mesh)
    rim = dolfinx.mesh.create_submesh(mesh, 1, dolfinx.mesh.exterior_facet_indices(mesh.topology))
    f = function(rim[0], ("Lagrange", 1), lambda x: x[0] + 2 * x[1])
    points = face_quadrature(ours, ours.boundary_cones, 2).points
    np.testing.assert_allclose(Field("flux", f)(points, 0), points.x @ [1, 2])
