"""The terms of the equation. A new one is a class here, and a line in `terms_of`."""

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.problem.definition import ObstacleProblem
from pvi_dolfinx.problem.field import Field
from pvi_dolfinx.scheme.boundary import Boundaries
from pvi_dolfinx.scheme.bounds import ConvexSet
from pvi_dolfinx.scheme.settings import Settings
from pvi_dolfinx.scheme.terms import nonlinear
from pvi_dolfinx.scheme.terms.advection import Advection
from pvi_dolfinx.scheme.terms.base import Term
from pvi_dolfinx.scheme.terms.cells import Reaction, Source, Storage
from pvi_dolfinx.scheme.terms.diffusion import (
    Diffusion,
    FluxCorrection,
    fades_at,
    in_divergence_form,
)
from pvi_dolfinx.scheme.terms.faces import Flux, Robin
from pvi_dolfinx.scheme.terms.nonlinear_diffusion import NonlinearDiffusion
from pvi_dolfinx.scheme.terms.points import point_source
from pvi_dolfinx.scheme.terms.upwinding import Upwinding


def terms_of(
    problem: ObstacleProblem,
    D: GradientDiscretisation,
    boundaries: Boundaries,
    convex_set: ConvexSet,
    settings: Settings,
) -> list[Term]:
    """The terms that the problem has. Collective."""
    fields, faces = problem.fields, boundaries.faces
    diffusion, velocity = fields["diffusion"], fields.get("velocity")
    if not problem.divergence_form and diffusion.nonlinear:
        raise InputError(
            "divergence_form: it cannot be false for a diffusion that depends on u. Write the "
            "equation in divergence form, with the difference in the velocity."
        )
    if not problem.divergence_form:
        diffusion, velocity = in_divergence_form(D.mesh, diffusion, velocity)

    terms: list[Term] = []
    if diffusion.nonlinear:
        terms.append(NonlinearDiffusion(D, diffusion, convex_set))
    else:
        terms += _diffusion(D, diffusion, problem, boundaries, settings)
    if settings.end is not None:
        terms.append(Storage(D, fields.get("capacity")))
    if velocity and velocity.nonlinear:
        terms.append(nonlinear.NonlinearAdvection(D, velocity))
    elif velocity:
        terms.append(
            Advection(D, velocity, None if diffusion.nonlinear else diffusion, settings.advection)
        )
    if velocity and (velocity.nonlinear or diffusion.nonlinear):
        terms.append(Upwinding(D, velocity, diffusion, settings.advection))
    for key, linear, in_u in (
        ("source", Source, nonlinear.Load),
        ("reaction", Reaction, nonlinear.Absorption),
    ):
        if (field := fields.get(key)) and field.nonlinear:
            terms.append(in_u(D, field, nonlinear.in_cells(D, field.uses_gradient)))
        elif field:
            terms.append(linear(D, field))
    for claims, on_faces, in_u in (
        (boundaries.fluxes, Flux, nonlinear.Load),
        (boundaries.transfers, Robin, nonlinear.Absorption),
    ):
        for claim in claims:
            if claim.field.nonlinear:
                terms.append(in_u(D, claim.field, nonlinear.on_faces(faces, claim.faces)))
            else:
                terms.append(on_faces(faces, claim))
    return terms + [point_source(D, well) for well in (*problem.wells, *boundaries.wells)]


def _diffusion(
    D: GradientDiscretisation,
    diffusion: Field,
    problem: ObstacleProblem,
    boundaries: Boundaries,
    settings: Settings,
) -> list[Term]:
    # Where Λ vanishes on a boundary with no Dirichlet data, a flux must be exact there.
    fades = fades_at(boundaries.faces, ~boundaries.fixed_faces, diffusion, (settings.end or 0) / 2)
    fades |= D.coordinate_system.power > 0 and D.mesh.dim > 1  # r Λ vanishes on the axis
    corrections = D.flux_corrections(diffusion) if fades or not problem.divergence_form else []
    return [Diffusion(D, diffusion), *(FluxCorrection(diffusion, form) for form in corrections)]
