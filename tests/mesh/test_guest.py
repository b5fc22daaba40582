"""The caller's communicators, DOLFINx meshes and arguments are respected, never passed over."""

import gc

import numpy as np
import pytest
from shared import ROOT

import pvi_dolfinx as pvi
from pvi_dolfinx.mesh.statistics import statistics
from pvi_dolfinx.stack import MPI, basix, dolfinx, ufl
from pvi_dolfinx.support.communicators import lasting
from pvi_dolfinx.support.layout import Layout

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FILE = ROOT / "meshes/voronoi.typ2"
MORE_THAN_MPICH_HOLDS = 2500


def centre_value(mesh):
    """−Δu = 1 on the unit square has u = 0.07367 at its centre."""
    return pvi.solve(pvi.ObstacleProblem(source=1), pvi.P1(mesh)).values.max(initial=0)


def check_solves(mesh):
    assert mesh.comm.allreduce(centre_value(mesh), MPI.MAX) == pytest.approx(0.07367, rel=0.03)


def square(comm, gdim=2, axes=(0, 1), dtype=np.float64):
    """The unit square in 8 triangles, on the given axes, with the others at 0.3."""
    flat = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    x = np.full((9, gdim), 0.3, dtype=dtype)
    x[:, axes] = flat.geometry.x[:, :2]
    cells = flat.geometry.dofmaps[0].astype(np.int64)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(gdim,), dtype=dtype))
    mine = slice(None if comm.rank == 0 else 0)
    return dolfinx.mesh.create_mesh(comm, cells[mine], element, x[mine])


@pytest.mark.ranks(2)
@pytest.mark.parametrize("source", ["hexagonal:8", "triangular:8", "cartesian:8"])
@pytest.mark.parametrize("own", [False, True])
def test_pending_messages_stay_the_callers(source, own, comm):
    comm = comm.Dup() if own else comm
    other = 1 - comm.rank
    sent = comm.isend(f"from {comm.rank}", other)
    mesh = pvi.load_mesh(source, comm=comm)
    assert comm.recv(source=other) == f"from {other}"
    sent.wait()
    for theirs in (comm, mesh.comm):
        waiting = theirs.irecv()
        check_solves(pvi.load_mesh(source, comm=theirs))
        comm.barrier()
        theirs.send("late", other)
        assert waiting.wait() == "late"


@pytest.mark.ranks(1, 2)
def test_a_mesh_outlives_what_it_was_made_from(comm):
    theirs = comm.Dup()
    meshes = [pvi.load_mesh(source, comm=theirs) for source in ("hexagonal:8", "cartesian:8")]
    meshes.append(pvi.load_mesh(dolfinx.mesh.create_unit_square(theirs, 8, 8, dtype=np.float32)))
    theirs.Free()
    gc.collect()
    for mesh in meshes:
        assert mesh.comm.Compare(comm) == MPI.CONGRUENT
        check_solves(mesh)
    assert pvi.load_mesh("cartesian:2").comm is MPI.COMM_WORLD
    with pytest.raises(pvi.InputError, match="freed"):
        pvi.load_mesh("cartesian:2", comm=theirs)


@pytest.mark.ranks(2)
def test_lifetimes_leak_no_communicator(comm):
    """A mesh holds several communicators, so fewer meshes than layouts would use them up."""
    for lifetime in range(MORE_THAN_MPICH_HOLDS):
        theirs = comm.Dup()
        layout = Layout(lasting(theirs), 1, [1 - comm.rank])
        if lifetime % 8 == 0:
            mesh = pvi.load_mesh(dolfinx.mesh.create_unit_interval(theirs, 2))
        theirs.Free()
    assert layout.forward(np.array([comm.rank, -1])).tolist() == [comm.rank, 1 - comm.rank]
    assert mesh.comm.allreduce(len(mesh.parents)) == 2


@pytest.mark.ranks(1, 2)
def test_mesh_tags_are_checked(comm):
    mesh, twin = square(comm), square(comm)

    def tags(of, dim, value=1):
        entities = dolfinx.mesh.locate_entities(of, dim, lambda x: x[0] < 0.6)
        return dolfinx.mesh.meshtags(of, dim, entities, np.full(len(entities), value))

    for cause, arguments in {
        "cell_tags.*dimension 1": {"cell_tags": tags(mesh, 1)},
        "facet_tags.*dimension 2": {"facet_tags": tags(mesh, 2)},
        "facet_tags.*dimension 0": {"facet_tags": tags(mesh, 0)},
        "another mesh": {"cell_tags": tags(twin, 2)},
        "no whole number": {"cell_tags": tags(mesh, 2, 1.5)},
        "not DOLFINx's MeshTags": {"cell_tags": {"gel": [0]}},
    }.items():
        with pytest.raises(pvi.InputError, match=cause):
            pvi.load_mesh(mesh, **arguments)
    (tag,) = statistics(pvi.load_mesh(mesh, cell_tags=tags(mesh, 2, -3.0)))["tags"]
    assert (tag["number"], tag["count"]) == (-3, 4)


@pytest.mark.ranks(2)
def test_a_facet_that_only_its_owner_tags_is_tagged_on_both_sides(comm):
    mesh = square(comm)
    mesh.topology.create_entities(1)
    owned = np.arange(mesh.topology.index_map(1).size_local, dtype=np.int32)
    tags = dolfinx.mesh.meshtags(mesh, 1, owned, np.ones_like(owned))
    assert pvi.load_mesh(mesh, facet_tags=tags).tagged_faces(1).all()


def test_arguments_that_a_source_cannot_use():
    grid = square(MPI.COMM_WORLD)
    tags = dolfinx.mesh.meshtags(grid, 2, np.int32([0]), np.int32([1]))
    loaded = pvi.load_mesh(grid)
    refused = [
        *((source, "cell_tags", tags) for source in ("cartesian:2", FILE, loaded)),
        *((source, "facet_tags", tags) for source in ("cartesian:2", FILE, loaded)),
        *((source, "grading", {"towards": "left"}) for source in (FILE, grid, loaded)),
        *((source, "cracks", "pile") for source in ("cartesian:2", FILE, grid, loaded)),
        (grid, "facet_tags", "facets.xdmf"),
        (FILE, "cracks", 1.5),
        ("voronoi:2", "seed", "1"),
        (grid, "box", [0, 1]),
    ]
    for source, key, value in refused:
        with pytest.raises(pvi.InputError, match=key):
            pvi.load_mesh(source, **{key: value})
    for source, arguments, cause in [
        *((source, {"seed": 1}, "seed") for source in ("kershaw:2", FILE, grid)),
        (grid, {"box": [[0, 0], [2, 1]]}, "spans"),
        (loaded, {"box": [[0, 0], [1.001, 1]], "fit": True}, "used as it is"),
        (grid, {"fit": True}, "no box"),
    ]:
        with pytest.warns(pvi.PviWarning, match=cause):
            pvi.load_mesh(source, **arguments)
    assert pvi.load_mesh(loaded, [[0, 0], [1, 1]], fit=True) is loaded


@pytest.mark.ranks(2)
def test_a_dolfinx_mesh_keeps_its_ranks_and_says_so(comm):
    with pytest.warns(pvi.PviWarning, match="keeps the ranks"):
        assert pvi.load_mesh(square(comm), comm=MPI.COMM_SELF).comm.size == 2


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    "options",
    [{}, {"dtype": np.float32}, *({"gdim": 3, "axes": a} for a in ((0, 1), (0, 2), (1, 2)))],
    ids=["plain", "float32", "xy", "xz", "yz"],
)
def test_copies_know_their_original_and_see_it_move(options, comm):
    theirs = square(comm, **options)
    mesh = pvi.load_mesh(theirs)
    assert mesh.original is theirs
    assert (mesh.dolfinx is theirs) == (not options)
    assert mesh.box.tolist() == [[0, 0], [1, 1]]
    hosts = mesh.dolfinx.geometry.x[mesh.nodes[: len(mesh.parents)], :2].mean(axis=1)
    cells = theirs.geometry.x[theirs.geometry.dofmaps[0][mesh.parents]].mean(axis=1)
    np.testing.assert_allclose(mesh.embedding.lift(hosts), cells, atol=1e-7)
    mesh.check_unmoved()
    if comm.rank == 0:
        theirs.geometry.x[0, mesh.embedding.axes[0]] += 1e-6
    with pytest.raises(pvi.InputError, match="moved after"):
        mesh.check_unmoved()


@pytest.mark.parametrize("move", ["one node", "mirror", "swap", "negate"])
def test_any_move_of_a_large_mesh_is_seen(move):
    mesh = pvi.load_mesh("cartesian:64", [[-1, -1], [1, 1]])
    x = mesh.dolfinx.geometry.x
    if move == "one node":
        x[1234, 1] = np.nextafter(x[1234, 1], 9)
    else:
        x[:] = {"mirror": x * [-1, 1, 1], "swap": x[:, [1, 0, 2]], "negate": -x}[move]
    for seen in (mesh, mesh.simplicial()):
        with pytest.raises(pvi.InputError, match="moved after"):
            seen.check_unmoved()
