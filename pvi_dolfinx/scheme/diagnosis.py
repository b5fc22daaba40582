"""How well posed and how well conditioned a discrete problem is. All is collective."""

import warnings

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.arrays import Array, dot, inverse, length
from pvi_dolfinx.exceptions import InputError, PviWarning
from pvi_dolfinx.mesh.points import cell_centres
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.parallel import largest
from pvi_dolfinx.problem.field import Field


def check_anchored(D: GradientDiscretisation, K: sp.csr_array, anchors: Array) -> None:
    """Every connected piece of the domain needs something that fixes the level of u."""
    from scipy.sparse.csgraph import connected_components

    layout, reached, known = D.layout, anchors.astype(np.float64), -1.0
    pieces = connected_components(K, directed=False)[1]
    while known < (known := layout.dot(layout.combine(reached, np.maximum), reached)):
        reached = (np.bincount(pieces, reached)[pieces] > 0).astype(np.float64)
    if known < layout.total:
        raise InputError(
            "the steady problem is singular: on the domain, or a separate piece of it, only flux "
            "and Signorini conditions hold, which leave the level of u open. Add a Dirichlet or "
            "Robin condition or a positive reaction, or give a final_time."
        )


def warn_of_peclet(D: GradientDiscretisation, diffusion: Field, velocity: Field, t: float) -> bool:
    centres = cell_centres(D.mesh)
    v, tensors = velocity(centres, t), diffusion(centres, t)
    slowness = v / tensors[:, None] if tensors.ndim == 1 else dot(inverse(tensors)[0], v[:, None])
    peclet = largest(D.mesh.comm, length(slowness) * D.mesh.polytopes.diameters / 2)
    if peclet > 1:
        warnings.warn(
            f"velocity: the cell Péclet number reaches {peclet:.3g}; above 1 the solution may "
            f"oscillate. Refine the mesh {peclet:.2g} times.",
            PviWarning,
            stacklevel=2,
        )
    return peclet > 1


def contrast(D: GradientDiscretisation, diffusion: Field, t: float) -> float:
    """The spread of Λ's eigenvalues, times the squared thinness of the thinnest cell."""
    comm, cells, d = D.mesh.comm, D.mesh.polytopes, D.mesh.dim
    high = diffusion(cell_centres(D.mesh), t)
    low = 1 / high if high.ndim == 1 else inverse(high)[0]
    thinness = largest(comm, cells.diameters**d / cells.measures) / (1, 4, 32)[d - 1]
    result = largest(comm, high) * largest(comm, low) * max(thinness, 1) ** 2
    if result > 1e10:
        cause = f"a contrast of {result:.0e}, from the diffusion and from thin cells,"
        warn_of_rounding(cause, "Lessen it, or drop a thin dimension.")
    return result


def warn_of_rounding(cause: str, mend: str) -> None:
    message = f"with {cause} rounding errors may reach the leading digits of u. {mend}"
    warnings.warn(message, PviWarning, stacklevel=2)
