"""The standard terms of the equation. Each serves linear and nonlinear data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

from pvi_dolfinx.methods.forms import applied
from pvi_dolfinx.problem.data.field import Kind
from pvi_dolfinx.problem.term import Integrand, Operand, PointValues, Term
from pvi_dolfinx.support.arrays import dot


class Storage(Term):
    """The term ∫ c u_t v, for the capacity c."""

    name = "a capacity"
    operands = ("u_t",)
    kinds: ClassVar[Mapping[str, Kind]] = {"capacity": "non-negative"}
    is_affine = is_symmetric = True

    def integrand(self, at: PointValues) -> Integrand:
        return Integrand(at.data["capacity"] * at.u_t)

    def derivative(self, at: PointValues, wrt: Operand) -> Integrand:
        return Integrand(at.data["capacity"])


class UnitStorage(Storage):
    """The term ∫ u_t v, for a problem that gives no capacity."""

    covered_by_error_bound = True


class Diffusion(Term):
    """The term ∫ Λ∇u·∇v."""

    name = "a diffusion"
    operands = ("grad_u",)
    kinds: ClassVar[Mapping[str, Kind]] = {"diffusion": "tensor"}
    is_affine = is_symmetric = covered_by_error_bound = True

    def integrand(self, at: PointValues) -> Integrand:
        return Integrand(flux=applied(at.data["diffusion"], at.grad_u))

    def derivative(self, at: PointValues, wrt: Operand) -> Integrand:
        return Integrand(flux=at.data["diffusion"])


class Advection(Term):
    """The term ∫ (b·∇u) v, for the velocity b."""

    name = "a velocity"
    operands = ("grad_u",)
    kinds: ClassVar[Mapping[str, Kind]] = {"velocity": "vector"}
    is_affine = True

    def integrand(self, at: PointValues) -> Integrand:
        return Integrand(dot(at.data["velocity"], at.grad_u))

    def derivative(self, at: PointValues, wrt: Operand) -> Integrand:
        return Integrand(at.data["velocity"])


class Drift(Term):
    """The term −∫ u b·∇v, which is div(b u) for the drift b."""

    name = "a drift"
    operands = ("u",)
    kinds: ClassVar[Mapping[str, Kind]] = {"drift": "vector"}
    is_affine = True

    def integrand(self, at: PointValues) -> Integrand:
        return Integrand(flux=-at.data["drift"] * at.u[:, None])

    def derivative(self, at: PointValues, wrt: Operand) -> Integrand:
        return Integrand(flux=-at.data["drift"])


class Reaction(Term):
    """The term ∫ r u v. On faces, r is the coefficient of a Robin condition."""

    name = "a reaction"
    operands = ("u",)
    is_affine = is_symmetric = True

    def integrand(self, at: PointValues) -> Integrand:
        return Integrand(at.data["reaction"] * at.u)

    def derivative(self, at: PointValues, wrt: Operand) -> Integrand:
        return Integrand(at.data["reaction"])


class Source(Term):
    """The term −∫ f v. On faces, f is a given flux, and at points it is a point source."""

    name = "a source"
    operands = ()
    is_affine = is_symmetric = covered_by_error_bound = True

    def integrand(self, at: PointValues) -> Integrand:
        return Integrand(-at.data["source"])
