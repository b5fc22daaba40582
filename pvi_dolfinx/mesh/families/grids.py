"""The families that DOLFINx generates, already distributed."""

from __future__ import annotations

from collections.abc import Sequence
from math import factorial, prod
from typing import Any

import numpy as np

from pvi_dolfinx.mesh.distribution.convert import from_dolfinx
from pvi_dolfinx.mesh.families.grading import Axis
from pvi_dolfinx.mesh.families.limits import check_size, family_name
from pvi_dolfinx.mesh.mesh import SIMPLICES, Mesh
from pvi_dolfinx.stack import MPI, dolfinx
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import on_root, private

GRIDS = {
    "triangular": SIMPLICES,
    "cartesian": ("interval", "quadrilateral", "hexahedron"),
}


def grid(comm: MPI.Comm, name: str, axes: Sequence[Axis]) -> Mesh:
    """Return a distributed grid of the box that has these axes. Collective."""
    d = len(axes)
    counts = [axis.cells for axis in axes]
    simplicial = name == "triangular" or d == 1
    cells = prod(counts) * (factorial(d) if simplicial else 1)
    on_root(comm, lambda: check_size(cells, d, family_name(name, counts), simplicial=simplicial))
    lines = [_lines(axis) for axis in axes]

    # DOLFINx's generators refuse tiny lengths, so the unit grid is stretched afterwards.
    shape = dolfinx.mesh.CellType[GRIDS[name][d - 1]]
    ghosts = dolfinx.mesh.GhostMode.none
    spread: dict[str, Any] = {"ghost_mode": ghosts}
    if cells == 1:  # ParMETIS, the partitioner of conda's build, refuses a graph with no edge.
        spread["partitioner"] = dolfinx.mesh.create_cell_partitioner(_to_first_rank, ghosts, 2)
    if d == 1:
        unit = dolfinx.mesh.create_unit_interval(private(comm), *counts, **spread)
    elif d == 2:
        unit = dolfinx.mesh.create_unit_square(private(comm), *counts, shape, **spread)
    else:
        unit = dolfinx.mesh.create_unit_cube(private(comm), *counts, shape, **spread)
    x = unit.geometry.x
    for i, count in enumerate(counts):
        x[:, i] = lines[i][np.rint(x[:, i] * count).astype(np.int64)]
    return from_dolfinx(comm, unit)


def _to_first_rank(comm: MPI.Comm, parts: int, graph: Any, ghosting: bool) -> object:
    """Partition a graph, as DOLFINx asks a partitioner to, by giving all of it to rank 0."""
    return dolfinx.graph.adjacencylist(np.zeros((graph.num_nodes, 1), dtype=np.int32))._cpp_object


def _lines(axis: Axis) -> Array:
    """Return the coordinates of the grid lines, exactly symmetric if the grid is uniform."""
    n = axis.cells
    k = np.arange(n + 1)
    if axis.targets:
        return axis.stretch(k / n)
    inner = (axis.lower * (n - k[1:-1]) + axis.upper * k[1:-1]) / n
    return np.concatenate([[axis.lower], inner, [axis.upper]])
