"""The tree of cells over a base mesh, whose leaves are a refined mesh. Nothing communicates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace

import numpy as np

from pvi_dolfinx.mesh.polytopes import Polytopes
from pvi_dolfinx.mesh.refinement.base import inheriting
from pvi_dolfinx.mesh.refinement.boxes import BoxCells
from pvi_dolfinx.mesh.refinement.cells import NONE, Cells, Maps, resolution
from pvi_dolfinx.mesh.refinement.polygons import PolygonCells
from pvi_dolfinx.mesh.refinement.polyhedra import PolyhedronCells
from pvi_dolfinx.mesh.refinement.simplices import SimplexCells
from pvi_dolfinx.support.arrays import Array

_SMALLEST = 1e3  # times the resolution of coordinates, so that a cell's shape is still known well
_SAME_CELL = 1e-4  # Two nodes are one cell if they differ by less than this share of its size.
_TREE_ARRAYS = ("nodes", "parents", "roots", "leaves")


@dataclass(frozen=True, eq=False, kw_only=True)
class Tree:
    """The history of refinement. A node is a cell of the base, or a child of a node that was cut.

    Attributes:
        base: The base mesh. Its cells are the first nodes.
        cells: The leaves, as a mesh.
        nodes: For each node, its centre and then its size |K|^(1/d).
        parents: The parent of each node, or NONE.
        roots: For each cell, the cell of the base that it lies in.
        leaves: For each cell, its node.
    """

    base: Polytopes
    cells: Cells
    nodes: Array
    parents: Array
    roots: Array
    leaves: Array

    @classmethod
    def of(cls, base: Polytopes) -> Tree:
        """Return the tree whose leaves are the cells of the base."""
        kind: type[Cells] = PolyhedronCells
        if base.simplicial:
            kind = SimplexCells
        elif base.dim == 2:
            kind = PolygonCells
        elif BoxCells.suits(base):
            kind = BoxCells
        return cls._unrefined(base, kind)

    @classmethod
    def _unrefined(cls, base: Polytopes, kind: type[Cells]) -> Tree:
        cells, each = kind.of(base), np.arange(len(base.cells))
        parents = np.full(len(each), NONE)
        return cls(
            base=base, cells=cells, nodes=_nodes(cells), parents=parents, roots=each, leaves=each
        )

    @property
    def sizes(self) -> Array:
        """The size |K|^(1/d) of each cell."""
        return self.nodes[self.leaves, -1]

    def refined(self, marked: Array, maps: Maps) -> Tree:
        """Return the tree with the marked cells cut, or unchanged if one is too small to cut."""
        if not marked.any() or self.sizes[marked].min() <= least_size(self.base.vertices):
            return self
        cells, parents = self.cells.split(marked, maps)
        new = np.bincount(parents)[parents] > 1
        leaves = np.where(new, len(self.nodes) + np.cumsum(new) - 1, self.leaves[parents])
        return replace(
            self,
            cells=cells,
            nodes=np.concatenate([self.nodes, _nodes(cells)[new]]),
            parents=np.concatenate([self.parents, self.leaves[parents[new]]]),
            roots=self.roots[parents],
            leaves=leaves,
        )

    def resized(self, wanted: Array, margins: Array, maps: Maps) -> Tree:
        """Refine the base afresh, until each cell is as small as is wanted in or near it.

        Args:
            wanted: For each present cell, the greatest size |K|^(1/d) that is allowed there.
            margins: How far round each cell its limit holds, in multiples of the limit.
            maps: The periodic maps.
        """
        from scipy.spatial import KDTree

        # Cells with similar wanted sizes and reaches share a search tree. Such classes are few.
        wanted = wanted.clip(least_size(self.base.vertices))
        reaches = self.cells.reaches() + margins * wanted
        octaves = np.floor(2 * np.log2([wanted, reaches])).astype(np.int64)
        classes = np.unique(octaves[0] * 2**16 + octaves[1], return_inverse=True)[1]
        requests = []
        for members in (np.flatnonzero(classes == k) for k in range(classes.max() + 1)):
            x = self.cells.centres[members]
            if maps:  # so that a front is met on the other side too
                images = [(x @ A.T + b, (x - b) @ np.linalg.inv(A).T) for A, b in maps]
                x = np.concatenate([x, *(side for both in images for side in both)])
            reach = reaches[members].mean()
            requests.append((wanted[members].min(), reach, KDTree(x, balanced_tree=False)))

        tree, examined = self._unrefined(self.base, type(self.cells)), 0
        while len(tree.nodes) > examined:
            marked = np.zeros(len(tree.leaves), dtype=bool)
            fresh, sizes, own = tree.leaves >= examined, tree.sizes, tree.cells.reaches()
            for size, reach, places in requests:
                candidates = np.flatnonzero(fresh & ~marked & (sizes > size))
                limits = np.maximum(own[candidates], reach)
                distances = places.query(
                    tree.cells.centres[candidates], distance_upper_bound=limits.max(initial=0)
                )[0]
                marked[candidates] = distances < limits
            examined = len(tree.nodes)
            tree = tree.refined(marked, maps)
        return tree

    def polytopes(self) -> Polytopes:
        """Return the leaves, with the tags and arrays of the base."""
        return inheriting(self.cells.polytopes(self.base), self.roots, self.base)

    def patches(self, other: Tree) -> tuple[Array, Array]:
        """Return each cell's nearest ancestor that both trees have, for this tree and `other`.

        The cells with one number fill the same region in both meshes. A cell that both have is a
        patch by itself.
        """
        from scipy.spatial import KDTree

        roots = len(self.base.cells)
        distances, found = KDTree(self.nodes, balanced_tree=False).query(other.nodes)
        theirs = np.where(distances < _SAME_CELL * other.nodes[:, -1], found, NONE)
        theirs[:roots] = np.arange(roots)
        ours = np.full(len(self.nodes), NONE)
        ours[theirs[theirs != NONE]] = theirs[theirs != NONE]
        return self._nearest_named(ours), other._nearest_named(theirs)

    def arrays(self) -> dict[str, Array]:
        """Return the arrays from which `restored` rebuilds this tree, given its base."""
        of_cells = {field.name: getattr(self.cells, field.name) for field in fields(self.cells)}
        return of_cells | {name: getattr(self, name) for name in _TREE_ARRAYS}

    def restored(self, arrays: Mapping[str, Array]) -> Tree:
        """Return the tree over this base that has the given `arrays`."""
        cells = replace(self.cells, **{f.name: arrays[f.name] for f in fields(self.cells)})
        return Tree(base=self.base, cells=cells, **{name: arrays[name] for name in _TREE_ARRAYS})

    def _nearest_named(self, names: Array) -> Array:
        """Return for each cell the name of the first named node on the way to its root."""
        nodes = self.leaves.copy()
        while (nameless := names[nodes] == NONE).any():
            nodes[nameless] = self.parents[nodes[nameless]]
        return names[nodes]


def least_size(x: Array) -> float:
    """Return the size below which no cell is cut, in a mesh that spans these points."""
    return _SMALLEST * resolution(x)


def _nodes(cells: Cells) -> Array:
    return np.column_stack([cells.centres, cells.measures ** (1 / cells.centres.shape[1])])
