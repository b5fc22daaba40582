"""Values from an independent implementation of the paper's tests, and from Bueler's book."""

import pytest
from cases import discretise
from shared import MESHES, needs_meshes

import pvi_dolfinx as pvi
from pvi_dolfinx.methods import METHODS

# steps, then l2, h1, l2_centres and h1_centres
TEST_1 = {
    ("hmm", "hexa1_3"): (15, 0.04925, 0.05184, 0.01643, 0.02337),
    ("hmm", "hexa1_4"): (58, 0.02429, 0.02460, 0.00465, 0.00666),
    ("hmm", "mesh1_3"): (16, 0.07210, 0.07021, 0.01588, 0.03519),
    ("hmm", "mesh1_4"): (64, 0.03533, 0.03379, 0.00431, 0.01496),
    ("hmm", "mesh4_1_4"): (9, 0.03980, 0.04547, 0.02573, 0.03436),
    ("hmm", "mesh4_1_6"): (20, 0.02401, 0.02590, 0.01271, 0.01678),
    ("p1", "mesh1_3"): (16, 0.01841, 0.06728),
    ("p1", "mesh1_4"): (64, 0.004861, 0.03262),
}
COARSE = {
    ("hmm", "hexa1_1"): (2, 0.1827, 0.1982, 0.1007, 0.1308),
    ("hmm", "hexa1_2"): (4, 0.1015, 0.1128, 0.05254, 0.07176),
    ("hmm", "mesh1_2"): (4, 0.1511, 0.1513, 0.05339, 0.09018),
    ("p1", "mesh1_2"): (4, 0.06925, 0.1440),
}


def solved(name, method, file, **options):
    problem = pvi.load_problem(name)
    mesh = pvi.load_mesh(MESHES / "hardcore2d" / f"{file}.typ2", problem.box, fit=True)
    return pvi.solve(problem, METHODS[method](mesh), **options)


@needs_meshes
@pytest.mark.ranks(2)
@pytest.mark.parametrize(("method", "file"), [*TEST_1, *COARSE])
def test_oscillating_circle(method, file, comm):
    """The reference has 8 points in time, which the few long steps on coarse meshes need too."""
    steps, *expected = (TEST_1 | COARSE)[method, file]
    points = 8 if (method, file) in COARSE else None
    solution = solved("oscillating-circle", method, file, dt="h^2", time_points=points)
    assert solution.index == steps
    assert list(pvi.errors(solution).values())[: len(expected)] == pytest.approx(expected, rel=0.02)


@needs_meshes
@pytest.mark.parametrize("file", ["hexa1_1", "hexa1_2", "mesh1_2"])
def test_two_points_in_time_are_too_few_on_coarse_meshes(file):
    """As docs/reproduction.md says."""
    _, *expected = COARSE["hmm", file]
    errors = pvi.errors(solved("oscillating-circle", "hmm", file, dt="h^2"))
    excess = max(ours / theirs for ours, theirs in zip(errors.values(), expected, strict=False))
    assert 1.02 < excess < 1.15


@needs_meshes
@pytest.mark.parametrize(
    ("file", "contact", "integral"),
    [("hexa1_3", 3.46345, 0.139313), ("mesh1_4", 3.36484, 0.139660)],
)
def test_tent(file, contact, integral):
    solution = solved("tent", "hmm", file, solver="monotone")
    assert (solution.contact_measure, solution.integral) == pytest.approx(
        (contact, integral), rel=5e-6
    )
    first, *later = solution.history["linear_solves"][1:]
    assert 6 <= first <= 12 and max(later) <= 3


def test_ball():
    problem = pvi.load_problem("ball")
    solution = pvi.solve(problem, discretise("p1", "triangular:8", problem.box))
    assert pvi.errors(solution)["max_nodal"] == pytest.approx(1.334e-2, abs=5e-6)
