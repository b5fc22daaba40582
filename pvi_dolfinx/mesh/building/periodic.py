"""Finding the periodic boundary faces from Gmsh's pairs of periodic nodes."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from pvi_dolfinx.exceptions import PviWarning, place
from pvi_dolfinx.mesh.annotations import Periodicity
from pvi_dolfinx.mesh.building.draft import Link
from pvi_dolfinx.mesh.polytopes import Polytopes
from pvi_dolfinx.support.arrays import Array, length

_SAME_MAP = 1e-6  # relative to the mesh's extent: files may hold as few as seven digits
_SAME_FACE = 1e-2  # relative to a face's radius: far more than round-off, far less than the next


def periodicities(
    mesh: Polytopes,
    links: Sequence[Link],
    x: Array,
    axes: tuple[int, ...],
    spanned: Callable[[Array], Array],
) -> tuple[Periodicity, ...]:
    """Return one entry for each distinct map between parts of the boundary.

    Links of another dimension than the faces', or inside the domain, only guide the mesher.

    Args:
        mesh: The whole mesh.
        links: The periodic section of its source.
        x: The source's vertices, on the mesh's own axes.
        axes: The axes of the source that the mesh lies along.
        spanned: Returns the boundary faces that have all their vertices among the given ones.
    """
    found: list[Periodicity] = []
    for link in links:
        if link.dim != mesh.dim - 1:
            continue
        faces = spanned(link.sources)
        images = spanned(link.images)
        if not (len(faces) and len(images)):
            continue
        tolerance = _SAME_MAP * float(length(np.ptp(mesh.vertices, axis=0)))
        stated = None if link.matrix is None else link.matrix[np.ix_(axes, axes)]
        matrix, shift = _map(x[link.sources], x[link.images], stated, tolerance)
        new = _matched(mesh, Periodicity(matrix, shift, faces, images))
        for i, old in enumerate(found):
            if abs(old.matrix - matrix).max() < _SAME_MAP and length(old.shift - shift) < tolerance:
                found[i] = old._replace(
                    faces=np.union1d(old.faces, new.faces),
                    images=np.union1d(old.images, new.images),
                )
                break
        else:
            found.append(new)
    return tuple(entry for entry in found if len(entry.faces))


def _map(sources: Array, images: Array, stated: Array | None, within: float) -> tuple[Array, Array]:
    """Fit images = A sources + b, with the stated A, else a translation, else a rotation.

    The shift always comes from the nodes, since Gmsh scales these on saving but not the map.
    """
    if not (np.isfinite(sources).all() and np.isfinite(images).all()):
        return np.eye(sources.shape[1]), np.zeros(sources.shape[1])  # `_matched` reports it.
    a = sources - sources.mean(axis=0)
    b = images - images.mean(axis=0)
    for matrix in (stated, np.eye(a.shape[1])):
        if matrix is not None and abs(a @ matrix.T - b).max() <= within:
            break
    else:  # Kabsch: the rotation nearest to bᵀa = U S Vᵀ is U diag(1, …, det(U Vᵀ)) Vᵀ.
        U, _, Vt = np.linalg.svd(b.T @ a)
        U[:, -1] *= np.sign(np.linalg.det(U @ Vt))
        matrix = U @ Vt
    return matrix, (images - sources @ matrix.T).mean(axis=0)


def _matched(mesh: Polytopes, entry: Periodicity) -> Periodicity:
    """Keep the faces whose centres map onto the centres of images, and warn of any others."""
    from scipy.spatial import KDTree

    centres = mesh.face_geometry.centres
    mapped = centres[entry.faces] @ entry.matrix.T + entry.shift
    misses, nearest = KDTree(centres[entry.images]).query(mapped)
    images = entry.images[nearest]
    radii = length(mesh.vertices[mesh.faces.values[mesh.faces.offsets[images]]] - centres[images])
    hit = misses <= _SAME_FACE * (radii if mesh.dim > 1 else mesh.measures.min())
    # A face of a neighbouring surface may have all its vertices on the rim of one side by chance.
    if hit.sum() < min(len(entry.faces), len(entry.images)):
        where = place(centres[entry.faces[hit.argmin()]])
        warnings.warn(
            f"the mesh's periodic section does not fit it: {np.count_nonzero(~hit)} faces have no "
            f"image, the first at {where}, and are not periodic. Mesh the geometry again.",
            PviWarning,
            stacklevel=5,
        )
    return entry._replace(faces=entry.faces[hit], images=np.unique(images[hit]))
