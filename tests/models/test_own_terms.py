"""Terms that are written outside the package, with its public names alone."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from cases import discretise

import pvi_dolfinx as pvi
from pvi_dolfinx.methods import METHODS

UNIT = [[0, 0], [1, 1]]
INSULATED = pvi.Boundary("x < 9", flux=0)


class Decay(pvi.Term):
    """A copy of the package's reaction term."""

    name = "a reaction"
    operands = ("u",)
    is_affine = is_symmetric = True

    def integrand(self, at):
        return pvi.Integrand(at.data["rate"] * at.u)

    def derivative(self, at, wrt):
        return pvi.Integrand(at.data["rate"])


class Everything(pvi.Term):
    """c u_t − div(k∇u) + b·∇u + u³ − f in one term, with the cautious defaults."""

    operands = ("u", "grad_u", "u_t")
    kinds = {"b": "vector"}  # noqa: RUF012

    def integrand(self, at):
        data = at.data
        value = 2 * at.u_t + (data["b"] * at.grad_u).sum(axis=1) + at.u**3 - data["f"]
        return pvi.Integrand(value, data["k"][:, None] * at.grad_u)

    def derivative(self, at, wrt):
        if wrt == "grad_u":
            return pvi.Integrand(at.data["b"], at.data["k"])
        return pvi.Integrand(3 * at.u**2 if wrt == "u" else 2.0)


class Film(pvi.Term):
    """Newton's law of cooling, h (u − ambient), which is affine and not linear."""

    operands = ("u",)
    is_affine = is_symmetric = True

    def integrand(self, at):
        return pvi.Integrand(at.data["h"] * (at.u - at.data["ambient"]))

    def derivative(self, at, wrt):
        return pvi.Integrand(at.data["h"])


def outcome(problem, D, **options):
    """The solution or the error, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = pvi.solve(problem, D, **options)
        except pvi.PviError as error:
            result = str(error)
    return result, [str(warning.message) for warning in caught]


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        ({"reaction": "2 + x", "source": "5*y", "upper_obstacle": 0.1}, {"estimate": True}, ""),
        ({"reaction": 2, "source": "x", "boundary": INSULATED}, {}, ""),
        (
            {"reaction": "1 + t*u^2", "source": 9, "final_time": 1},
            {"steps": 2, "estimate": True},
            "",
        ),
        ({"reaction": -40, "initial": 1, "final_time": 1}, {"steps": 1}, "not convex"),
        ({"reaction": "9*(0.4 < t < 0.45)", "source": 1, "final_time": 1}, {"tolerance": 0.1}, ""),
        (
            {"reaction": -60, "source": 1, "upper_obstacle": 1, "final_time": 0.1},
            {"adapt": 0.3},
            "",
        ),
    ],
)
def test_a_copy_of_the_reaction_term_gives_the_same_outcome(data, options, words, comm):
    D = discretise("p1", "triangular:6", UNIT)
    ours = pvi.ObstacleProblem(**data)
    theirs = replace(ours, reaction=None, terms=[Decay(rate=ours.reaction)])
    (first, said), (second, repeated) = (outcome(each, D, **options) for each in (ours, theirs))
    assert said == repeated and words in " ".join(said)
    np.testing.assert_array_equal(first.values, second.values)
    assert (first.estimate, first.estimate_caveat) == (second.estimate, second.estimate_caveat)
    assert first.statistics[:3] == second.statistics[:3]


@pytest.mark.parametrize("method", METHODS)
def test_a_term_with_every_operand_keeps_a_linear_solution(method):
    """With u = 1 + x + t, the package's own terms give 1, and this one gives −1."""
    term = Everything(k="1 + ux^2", b=[0.5, "y"], f="2.5 + u^3 + 1")
    problem = pvi.ObstacleProblem(initial="1 + x", dirichlet="1 + x + t", terms=term, final_time=1)
    solution = pvi.solve(problem, discretise(method, "hexagonal:3", UNIT), steps=2, estimate=True)
    assert pvi.errors(solution, "1 + x + t")["h1"] < 1e-8 and solution.estimate < 1e-6
    assert solution.statistics.newton_iterations < 4


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("method", ["p1", "hmm"])
def test_an_affine_term_on_faces_is_a_robin_condition(method, comm):
    D = discretise(method, "hexagonal:4", UNIT)
    robin = pvi.ObstacleProblem(source=1, boundary=pvi.Boundary("top", robin=["3 + x", "6 + 2*x"]))
    film = replace(
        robin, boundary=pvi.Boundary("top", flux=0), terms=[Film("top", h="3 + x", ambient=2)]
    )
    first, second = pvi.solve(robin, D), pvi.solve(film, D)
    np.testing.assert_allclose(second.values, first.values, atol=1e-10)
    assert pvi.boundary_flux(second, "top") == pytest.approx(pvi.boundary_flux(first, "top"))


def test_a_term_of_ones_own_withdraws_the_guarantee():
    problem = pvi.ObstacleProblem(source=1, terms=[Film(h=1, ambient=0)])
    solution = pvi.solve(problem, discretise("p1", "triangular:4"), estimate=True)
    assert solution.estimate_caveat == "the problem has a term of your own"


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ([Decay], "instance of pvi.Term"),
        ([Decay(rate="1 +")], r"terms\[1\].rate"),
        ([Decay("left", rate=1)], "without a Dirichlet"),
        (
            [type("Bare", (pvi.Term,), {"integrand": lambda _, at: pvi.Integrand(at.u)})()],
            "derivative",
        ),
    ],
)
def test_a_faulty_term_is_refused(terms, words):
    with pytest.raises(pvi.InputError, match=words):
        pvi.solve(pvi.ObstacleProblem(source=1, terms=terms), discretise("p1", "triangular:2"))
