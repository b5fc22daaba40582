import numpy as np
import pytest
from cases import every_method, patch_errors
from shared import ROOT, SQUARE

import pvi_dolfinx as pvi
from pvi_dolfinx.mesh.statistics import statistics
from pvi_dolfinx.methods import METHODS
from pvi_dolfinx.stack import MPI, dolfinx, ufl


@pytest.mark.ranks(2, 3)
@pytest.mark.parametrize(
    "source",
    ["voronoi:9", "cartesian:5", ROOT / "meshes/layers.msh"],
    ids=["voronoi", "grid", "gmsh"],
)
def test_statistics_do_not_depend_on_the_ranks(source, comm):
    shared, alone = (statistics(pvi.load_mesh(source, comm=c)) for c in (comm, MPI.COMM_SELF))
    for key in ("measure", "h", "regularity"):
        assert shared.pop(key) == pytest.approx(alone.pop(key))
    assert shared == alone


@pytest.mark.ranks(2)
def test_the_partition_is_balanced_with_a_short_cut(comm):
    mesh = pvi.load_mesh("hexagonal:30")
    assert len(mesh.polytopes.cells) == pytest.approx(mesh.cell_count / 2, rel=0.1)
    assert mesh.part.cut.sum() < 100


@every_method
@pytest.mark.ranks(1, 2)
def test_mixed_cells_with_a_warped_face(method, comm):
    """A hexahedron whose top is warped, under a pyramid and beside a prism."""
    cube = [
        [0, 0, 0],
        [1, 0, 0],
        [1, 1, 0],
        [0, 1, 0],
        [0, 0, 1],
        [1, 0, 1],
        [1, 1, 1.2],
        [0, 1, 1],
    ]
    vertices = [*cube, [0.5, 0.5, 2], [2, 0, 0], [2, 1, 0]]
    mesh = pvi.mesh_from_arrays(vertices, [range(8), [4, 5, 6, 7, 8], [1, 5, 9, 2, 6, 10]])
    assert statistics(mesh)["faces"] == 14
    assert patch_errors(METHODS[method](mesh))["h1"] < 1e-10


def test_a_file_is_fitted_or_warned_of():
    file = ROOT / "meshes/voronoi.typ2"
    np.testing.assert_allclose(pvi.load_mesh(file, SQUARE, fit=True).box, SQUARE)
    with pytest.warns(pvi.PviWarning, match="--fit"):
        pvi.load_mesh(file, SQUARE)


@pytest.mark.ranks(1, 2)
def test_tags_of_dolfinx_meshes_and_gmsh_models(comm):
    import gmsh

    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(ROOT / "meshes/membrane.msh"))
        live = pvi.load_mesh(gmsh.model)
        wrapped = pvi.load_mesh(dolfinx.io.gmsh.model_to_mesh(gmsh.model, comm, 0, gdim=2))
    finally:
        gmsh.finalize()
    tags = statistics(live)["tags"]
    assert [tag["name"] for tag in tags] == ["fluid", "gel", "inlet", "membrane", "walls"]
    assert statistics(wrapped)["tags"] == tags


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("hexagnal:4", "Did you mean 'hexagonal'"),
        ("hexagonal:many", "whole number"),
        ("triangular:0", "whole number"),
        ("triangular:1000000", "32-bit"),
        ("cartesian:9000", "memory"),
        (3, "not a mesh"),
    ],
)
def test_bad_sources(source, message):
    with pytest.raises(pvi.InputError, match=message):
        pvi.load_mesh(source)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("dim", [2, 3])
def test_the_hosts_serve_dolfinx_as_any_mesh_does(dim, comm):
    """Euler's formula, the divergence theorem, and a space with unknowns on the cuts' edges."""
    source = "hexagonal:5" if dim == 2 else "cartesian:3"
    hosts = pvi.load_mesh(source, [[0] * dim, [1] * dim]).simplicial().dolfinx
    for k in range(dim):
        hosts.topology.create_entities(k)
    counts = [hosts.topology.index_map(k).size_global for k in range(dim + 1)]
    assert sum(counts[::2]) - sum(counts[1::2]) == 1
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(hosts, ("Lagrange", 2)))
    assert u.function_space.dofmap.index_map.size_global == counts[0] + counts[1]
    u.interpolate(lambda x: x[0] ** 2 + x[0] * x[1])
    u.x.scatter_forward()
    outflow = dolfinx.fem.form(ufl.dot(ufl.grad(u), ufl.FacetNormal(hosts)) * ufl.ds)
    assert comm.allreduce(dolfinx.fem.assemble_scalar(outflow)) == pytest.approx(2, abs=1e-12)
