"""The terms of a problem's equation. This is the one file that knows their data by name."""

from __future__ import annotations

from functools import partial

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.methods.coordinates import coordinates_named
from pvi_dolfinx.methods.locate import Located, named_points
from pvi_dolfinx.models.conditions.boundary import Boundaries
from pvi_dolfinx.models.gradient.bounds import ConvexSet
from pvi_dolfinx.models.terms import places, standard
from pvi_dolfinx.models.terms.base import Integral, NodalJump
from pvi_dolfinx.models.terms.diffusion import (
    FluxCorrection,
    Stiffness,
    fades_at,
    in_divergence_form,
)
from pvi_dolfinx.models.terms.kirchhoff import KirchhoffDiffusion
from pvi_dolfinx.models.terms.linear import LoadIntegral, MatrixIntegral
from pvi_dolfinx.models.terms.nonlinear import NonlinearIntegral
from pvi_dolfinx.models.terms.nonlinear_diffusion import NonlinearDiffusion
from pvi_dolfinx.models.terms.places import Place, Shape
from pvi_dolfinx.models.terms.storage import JumpingIntegral, LatentHeat, NonlinearStorage, Stored
from pvi_dolfinx.models.transport.advection import LinearTransport, NonlinearTransport
from pvi_dolfinx.models.transport.flow import Flow, Transport
from pvi_dolfinx.problem.data.field import Field, varies
from pvi_dolfinx.problem.data.profile import Profile, is_formula_in_u
from pvi_dolfinx.problem.obstacle import ObstacleProblem
from pvi_dolfinx.problem.regions import Region
from pvi_dolfinx.problem.term import Operand, Term
from pvi_dolfinx.stepping.schemes import Stencil
from pvi_dolfinx.stepping.settings import Settings
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import total


def given_diffusion(problem: ObstacleProblem) -> Field:
    """Return Λ as the problem gives it, which in non-divergence form is not the term's."""
    return problem.fields["diffusion"]


def method_for(problem: ObstacleProblem, D: GradientDiscretisation) -> GradientDiscretisation:
    """Return the method in the problem's coordinates, with a ∇_D that suits its Λ. Collective."""
    D = D.in_coordinates(coordinates_named(problem.coordinates))
    return D.for_diffusion(given_diffusion(problem), problem.fields.get("obstacle"))


class Equation:
    """The terms of a problem, each with its integral on one method. All is collective.

    Attributes:
        diffusion: The Λ of the term −div(Λ∇u).
        source: The source f in the cells.
        lower_order: The terms in the cells, other than that diffusion.
        transport: What the schemes for the velocity and the drift share.
        integrals: The integrals of all terms, with what the schemes add to them.
        matrices: The integrals that are a matrix times u.
        nonlinear: The integrals that are nonlinear in u.
        storage: The integral of the storage, if that is nonlinear.
        kirchhoff: The integral of a diffusion that jumps in u, if no other diffusion is nonlinear.
        latent_heat: The latent heat, if there is any.
    """

    def __init__(
        self,
        problem: ObstacleProblem,
        D: GradientDiscretisation,
        boundaries: Boundaries,
        convex_set: ConvexSet,
        settings: Settings,
    ) -> None:
        self._D = D
        self._convex_set = convex_set
        self._profiles: dict[Field, Profile] = {}
        self.diffusion = given_diffusion(problem)
        self.source = problem.fields["source"]
        velocity = problem.fields.get("velocity")
        if not problem.divergence_form and self.diffusion.nonlinear:
            raise InputError(
                "divergence_form: it cannot be false for a diffusion that depends on u. Write the "
                "equation in divergence form, with the difference in the velocity."
            )
        if not problem.divergence_form:
            self.diffusion, velocity = in_divergence_form(D.mesh, self.diffusion, velocity)

        principal = standard.Diffusion(diffusion=self.diffusion)
        drift = problem.fields.get("drift")
        self.transport = Transport(D, boundaries, [f for f in (velocity, drift) if f], settings)
        advection: list[Term] = [standard.Advection(velocity=velocity)] if velocity else []
        advection += [standard.Drift(drift=drift)] if drift else []
        others = self._other_terms(problem, in_time=settings.end is not None)
        self.lower_order: list[Term] = [*advection, *others]

        self.integrals = self._of_diffusion(principal, problem, boundaries, settings)
        for term in advection:
            self.integrals += self._of_advection(term)
        cells = places.in_cells(D, others)
        self.latent_heat = None
        if settings.end is not None:
            cells[0] = self._place_of_storage(problem, others[0], cells[0])
            self.latent_heat = self._latent_heat(problem)
        self.integrals += map(self._integral, others, cells)
        self.integrals += self._on_faces(problem, boundaries)
        for well in (*problem.wells, *boundaries.wells):
            found = Located.find(well.name, D.mesh, named_points(well.name, well.at, D.mesh))
            place = places.at_points(D, found)
            self.integrals.append(self._integral(standard.Source(source=well.strength), place))
        for load in self.integrals:
            load.is_averaged = load.is_averaged and not self._meets_timed_coefficient(load)
        self.matrices = [each for each in self.integrals if isinstance(each, MatrixIntegral)]
        self.nonlinear = [each for each in self.integrals if isinstance(each, NonlinearIntegral)]
        self.storage = next((i for i in self.nonlinear if isinstance(i, NonlinearStorage)), None)
        diffusions = [each for each in self.nonlinear if each.is_diffusive]
        self.kirchhoff = None
        if len(diffusions) == 1 and isinstance(diffusions[0], KirchhoffDiffusion):
            self.kirchhoff = diffusions[0]
        if (settings.estimate or settings.adapt) and (self.storage or self.latent_heat):
            raise InputError(
                f"{'adapt' if settings.adapt else 'estimate'}: the estimate of the error does not "
                "cover latent heat, or a storage that is nonlinear in u. Drop the option, and "
                "compare runs on two meshes."
            )

    def jumps(self, stencil: Stencil) -> list[NodalJump]:
        """Return the jumps of the forces on the unknowns. Those of the storage come first."""
        latent = [self.latent_heat.jump()] if self.latent_heat else []
        return latent + [jump for each in self.nonlinear for jump in each.jumps(stencil)]

    def slope(self, points: Points, stencil: Stencil, wrt: Operand) -> Array:
        """Return ∂q₀/∂u or ∂q₀/∂u_t of the linear terms in the cells: the reaction or capacity."""
        result = np.zeros(len(points))
        for integral in self.reading(wrt):
            if integral.place.in_cells:
                result += integral.slope(points, stencil, wrt).value
        return result

    def reading(self, operand: Operand) -> list[MatrixIntegral]:
        """Return the linear integrals whose q₀ depends on u, or on u_t."""
        return [m for m in self.matrices if m.shape.has_value and operand in m.term.operands]

    def timing(self, stencil: Stencil) -> Stencil:
        """Return the stencil whose times the source in the cells is read at."""
        loads = (each for each in self.integrals if each.place.in_cells and not each.term.operands)
        return next(loads).timing(stencil)

    def _meets_timed_coefficient(self, load: Integral) -> bool:
        """Return whether the load can be in balance with a term whose data depend on t.

        Such data are read at the new time, and so the load must be too. Else a solution that is
        constant in time would not stay so. A flux can balance a load in any place.
        """
        for other in self.integrals:
            is_timed = any(field.datum.timed for field in other.fields)
            if not (is_timed and set(other.term.operands) - {"u_t"}):
                continue
            if other.shape.has_flux or (load.place.in_cells and other.place.in_cells):
                return True
            ours, theirs = load.place.faces, other.place.faces
            if ours is not None and theirs is not None:
                shares_faces = total(self._D.mesh.comm, np.isin(ours, theirs).any())
                if shares_faces:
                    return True
        return False

    def _other_terms(self, problem: ObstacleProblem, in_time: bool) -> list[Term]:
        """Return the terms in the cells that are neither the diffusion nor the advection."""
        fields = problem.fields
        terms: list[Term] = []
        stored = {key: fields[key] for key in ("capacity", "storage") if key in fields}
        if in_time and any(field.nonlinear for field in stored.values()):
            terms.append(Stored(**stored))
        elif in_time and "capacity" in fields:
            terms.append(standard.Storage(capacity=fields["capacity"]))
        elif in_time:
            terms.append(standard.UnitStorage(capacity=Field("capacity", 1.0)))
        terms.append(standard.Source(source=self.source))
        if "reaction" in fields:
            terms.append(standard.Reaction(reaction=fields["reaction"]))
        return terms + [term for term in problem.own_terms if term.where is None]

    def _place_of_storage(self, problem: ObstacleProblem, term: Term, usual: Place) -> Place:
        """Return the place of the storage, which is lumped if the material changes its phase.

        A consistent mass would make u oscillate ahead of the front.
        """
        (field,) = term.data.values()
        has_phases = "latent_heat" in problem.fields or len(self._jumps_of(field)) > 0
        if has_phases or any(isinstance(each, KirchhoffDiffusion) for each in self.integrals):
            return places.lumped(self._D, is_formula_in_u(field.datum))
        return usual

    def _latent_heat(self, problem: ObstacleProblem) -> LatentHeat | None:
        if "latent_heat" not in problem.fields:
            return None
        heat = problem.fields["latent_heat"]
        melting_point = problem.fields.get("melting_point") or Field("melting_point", 0.0)
        is_uniform = is_formula_in_u(heat.datum) and is_formula_in_u(melting_point.datum)
        return LatentHeat.lumped(self._D, heat, melting_point, places.lumped(self._D, is_uniform))

    def _profile(self, field: Field) -> Profile:
        if field not in self._profiles:
            limits = partial(self._convex_set.limits, t=0.0)
            self._profiles[field] = Profile(field, self._D.mesh, limits)
        return self._profiles[field]

    def _jumps_of(self, field: Field) -> Array:
        """Return the values of u around each jump of a datum, unless it reads the gradient."""
        if field.uses_gradient or not field.nonlinear:
            return np.zeros((0, 2))
        return self._profile(field).jumps

    def _of_diffusion(
        self, term: Term, problem: ObstacleProblem, boundaries: Boundaries, settings: Settings
    ) -> list[Integral]:
        D, diffusion = self._D, self.diffusion
        (place,) = places.in_cells(D, [term])
        if diffusion.nonlinear and not diffusion.uses_gradient:
            profile, place_of_flux = self._profile(diffusion), places.for_nodal_flux(D, term)
            if len(profile.jumps) or profile.wall:
                is_massless = (D.weights == 0) & (
                    boundaries.faces.weights_on(boundaries.fixed_faces) == 0
                )
                convex_set = self._convex_set
                return [
                    KirchhoffDiffusion(D, term, place_of_flux, convex_set, profile, is_massless)
                ]
        if diffusion.nonlinear:
            return [self._integral(term, place)]
        # Where Λ vanishes on a boundary with no Dirichlet data, a flux must be exact there.
        midway = (settings.end or 0) / 2
        fades = fades_at(boundaries.faces, ~boundaries.fixed_faces, diffusion, midway)
        fades |= D.coordinate_system.power > 0 and D.mesh.dim > 1  # r Λ vanishes on the axis.
        corrections = D.flux_corrections(diffusion) if fades or not problem.divergence_form else []
        forms = [make_form(varies(diffusion)) for make_form in corrections]
        return [Stiffness(D, term, place), *(FluxCorrection(D, term, place, f) for f in forms)]

    def _of_advection(self, term: Term) -> list[Integral]:
        """Return the centred integrals of a velocity or a drift, and what stabilises them."""
        (field,), is_drift = term.data.values(), isinstance(term, standard.Drift)
        flow = Flow(self.transport, field, self.diffusion, is_drift)
        is_linear = not (field.nonlinear or self.diffusion.nonlinear)
        added = LinearTransport(flow) if is_linear else NonlinearTransport(flow, self._convex_set)
        if is_linear and not is_drift:  # It holds the centred term too.
            return [added]
        where = self.transport.drift_places() if is_drift else places.in_cells(self._D, [term])
        return [*(self._integral(term, place) for place in where), added]

    def _on_faces(self, problem: ObstacleProblem, boundaries: Boundaries) -> list[Integral]:
        faces = boundaries.faces
        terms: list[tuple[Term, Array]] = []
        terms += [(standard.Source(source=c.field), c.faces) for c in boundaries.fluxes]
        terms += [(standard.Reaction(reaction=c.field), c.faces) for c in boundaries.transfers]
        for i, term in enumerate(problem.own_terms, start=1):
            if term.where is None:
                continue
            region = Region(f"terms[{i}].where", term.where, problem.names)
            chosen = region.on_faces(faces.centres) & ~faces.inside
            if not total(self._D.mesh.comm, (chosen & ~boundaries.fixed_faces).any()):
                raise InputError(
                    f"{region.name}: {term.where!r} holds no boundary face without a Dirichlet "
                    "condition. Widen it, or give those faces a condition such as flux = 0."
                )
            if Shape.of(term, self._D.mesh.dim).has_flux:
                raise InputError(f"{region.name}: a term on faces cannot have a flux. Drop one.")
            terms.append((term, chosen))
        return [self._integral(term, places.on_faces(faces, chosen)) for term, chosen in terms]

    def _integral(self, term: Term, place: Place) -> Integral:
        D = self._D
        shape = Shape.of(term, D.mesh.dim)
        if shape.is_linear:
            return (MatrixIntegral if term.operands else LoadIntegral)(D, term, place)
        if isinstance(term, Stored):
            (field,) = term.data.values()
            return NonlinearStorage(D, term, place, self._convex_set, self._profile(field))
        if not (shape.has_flux or shape.reads_gradient or "u_t" in term.operands):
            fields = [field for field in term.data.values() if field.nonlinear]
            if brackets := [row for field in fields for row in self._profile(field).fixed_jumps]:
                return JumpingIntegral(
                    D, term, place, self._convex_set, np.unique(brackets, axis=0)
                )
        is_diffusive = shape.has_flux and "grad_u" in term.operands
        kind = NonlinearDiffusion if is_diffusive else NonlinearIntegral
        return kind(D, term, place, self._convex_set)
