"""Meshes of a box, by the name of their family and the number of cells along a side."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from pvi_dolfinx.exceptions import InputError, unknown
from pvi_dolfinx.mesh.building.assembly import assemble
from pvi_dolfinx.mesh.building.draft import Draft
from pvi_dolfinx.mesh.building.shells import Shells
from pvi_dolfinx.mesh.families.grading import box_axes
from pvi_dolfinx.mesh.families.irregular import unstructured, voronoi
from pvi_dolfinx.mesh.families.limits import check_size, family_name
from pvi_dolfinx.mesh.families.structured import hexagonal, kershaw, refined
from pvi_dolfinx.mesh.polytopes import Polytopes
from pvi_dolfinx.support.arrays import Array


class Family(NamedTuple):
    """A generator for the unit square or cube, taking a count for each side and a seed.

    It makes about `percent[d] / 100` times the product of the counts in cells, in d dimensions.
    """

    make: Callable[[tuple[int, ...], int], tuple[Array, Shells]]
    percent: dict[int, int]
    simplicial: bool = False
    random: bool = False


FAMILIES = {
    "hexagonal": Family(hexagonal, {2: 116, 3: 116}),
    "kershaw": Family(kershaw, {2: 100, 3: 100}),
    "unstructured": Family(unstructured, {2: 232, 3: 470}, simplicial=True, random=True),
    "voronoi": Family(voronoi, {2: 100, 3: 100}, random=True),
    "refined": Family(refined, {2: 185, 3: 180}),
}


def generate(
    name: str, n: int | Sequence[int], box: Array, seed: int = 0, grading: object = None
) -> Polytopes:
    """Return a mesh with about n cells along each side of `box`, a lower and upper corner."""
    if name not in FAMILIES:
        raise unknown("mesh family", name, FAMILIES)
    family = FAMILIES[name]
    box = np.asarray(box, dtype=float)
    lower, upper = box
    dim = len(lower)
    counts = tuple(n) if isinstance(n, Sequence) else (int(n),) * dim
    if dim not in family.percent:
        raise InputError(
            f"the family '{name}' exists in 2D and 3D, not in {dim}D. Take 'cartesian'."
        )
    if min(counts) < 1 or seed < 0:
        raise InputError(
            f"{family_name(name, counts)} needs at least 1 cell along a side, and a seed of 0 or "
            "more."
        )
    if not (np.isfinite(upper - lower) & (lower < upper)).all():
        raise InputError("the box must be finite, with its lower corner below its upper corner.")
    cells = family.percent[dim] * prod(counts) // 100
    check_size(cells, dim, family_name(name, counts), simplicial=family.simplicial)
    axes = box_axes(box, counts, grading)
    unit, shells = family.make(counts, seed)
    vertices = np.column_stack([axis.stretch(x) for axis, x in zip(axes, unit.T, strict=True)])
    try:
        return assemble(Draft(vertices, shells), quiet=True)
    except InputError as error:
        if grading is None:
            raise
        raise InputError(
            f"grading: it distorts {family_name(name, counts)} too much. Take a smaller ratio, "
            f"more cells, or 'cartesian' or 'triangular', which bear any. In detail: {error}"
        ) from None
