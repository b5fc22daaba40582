"""The estimate of the error, against the true errors of problems with exact solutions."""

import json
from dataclasses import replace

import numpy as np
import pytest
from shared import METHOD_NAMES, SQUARE, pvi_command

import pvi_dolfinx as pvi
from pvi_dolfinx.accuracy.bound.roughness import twist_misses
from pvi_dolfinx.accuracy.samples import Samples
from pvi_dolfinx.accuracy.spaces.simplices import Simplices
from pvi_dolfinx.methods import METHODS
from pvi_dolfinx.methods.forms import applied, gradient_values
from pvi_dolfinx.models.gradient.model import GradientModel
from pvi_dolfinx.runs.settings import resolve
from pvi_dolfinx.stack import MPI, basix, dolfinx, ufl
from pvi_dolfinx.stepping.estimates import ErrorSums

BALL = pvi.load_problem("ball")
BUMP = "sin(pi*x)*sin(pi*y)"
CIRCLE = pvi.load_problem("oscillating-circle")


def radial(d=2, diffusion=None, **changes):
    """u = (r² − 0.49)₊², for any constant Λ."""
    tensor = np.eye(d) if diffusion is None else np.array(diffusion)
    axes = "xyz"[:d]
    form = "+".join(f"({tensor[i, j]})*{axes[i]}*{axes[j]}" for i, j in np.ndindex(d, d))
    arguments = {
        "box": [[-1] * d, [1] * d],
        "define": {"g": "+".join(f"{a}^2" for a in axes) + "-0.49", "w": "max(g, 0)^2"},
        "diffusion": 1 if diffusion is None else tensor.tolist(),
        "source": f"-8*({form}) + where(g > 0, -4*g*{np.trace(tensor)}, g)",
        "obstacle": 0,
        "dirichlet": "w",
        "exact": "w",
    }
    return pvi.ObstacleProblem(**arguments | changes)


def square(**data):
    return pvi.ObstacleProblem(box=SQUARE, **data)


def turned(ratio, d=2):
    """Λ with eigenvalues 1 and 1/ratio, whose axes follow no mesh."""
    axis = np.array([0.8, 0.6, 0.0] if d == 2 else [2 / 7, 3 / 7, 6 / 7])[:d]
    return np.eye(d) / ratio + (1 - 1 / ratio) * np.outer(axis, axis)


def method_on(name, mesh, problem):
    return METHODS[name](pvi.load_mesh(mesh, problem.box))


def squares(step, t):
    """|||∇_D u − ∇u(t)|||² and |||∇u(t)|||²."""
    D, fields, result = step.method, step.problem.fields, np.zeros(2)
    slope = fields["exact"].gradient(D.mesh.dim)
    for points, w in D.body_quadrature(4 + 2 * D.gradient_degree, function=False):
        exact, tensors = slope(points, t), fields["diffusion"](points, t)
        error = gradient_values(D, step.values, points, w.shape[1]) - exact
        result += [w.ravel() @ (applied(tensors, v) * v).sum(axis=1) for v in (error, exact)]
    return D.mesh.comm.allreduce(result)


def solved(problem, name, mesh, **options):
    """The solution, and its estimate over its true error, both absolute."""
    sums = np.zeros(2)

    def measure(step):
        for share in (0.5 - 12**-0.5, 0.5 + 12**-0.5) if step.dt else (0.0,):
            sums[:] += (step.dt / 2 or 1) * squares(step, step.t - share * step.dt)

    method = method_on(name, mesh, problem)
    solution = pvi.solve(problem, method, estimate=True, callback=measure, **options)
    if solution.estimate_caveat == "":
        assert solution.estimate >= np.sqrt(sums[0] / sums[1])
    return solution, solution.state.estimate.sums.absolute / np.sqrt(sums[0])


def assert_bounds(problem, name, mesh, most=2, **options):
    solution, effectivity = solved(problem, name, mesh, **options)
    assert solution.estimate_caveat == ""
    assert 1 <= effectivity <= most
    return solution


@pytest.mark.parametrize("name", METHOD_NAMES)
@pytest.mark.parametrize("family", ["triangular", "cartesian", "hexagonal", "voronoi", "kershaw"])
def test_steady_bound(name, family):
    assert_bounds(radial(), name, f"{family}:12")
    assert_bounds(radial(diffusion=turned(100)), name, f"{family}:12", most=3)
    assert_bounds(BALL, name, f"{family}:12", most=3)


@pytest.mark.parametrize("name", METHOD_NAMES)
@pytest.mark.parametrize("mesh", ["triangular:4", "voronoi:3", "kershaw:4"])
def test_bound_in_3d(name, mesh):
    assert_bounds(radial(3, turned(10, 3)), name, mesh, most=3)


@pytest.mark.parametrize("name", METHOD_NAMES)
def test_bound_in_time(name):
    assert_bounds(CIRCLE, name, "hexagonal:8", steps=20)


@pytest.mark.parametrize("name", ["p1", "hmm"])
def test_bound_with_data_that_move(name):
    """u = ψ + (r² − 0.49)₊² under a travelling obstacle; and a Λ that grows."""
    wave = "sin(3*t + x)"
    moving = radial(
        final_time=1,
        obstacle=wave,
        source=f"{radial().source} + 3*cos(3*t + x) + {wave}",
        **dict.fromkeys(("initial", "dirichlet", "exact"), f"w + {wave}"),
    )
    assert_bounds(moving, name, "triangular:8", steps=10)
    decay = f"exp(-2*pi^2*(t + 5*t^2))*{BUMP}"
    growing = square(final_time=0.1, diffusion="1 + 10*t", initial=decay, exact=decay)
    assert_bounds(growing, name, "triangular:8", steps=10)


def test_very_short_steps_keep_the_bound_sharp():
    """HMM's faces have no mass, and move at once in the first step."""
    times = [1e-9, 1e-6, *np.linspace(0, 0.25, 21)[1:]]
    assert_bounds(CIRCLE, "hmm", "hexagonal:8", most=2.5, times=times)


@pytest.mark.parametrize("name", ["p1", "hmm"])
def test_bound_sees_what_quadrature_misses(name):
    """The source jumps between a vertex and a Gauss point; the boundary data are 0 at nodes."""
    a = 0.304
    shape = f"where(x < {a}, ({a} - {a}^2/2)*x - x^2/2, {a}^2/2*(1 - x))"
    step = pvi.ObstacleProblem(box=[[0], [1]], source=f"x < {a}", exact=shape)
    assert_bounds(step, name, "cartesian:50")
    harmonic = "sin(2*pi*x)*cosh(2*pi*y)"
    assert_bounds(square(dirichlet=harmonic, exact=harmonic), name, "triangular:2")


def test_bound_ignores_the_force_on_a_convex_obstacle_and_the_contrast_of_materials():
    lifted = dict.fromkeys(("dirichlet", "exact"), "w + g")
    pressed = radial(obstacle="g", source=f"{radial().source} - 4 + 1000*min(g, 0)", **lifted)
    assert_bounds(pressed, "p1", "voronoi:16")
    k = "where(x > 0, 1e4, 1)"
    layers = square(diffusion=k, source=f"2*pi^2*{BUMP}", exact=f"{BUMP}/{k}")
    assert_bounds(layers, "p1", "triangular:12")


@pytest.mark.parametrize("name", METHODS)
def test_indicators_vanish_in_full_contact(name):
    """What is set aside there is nothing under a flat obstacle, and of first order under a ball."""
    for problem in (radial(), BALL):
        solution = pvi.solve(problem, method_on(name, "triangular:24", problem), estimate=True)
        radii = np.hypot(*solution.method.mesh.polytopes.centres.T)
        assert not solution.indicators[radii < 0.3].any()
        assert solution.indicators[radii > 0.9].all()
        cells, contact = solution.step_estimate.cells, solution.step_estimate.contact
        if problem is not BALL:
            assert contact[radii < 0.3].sum() < 1e-5 * cells.sum()
        whole = solution.state.estimate.sums.absolute**2
        assert 0.7 * whole < cells.sum() + contact.sum() < 1.3 * whole


def test_an_exact_solution_has_no_error():
    plane = square(dirichlet="1 + x + 2*y", obstacle=-5)
    assert pvi.solve(plane, method_on("hmm", "kershaw:8", plane), estimate=True).estimate < 1e-10
    flat = square(obstacle=0, source=-1)
    assert pvi.solve(flat, method_on("p1", "kershaw:8", flat), estimate=True).estimate == 0


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("d", [2, 3])
def test_a_pressure_lifts_no_node_of_the_indicator(name, d):
    """u = ψ everywhere. Some nodal functions of degree 2 and 3 have no positive integral."""
    for obstacle, most in (("0", 0), ("x", 1e-10), ("-x^2", 0.2)):  # the last is its O(h) error
        data = {"source": -9, "reaction": 1e-3, "obstacle": obstacle, "dirichlet": obstacle}
        problem = pvi.ObstacleProblem(box=[[0] * d, [1] * d], **data)
        solution = pvi.solve(problem, method_on(name, "triangular:3", problem), estimate=True)
        assert solution.estimate_caveat
        assert solution.estimate <= most
        assert solution.indicators.max() < 1e-10


def test_relative_bound_is_the_greatest_ratio_on_the_hypercircle():
    gradient, centre, reach = np.array([1.0, 0.3]), np.array([1.2, 0.1]), 0.4
    sums = ErrorSums(
        distance=sum((gradient - centre) ** 2),
        centre=centre @ centre,
        radius=reach**2,
        norm=gradient @ gradient,
    )
    angles = np.linspace(0, 2 * np.pi, 10_000)
    exact = centre + reach * np.column_stack([np.cos(angles), np.sin(angles)])
    ratios = np.hypot(*(exact - gradient).T) / np.hypot(*exact.T)
    assert sums.relative == pytest.approx(ratios.max(), rel=1e-6)
    assert sums._replace(radius=2).relative == np.inf


@pytest.mark.parametrize("name", ["p2", "hho"])
def test_indicator_of_higher_order(name):
    for problem in (radial(), BALL):
        solution, effectivity = solved(problem, name, "hexagonal:12")
        assert "higher order" in solution.estimate_caveat
        assert 0.7 < effectivity < 1.5


SMOOTH = {"source": f"2*pi^2*{BUMP}", "exact": BUMP}
OTHERS = {
    "a reaction": {"reaction": 100, "source": f"(100 + 2*pi^2)*{BUMP}", "exact": BUMP},
    "a velocity": {
        "velocity": [10, 0],
        "source": f"2*pi^2*{BUMP} + 10*pi*cos(pi*x)*sin(pi*y)",
        "exact": BUMP,
    },
    "an upper obstacle": {"upper_obstacle": 2, **SMOOTH},
    "other than Dirichlet's": {
        "boundary": [{"where": "x > 0.99", "flux": "-pi*sin(pi*y)"}],
        **SMOOTH,
    },
    "depend on u": {"source": f"2*pi^2*{BUMP} + ({BUMP})^3 - u^3", "exact": BUMP},
    "non-divergence": {"divergence_form": False, **SMOOTH},
    "the obstacle jumps": {"obstacle": "where(x > 0.1, -2, -3)", **SMOOTH},
    "a part of the domain": {"obstacle": -2, "obstacle_where": "x > 0", **SMOOTH},
}


@pytest.mark.parametrize("reason", OTHERS)
@pytest.mark.parametrize("name", ["p1", "hmm"])
def test_indicator_of_other_problems(name, reason):
    solution, effectivity = solved(square(**OTHERS[reason]), name, "triangular:12")
    assert reason in solution.estimate_caveat
    assert 0.7 < effectivity < 1.5


@pytest.mark.parametrize(
    ("reason", "changes", "options"),
    [
        ("not implicit Euler", {}, {"time_scheme": "bdf2"}),
        ("events", {"event": [{"times": [0.05], "value": "2*u"}]}, {}),
        ("jumps in time", {"obstacle": "where(t > 0.05, 0, -1)"}, {}),
        ("jumps in time", {"dirichlet": "t > 0.06"}, {}),
        ("vanishes", {"diffusion": "max(x, 0)"}, {}),
        ("jumps inside cells", {"diffusion": "where(x > 0.02, 10, 1)"}, {}),
    ],
)
def test_a_run_loses_its_guarantee(reason, changes, options):
    problem = square(final_time=0.1, initial=BUMP, **changes)
    D = method_on("p1", "triangular:8", problem)
    solution = pvi.solve(problem, D, steps=4, estimate=True, **options)
    assert reason in solution.estimate_caveat
    assert solution.estimate > 0


def test_a_bound_that_the_user_moves_loses_the_guarantee():
    D = pvi.P1(pvi.load_mesh("triangular:8", SQUARE))
    floor = dolfinx.fem.Constant(D.mesh.dolfinx, -1.0)

    def lift(step):
        assert ("changed between two steps" in step.estimate_caveat) == (step.index > 1)
        floor.value = 0.0

    problem = square(final_time=0.01, initial=BUMP, obstacle=floor)
    assert pvi.solve(problem, D, steps=3, estimate=True, callback=lift).estimate_caveat


def test_sums_survive_a_checkpoint(tmp_path):
    D, times = method_on("hmm", "triangular:6", CIRCLE), np.linspace(0, 0.05, 7)
    problem = replace(CIRCLE, final_time=None, defaults={})
    whole = pvi.solve(problem, D, times=times, estimate=True)
    for estimated in (True, False):
        path = tmp_path / f"{estimated}.ckpt"
        pvi.solve(problem, D, times=times[:4], estimate=estimated, checkpoint=path)
        rest = pvi.solve(problem, D, times=times, estimate=True, resume=path)
        if estimated:
            assert (rest.estimate, rest.estimate_caveat) == (pytest.approx(whole.estimate), "")
            assert pvi.solve(problem, D, times=times, resume=path).estimate is None
        else:
            assert "no estimate before t = 0.025" in rest.estimate_caveat


def test_commands_report_it(tmp_path):
    arguments = "ball", "--mesh", "triangular:16", "--estimate", "--json"
    run = pvi_command(1, "solve", *arguments, "--output", "ball.vtu", cwd=tmp_path)
    result = json.loads(run.stdout)
    assert result["guaranteed"] and 1 < result["estimate"] / result["errors"]["h1"] < 2
    assert b'Name="indicator"' in (tmp_path / "ball.vtu").read_bytes()

    study = pvi.study(BALL, ["triangular:16", "triangular:32"], ["hmm", "p2"], estimate=True)
    assert study.rows[0]["estimate"] == pytest.approx(result["estimate"])
    assert study.rows[1]["estimate_rate"] == pytest.approx(1, abs=0.2)
    assert "estimate" in study.table().columns
    assert "not a guaranteed bound for p2" in str(study)


@pytest.mark.ranks(3)
@pytest.mark.parametrize("name", ["p1", "hmm", "p2"])
def test_ranks_agree(comm, name):
    for problem, mesh, options in (
        (BALL, "voronoi:10", {}),
        (radial(3), "triangular:4", {}),
        (radial(3), "cartesian:3", {}),
        (CIRCLE, "triangular:1", {"steps": 2}),
        (CIRCLE, "cartesian:6", {"steps": 3}),
    ):
        shared, alone = (
            pvi.solve(
                problem,
                METHODS[name](pvi.load_mesh(mesh, problem.box, comm=ranks)),
                estimate=True,
                **options,
            )
            for ranks in (comm, MPI.COMM_SELF)
        )
        assert shared.state.estimate.sums == pytest.approx(alone.state.estimate.sums, rel=1e-6)
        cells = shared.method.mesh.cell_numbers
        whole = alone.indicators[np.argsort(alone.method.mesh.cell_numbers)]
        assert shared.indicators == pytest.approx(whole[cells], rel=1e-4, abs=1e-8)


@pytest.mark.ranks(3)
def test_the_guarantee_survives_a_change_of_ranks(comm, folder):
    problem, times = replace(CIRCLE, final_time=None, defaults={}), np.linspace(0, 0.02, 5)
    shared, alone = (
        pvi.HMM(pvi.load_mesh("hexagonal:6", SQUARE, comm=ranks)) for ranks in (comm, MPI.COMM_SELF)
    )
    pvi.solve(problem, shared, times=times[:3], estimate=True, checkpoint=folder / "run.ckpt")
    rest = pvi.solve(problem, alone, times=times, estimate=True, resume=folder / "run.ckpt")
    whole = pvi.solve(problem, alone, times=times, estimate=True)
    assert (rest.estimate, rest.estimate_caveat) == (pytest.approx(whole.estimate), "")


def sheared_boxes(n, d):
    """Parallelepipeds whose vertices are numbered at random."""
    numbers = np.random.default_rng(0).permutation((n + 1) ** d).reshape([n + 1] * d)
    vertices = np.empty((numbers.size, d))
    vertices[numbers.ravel()] = np.array(list(np.ndindex(numbers.shape))) * 2 / n - 1
    corners = np.array(list(np.ndindex(*[2] * d)))
    cells = np.array([numbers[tuple((corners + at).T)] for at in np.ndindex(*[n] * d)])
    shape = "quadrilateral" if d == 2 else "hexahedron"
    element = ufl.Mesh(basix.ufl.element("Lagrange", shape, 1, shape=(d,)))
    x = vertices @ (np.eye(d) + 0.3 * np.eye(d, k=1))
    return pvi.load_mesh(dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, element, x))


@pytest.mark.parametrize(("name", "d", "each"), [("p1", 2, 2), ("p1", 3, 6), ("hmm", 3, 12)])
def test_boxes_are_cut_into_few_simplices_that_fit(name, d, each):
    n = 3
    D = METHODS[name](sheared_boxes(n, d))
    simplices = Simplices(D, 2)
    assert len(simplices) == each * n**d
    assert simplices.sum_by_cell(simplices.measures) == pytest.approx(D.mesh.polytopes.measures)
    uses = np.bincount(simplices.entities(d).table.ravel())
    assert uses.max() == 2
    assert (uses == 1).sum() == 2 * d * (d - 1) * n ** (d - 1)

    polytopes = D.mesh.polytopes
    chosen, opposite, cones = simplices.facets_on(np.arange(len(polytopes.cells.values)))
    assert (np.bincount(cones) == d - 1).all()
    centres = polytopes.face_geometry.centres[polytopes.cells.values[cones], None]
    heights = ((simplices.corners[chosen] - centres) * polytopes.cones.normals[cones, None]).sum(2)
    assert ((abs(heights) > 1e-12) == (np.arange(d + 1) == opposite[:, None])).all()


@pytest.mark.parametrize("name", METHOD_NAMES)
def test_bound_on_boxes(name):
    """The harmonic function has a strong term in xyz, which a rule of degree 2 does not resolve."""
    harmonic = "sin(x)*sin(y)*sinh(sqrt(2)*z)"
    twisted = pvi.ObstacleProblem(dirichlet=harmonic, exact=harmonic)
    for problem in (twisted, replace(radial(3), box=None)):
        solution = pvi.solve(problem, METHODS[name](sheared_boxes(4, 3)), estimate=True)
        error, norm = np.sqrt(squares(solution, 0.0))
        assert solution.estimate_caveat == ""
        assert solution.estimate >= error / norm
        assert 1 <= solution.state.estimate.sums.absolute / error <= 3


def test_the_bound_allows_for_all_of_a_trilinear_gradient():
    """On (−1, 1)³, ‖∇(xyz)‖² = 8/3. The points alone see another value."""
    problem = pvi.ObstacleProblem(box=[[-1] * 3, [1] * 3], dirichlet="x*y*z")
    solution = pvi.solve(problem, method_on("p1", "cartesian:1", problem), estimate=True)
    samples = Samples(GradientModel(problem, solution.method, resolve(problem)))
    seen = samples.diffusion(0.0).energies(samples.gradient(solution.values)).sum()
    unseen = twist_misses(samples, solution.values, 0.0).sum()
    assert 1e-3 < abs(np.sqrt(8 / 3) - np.sqrt(seen)) < np.sqrt(unseen) < np.sqrt(8 / 3)
