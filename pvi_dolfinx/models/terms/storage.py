"""Storage that is nonlinear in u, and terms that jump in u. All is collective."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.exceptions import InputError, StateError, place
from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.models.gradient.bounds import ConvexSet
from pvi_dolfinx.models.terms.base import NodalJump
from pvi_dolfinx.models.terms.nonlinear import BlockValues, NonlinearIntegral
from pvi_dolfinx.models.terms.places import Place
from pvi_dolfinx.problem.data.datum import PointState
from pvi_dolfinx.problem.data.field import Field, stamp
from pvi_dolfinx.problem.data.primitive import Primitive
from pvi_dolfinx.problem.data.profile import Profile
from pvi_dolfinx.problem.data.sampling import ROUND_OFF, sample
from pvi_dolfinx.problem.term import Integrand, PointValues, Term
from pvi_dolfinx.stepping.schemes import Stencil
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import collective, largest
from pvi_dolfinx.support.memo import Memo

_CLEAR_OF_JUMP = 1e-4  # of the size of u: further than the differences of a callable reach
_UNDERSHOOT = 0.05  # of the greatest capacity: a negative one that an undershoot of u may explain
_LEVELS = 65  # values of u between the extremes of the data, at which the storage must not fall


class Stored(Term):
    """The term ∫ ∂ₜH(x, u) v. Its one datum is the storage H, or the capacity ∂H/∂u."""

    name = "a storage that is nonlinear in u"
    operands = ("u_t",)

    def integrand(self, at: PointValues) -> Integrand:
        (datum,) = at.data.values()
        return Integrand(datum)


class JumpingIntegral(NonlinearIntegral):
    """The integral of a q₀(x, u) that may jump upwards at a few values of u.

    No solution need exist if such a jump is read at points. So it is taken out of the integrand,
    and handed to the solver as a jump of the force on each unknown.

    Args:
        brackets: For each jump, the values of u just below and just above it.
    """

    def __init__(
        self,
        D: GradientDiscretisation,
        term: Term,
        place: Place,
        convex_set: ConvexSet,
        brackets: Array,
    ) -> None:
        super().__init__(D, term, place, convex_set)
        self._brackets = brackets
        self._heights: Memo[dict[int, list[Array]]] = Memo()

    def jumps(self, stencil: Stencil) -> list[NodalJump]:
        heights, size = self._jump_heights(stencil), self._D.layout.size
        result = []
        for k, bracket in enumerate(self._brackets.tolist()):
            sizes = np.zeros(size)
            for block in self.form.blocks():
                sizes += block.pairing.test.T @ block.weighted(heights[id(block)][k])
            at = np.full(size, min(bracket, key=lambda u: len(repr(u))))
            inflow = None if self.place.faces is None else partial(self._jump_inflow, k, stencil)
            result.append(NodalJump(at, sizes.clip(min=0), isinstance(self.term, Stored), inflow))
        return result

    def _jump_inflow(self, k: int, stencil: Stencil, fractions: Array) -> tuple[Any, Array]:
        (block,) = self.form.blocks()
        heights = self._jump_heights(stencil)[id(block)][k]
        return self.place.faces, -block.weighted(heights * (block.pairing.test @ fractions))

    def _integrand(self, values: BlockValues, stencil: Stencil) -> Array:
        result, u = super()._integrand(values, stencil), values.state.within_limits().u
        heights = self._jump_heights(stencil)[id(values.block)]
        for height, (_, above) in zip(heights, self._brackets, strict=True):
            result = result - (height * (u >= above))[:, None]
        return result

    def _clear_of_jumps(self, values: BlockValues) -> BlockValues:
        """Return the values with u moved off the jumps, which differences would take for slopes."""
        u = values.state.u
        reach = _CLEAR_OF_JUMP * (largest(self._D.mesh.comm, u) or 1.0)
        for _, above in self._brackets:
            u = np.where(abs(u - above) < reach, above + np.where(u >= above, reach, -reach), u)
        return values._replace(state=values.state._replace(u=u))

    def _slopes(self, values: BlockValues, stencil: Stencil) -> tuple[PointValues, Array]:
        return super()._slopes(self._clear_of_jumps(values), stencil)

    def _jump_heights(self, stencil: Stencil) -> dict[int, list[Array]]:
        """Return for each block the height of each jump at its points, or 0 where q₀ falls."""

        def heights(values: BlockValues) -> list[Array]:
            def read(level: float) -> Array:
                u = np.full(len(values.at.u), level)
                there = BlockValues(values.block, values.at._replace(u=u), PointState(u), None)
                return NonlinearIntegral._integrand(self, there, stencil)[:, 0]

            return [(read(above) - read(below)).clip(min=0) for below, above in self._brackets]

        def of_blocks() -> dict[int, list[Array]]:
            blocks = self.values(np.zeros(self._D.layout.size), stencil)
            return {id(values.block): heights(values) for values in blocks}

        return self._heights.get(self.stamp(stencil), of_blocks)


class NonlinearStorage(JumpingIntegral):
    """The integral of Σₖ aₖ H(uₖ) over the levels of a step, which conserves ∫ H exactly.

    Args:
        profile: The profile of the term's datum.
    """

    def __init__(
        self,
        D: GradientDiscretisation,
        term: Stored,
        place: Place,
        convex_set: ConvexSet,
        profile: Profile,
    ) -> None:
        self._primitive = Primitive(profile) if "capacity" in term.data else None
        brackets = np.zeros((0, 2)) if self._primitive else profile.fixed_jumps
        super().__init__(D, term, place, convex_set, brackets)
        self._profile = profile
        self._earlier: Memo[tuple[list[BlockValues], list[Array], Array]] = Memo()
        if not self._primitive and len(profile.jumps) > len(brackets):
            raise InputError(
                "storage: it jumps at many values of u, or at one that varies in space. Give the "
                "jump as latent_heat, with a melting_point."
            )

    def residual(self, u: Array, stencil: Stencil) -> Array:
        """Each level enters by its gain over the last one, since the aₖ sum to zero."""
        if not stencil.dt:
            return np.zeros(len(u))
        last, contents, earlier = self._earlier.get(stencil, lambda: self._past(stencil))
        return stencil.alpha * self._gain(u, stencil, last, contents) + earlier

    def stored(self, u: Array, stencil: Stencil) -> float:
        origin = np.full(len(u), self._profile.origin if self._primitive else 0.0)
        blocks = self.values(origin, stencil)
        nothing = [np.zeros(1)] * len(blocks)
        return float((self._gain(u, stencil, blocks, nothing) * self._constant).sum())

    def jacobian(self, u: Array, stencil: Stencil) -> sp.csr_array:
        return self.form.sum(
            values.block.elements(stencil.alpha * self._capacity(values, stencil).clip(min=0))
            for values in self.values(u, stencil)
        )

    def check(self, u: Array, stencil: Stencil) -> None:
        """Raise a StateError if the storage falls with u at the values that u has."""
        if not self._primitive:
            blocks = self.values(u, stencil)
            _refuse_negative(blocks, [self._capacity(values, stencil) for values in blocks])

    def check_range(self, low: float, high: float) -> None:
        """Raise a StateError if the storage falls anywhere between two values of u."""
        if self._primitive:
            return
        points = self._profile.points
        points = points[np.repeat(np.arange(len(points)), _LEVELS)]
        u = np.resize(np.linspace(low, high, _LEVELS), len(points))
        values = sample(self._profile.field, points, [(0.0, 1.0)], PointState(u)).values
        falls = np.diff(values) < -1e-12 * abs(values[1:])
        _refuse_falling(falls & (np.diff(u) > 0), points, u)

    def _past(self, stencil: Stencil) -> tuple[list[BlockValues], list[Array], Array]:
        """Return the last level at the points, its storage, and the older levels' residual."""
        (_, level), *older = stencil.past
        last = self.values(level, stencil)
        contents = [np.zeros(1) if self._primitive else self._integrand(v, stencil) for v in last]
        gains = (a * self._gain(u, stencil, last, contents) for a, u in older)
        return last, contents, sum(gains, np.zeros(len(level)))

    def _gain(
        self, u: Array, stencil: Stencil, bases: list[BlockValues], contents: list[Array]
    ) -> Array:
        """Return ∫ (H(u) − H(base)) v, given H(base) as `contents` if the datum is H itself."""
        result, blocks, rises = np.zeros(len(u)), self.values(u, stencil), []
        for values, base, content in zip(blocks, bases, contents, strict=True):
            block = values.block
            if self._primitive:
                gain = self._primitive.between(block.rule.points, stencil.t, base.at.u, values.at.u)
                self.has_strayed |= self._primitive.has_domain
            else:
                gain = (self._integrand(values, stencil) - content)[:, 0]
                if content.ndim > 1:
                    noise = ROUND_OFF * abs(content).max(initial=0)
                    rises.append(gain * np.sign(values.at.u - base.at.u) + noise)
            result += block.pairing.test.T @ block.weighted(gain)
        if rises:  # That keeps Newton's method from running off.
            _refuse_negative(blocks, rises)
        return result

    def _capacity(self, values: BlockValues, stencil: Stencil) -> Array:
        if self._primitive:
            return self._primitive.slope(values.block.rule.points, stencil.t, values.at.u)
        (storage,) = self.samples(self._clear_of_jumps(values), stencil, slopes=True).values()
        assert storage.by_u is not None
        return storage.by_u

    def _limits_at(self, t: float) -> list[None]:  # type: ignore[override]
        """The earlier levels may lie beyond the present bounds, and must keep what they stored."""
        return [None for _ in self.form.blocks()]


class LatentHeat(NamedTuple):
    """A jump of the storage at a melting point, lumped at the unknowns.

    Attributes:
        fields: The latent heat and the melting point.
        jump: Returns the jump for their present values.
    """

    fields: tuple[Field, Field]
    jump: Callable[[], NodalJump]

    @classmethod
    def lumped(
        cls, D: GradientDiscretisation, heat: Field, melting_point: Field, place: Place
    ) -> LatentHeat:
        """An unknown between materials melts at the mean of their melting points, by heat."""
        layout, memo = D.layout, Memo[NodalJump]()
        ((points, weights),) = place.rules()
        unknowns = place.test(points).indices

        def integrate() -> NodalJump:
            heats, levels = weights.ravel() * heat(points, 0.0), melting_point(points, 0.0)
            at = np.full(layout.size, -np.inf)
            np.maximum.at(at, unknowns, levels)
            at = np.nan_to_num(layout.combine(at, np.maximum), neginf=0.0)
            sizes, moments = (
                np.bincount(unknowns, values, layout.size).astype(np.float64)
                for values in (heats, heats * (levels - at[unknowns]))
            )
            whole = layout.combine(sizes.copy())
            at += layout.combine(moments) / np.where(whole > 0, whole, 1)
            return NodalJump(at, sizes, True)

        fields = heat, melting_point
        return cls(fields, lambda: memo.get(stamp(fields, 0.0), integrate))


def _refuse_negative(blocks: list[BlockValues], slopes: list[Array]) -> None:
    """Raise a StateError where the storage falls by more than an undershoot of u explains."""
    comm = blocks[0].block.rule.points.mesh.comm
    slack = _UNDERSHOOT * largest(comm, np.array([each.max(initial=0) for each in slopes]))
    for values, each in zip(blocks, slopes, strict=True):
        _refuse_falling(each < -slack, values.block.rule.points, values.state.u)


def _refuse_falling(falls: Array, points: Points, u: Array) -> None:
    with collective(points.mesh.comm):
        if falls.any():
            i = falls.argmax()
            raise StateError(
                f"storage: it decreases with u at x = {place(points.x[i])}, u = {u[i]:g}, so the "
                "problem is ill-posed. Make it grow with u, or stay constant."
            )
