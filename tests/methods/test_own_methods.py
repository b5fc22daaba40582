"""Methods from outside the package, some with the values that release 0.1.0 gave for them."""

import dataclasses
import json
import re
import sys

import meshio
import numpy as np
import pytest
import scipy.sparse as sp
from shared import ROOT, SQUARE
from vertex_method import VertexGradient

import pvi_dolfinx as pvi
from pvi_dolfinx.cli import main
from pvi_dolfinx.methods import METHODS
from pvi_dolfinx.parallel import Layout
from pvi_dolfinx.stack import dolfinx


class Quadratic(pvi.FiniteElement):
    name = "quadratic"
    element = ("Lagrange", 2)


class ChangedInPlace(pvi.FiniteElement):
    """Changes each matrix that it inherits. If one were shared, the changes would pile up."""

    name = "in-place"
    element = ("Lagrange", 1)

    def function(self, points):
        hats = self.value(points)
        hats.data *= 0.5  # halfway to the mean over the triangle
        hats.data += 0.5 / 3
        return hats

    def gradient(self, points):
        slopes = super().gradient(points)
        slopes.data *= 1.1
        slopes.eliminate_zeros()
        return slopes


class CellMean(pvi.P1):
    """Changes the columns too, of the matrix that `function` returned."""

    name = "cell-mean"

    def function(self, points):
        hats = super().function(points)
        hats.data[:] = 1 / 3
        hats.indices[:] = hats.indices.reshape(-1, 3)[:, ::-1].ravel()
        return hats


class FromScratch(pvi.GradientDiscretisation):
    """P1 on triangles, from barycentric coordinates, with only the members that are required."""

    name = "from-scratch"
    degree = 1
    gradient_degree = 0

    def __init__(self, mesh):
        super().__init__(mesh)
        self.space = dolfinx.fem.functionspace(self.mesh.dolfinx, ("Lagrange", 1))
        index_map = self.space.dofmap.index_map
        self.layout = Layout(self.mesh.comm, index_map.size_local, index_map.ghosts)
        self.x = self.space.tabulate_dof_coordinates()[:, :2].round(14)
        self.shown = np.arange(len(self.x))
        self.bounded = np.ones(len(self.x), dtype=bool)
        self.eliminable = np.zeros(len(self.x), dtype=bool)
        owned_cells = self.mesh.dolfinx.topology.index_map(2).size_local
        self.triangles = self.space.dofmap.list[:owned_cells]
        affine = np.insert(self.x[self.triangles], 0, 1, axis=2)
        self.hats = np.linalg.inv(affine)  # the coefficients of 1, x and y in each hat

    def matrix(self, values, hosts):
        rows = np.repeat(np.arange(len(hosts)), 3)
        entries = values.ravel(), (rows, self.triangles[hosts].ravel())
        return sp.csr_array(entries, shape=(len(hosts), len(self.x)))

    def function(self, points):
        monomials = np.insert(points.x, 0, 1, axis=1)
        return self.matrix(
            np.einsum("pk,pka->pa", monomials, self.hats[points.hosts]), points.hosts
        )

    def gradient(self, points):
        return self.matrix(self.hats[points.hosts, 1:], np.repeat(points.hosts, 2))

    def neighbourhood(self):
        return self.triangles.ravel(), np.repeat(np.arange(len(self.triangles)), 3)


class EveryMember(FromScratch):
    """Gives the optional members too, each with an effect that shows in the results."""

    name = "every-member"

    def interpolate(self, field, t):
        return 0.9 * super().interpolate(field, t)

    def value(self, points):
        return 2 * self.function(points)

    def trace(self, points):
        X = points.pull_back()
        assert len(X) == len(points.cells) == len(points)
        return self.matrix(np.column_stack([1 - X.sum(axis=1), X]), points.hosts)

    def quadrature(self, degree, *, function=True, gradient=True):
        return super().quadrature(degree + 2, function=function, gradient=gradient)


IN_TIME = pvi.ObstacleProblem(
    obstacle="0.3 - x^2 - y^2",
    initial="0.5 * (1 - x^2) * (1 - y^2)",
    source="-1 - x*t",
    diffusion=[["1 + x^2", 0.2], [0.2, 1]],
    velocity=[0.5, "x / 2"],
    reaction=0.5,
    boundary=[pvi.Boundary("right", robin=[2, "0.3 + t"]), pvi.Boundary("top", flux=0.1)],
    final_time=0.2,
)
STEADY = dataclasses.replace(IN_TIME, final_time=None, initial=None)
PROBES = [[0.62, 0.31]]

# The release's ∫u, contact measure, reaction, inflow on the right, and u at the probe.
RELEASED = {
    Quadratic: {
        "steady": [0.141531569, 0.645833333, 2.65573314, 0.51668934, 0.0353688055],
        "euler": [0.269040533, 0.5, 2.02680614, 0.62138595, 0.0948412435],
        "bdf2": [0.250006706, 0.5625, 2.32959351, 0.664337972, 0.0894713631],
    },
    ChangedInPlace: {
        "steady": [0.159347813, 0.5625, 2.73445535, 0.500031193, 0.0524647011],
        "euler": [0.26938007, 0.5625, 2.27545877, 0.636284332, 0.0998619207],
        "bdf2": [0.250174355, 0.5625, 2.48712611, 0.684679875, 0.0961837182],
    },
    CellMean: {
        "steady": [0.120503708, 0.625, 2.53877731, 0.533594857, 0.0376081832],
        "euler": [0.257465981, 0.5625, 2.02259496, 0.635218968, 0.0943463853],
        "bdf2": [0.237144242, 0.5625, 2.2382201, 0.679467558, 0.0904064597],
    },
    FromScratch: {
        "steady": [0.120868397, 0.625, 2.54042073, 0.533261728, 0.0377814207],
        "euler": [0.259690841, 0.5625, 2.02338261, 0.635839681, 0.0948638962],
        "bdf2": [0.23968298, 0.5625, 2.23166073, 0.678797972, 0.0909694791],
    },
    EveryMember: {
        "steady": [0.120868397, 0.625, 2.54042073, 0.533261728, 0.0755628415],
        "euler": [0.242924962, 0.5625, 2.093423, 0.659466324, 0.174533466],
        "bdf2": [0.223474803, 0.5625, 2.26439305, 0.70538392, 0.166072455],
    },
}  # fmt: skip


def discretised(method):
    return method(pvi.load_mesh("triangular:8", SQUARE))


def results(solution):
    return [
        solution.integral,
        solution.contact_measure,
        solution.reaction,
        pvi.boundary_flux(solution, "right"),
        *pvi.probe(solution, PROBES),
    ]


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("method", RELEASED)
@pytest.mark.parametrize("solver", ["snes", "monotone"])
def test_steady(method, solver, comm):
    solution = pvi.solve(STEADY, discretised(method), solver=solver)
    assert results(solution) == pytest.approx(RELEASED[method]["steady"], rel=1e-7)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("method", RELEASED)
@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_in_time_with_output_and_a_checkpoint(method, scheme, comm, folder):
    D, expected = discretised(method), RELEASED[method][scheme]
    options = {"time_scheme": scheme, "probes": PROBES}
    files = [folder / f"a.{suffix}" for suffix in ("xdmf", "pvd", "vtu", "csv")]
    solution = pvi.solve(IN_TIME, D, steps=4, output=files, **options)
    assert results(solution) == pytest.approx(expected, rel=1e-7)
    assert solution.history["probe_1"][-1] == pytest.approx(expected[-1], rel=1e-7)
    assert meshio.xdmf.TimeSeriesReader(files[0]).num_steps == 5
    np.testing.assert_array_equal(solution.u.x.array, solution.values[D.shown])

    half = dataclasses.replace(IN_TIME, final_time=0.1)
    pvi.solve(half, D, steps=2, checkpoint=folder / "saved", **options)
    resumed = pvi.solve(IN_TIME, discretised(method), steps=4, resume=folder / "saved", **options)
    assert results(resumed) == pytest.approx(expected, rel=1e-7)


@pytest.mark.ranks(1, 2)
def test_p1_from_scratch_is_p1(comm):
    problem = pvi.load_problem("oscillating-circle")
    ours, theirs = (
        pvi.study(problem, ["triangular:6"], [method], steps=2, indicators=True).rows[0]
        for method in (pvi.P1, FromScratch)
    )
    for key in ("l2", "h1", "contact", "C_D", "S_D", "W_D", "I_D0", "e_DP"):
        assert theirs[key] == pytest.approx(ours[key], rel=1e-7)


class OwnP2(Quadratic):
    name = "p2"


@pytest.mark.ranks(1, 2)
def test_a_class_named_p2_resumes_what_the_release_wrote(comm):
    """The file holds two of these four steps, and the values are the release's own."""
    problem, file = pvi.load_problem("tent"), ROOT / "tests/fixtures/checkpoint-v1-own-p2.zip"
    mesh = pvi.load_mesh("triangular:4", SQUARE)
    solution = pvi.solve(problem, OwnP2(mesh), steps=4, resume=file)
    assert solution.integral == pytest.approx(0.13214887, rel=1e-7)
    assert solution.reaction == pytest.approx(13.2780605, rel=1e-7)
    with pytest.raises(pvi.InputError, match=r"another method named p2.*the class that wrote it"):
        pvi.solve(problem, pvi.P2(mesh), steps=4, resume=file)


def test_layout_keeps_its_released_name():
    assert Layout is pvi.Layout


@pytest.mark.ranks(1, 2)
def test_a_method_on_cells_and_vertices_is_p1_on_the_cones(comm, folder):
    mesh = pvi.load_mesh("voronoi:5", SQUARE)
    options = {"steps": 3, "output": folder / "u.vtu", "checkpoint": folder / "saved"}
    theirs = pvi.solve(IN_TIME, VertexGradient(mesh), **options)
    assert results(theirs) == pytest.approx(results(pvi.solve(IN_TIME, pvi.P1(mesh), steps=3)))


@pytest.fixture
def working_directory(folder, monkeypatch, comm):
    """A folder with the guide's example as volumes.py, and with a module that fails."""
    if comm.rank == 0:
        example = re.search(r"```python\n(.*?)```", (ROOT / "docs/own-method.md").read_text(), re.S)
        (folder / "volumes.py").write_text(example[1])
        (folder / "broken.py").write_text("x = 1\ny = x / 0\n")
    comm.barrier()
    monkeypatch.chdir(folder)
    yield folder
    sys.modules.pop("volumes", None)


@pytest.mark.ranks(1, 2)
def test_the_example_of_the_guide_converges_in_a_study(comm, working_directory):
    exact = "sin(2*x + y)"
    problem = pvi.ObstacleProblem(source=f"5*{exact}", dirichlet=exact, exact=exact, obstacle=-2)
    rows = pvi.study(problem, ["cartesian:6", "cartesian:12"], "volumes:TwoPoint").rows
    assert rows[1]["method"] == "two-point"
    assert rows[0]["l2_centres"] / rows[1]["l2_centres"] > 3.5


def test_the_commands_import_a_method(working_directory, capsys):
    """Two-point fluxes are exact for a linear solution."""
    (working_directory / "slope.toml").write_text('dirichlet = "x + y"\nmesh = "cartesian:3"')
    assert main(["solve", "slope.toml", "--method", "volumes:TwoPoint", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["method"], result["integral"]) == ("two-point", pytest.approx(1))
    meshes = ["--mesh", "cartesian:8", "cartesian:16"]
    assert main(["study", "ball", *meshes, "--method", "hmm", "volumes.py:TwoPoint"]) == 0
    assert "two-point" in capsys.readouterr().out


def test_a_problem_file_imports_nothing(working_directory, capsys):
    (working_directory / "a.toml").write_text('mesh = "cartesian:2"\nmethod = "volumes:TwoPoint"')
    assert main(["solve", "a.toml"]) == 2
    assert "pass --method volumes:TwoPoint" in capsys.readouterr().err
    assert main(["study", "a.toml"]) == 0
    assert "volumes" not in sys.modules


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("absent:A", "No module named 'absent'"),
        ("volumes:A", "has no attribute 'A'"),
        ("volumes:np", "no method"),
        ("broken:A", r"ZeroDivisionError at .*broken.py:2"),
        ("pvi_dolfinx:PolytopalMethod", "lacks function, gradient, name"),
        (":", "cannot be imported"),
    ],
)
def test_a_name_that_is_no_method_is_refused(name, message, working_directory):
    with pytest.raises(pvi.InputError, match=f"method {name}: .*{message}"):
        pvi.study("ball", ["cartesian:2"], name)


@pytest.mark.ranks(1, 2)
def test_matrices_integrate_what_a_method_holds_exactly(comm):
    """On (−1, 1)², u = x + 2y has Λ∇u·∇u = 18 for this Λ, and ∫ (2 + x) = 8."""
    mesh = pvi.load_mesh("hexagonal:3", SQUARE)
    for method in (*METHODS.values(), VertexGradient):
        D = method(mesh)
        u, one = D.from_values_at_nodes(D.x @ [1, 2]), D.constant_function()
        stiffness, mass = D.stiffness_matrix([[2, 1], [1, "1+t"]], t=2), D.mass_matrix("2 + x")
        assert D.layout.dot(u, D.layout.combine(stiffness @ u)) == pytest.approx(72)
        assert D.layout.dot(one, D.layout.combine(mass @ one)) == pytest.approx(8)
