"""A distributed mesh with its tree of cells, from which it makes others. All is collective."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace

import numpy as np

from pvi_dolfinx.mesh.distribution.partition import scatter
from pvi_dolfinx.mesh.mesh import Mesh, host
from pvi_dolfinx.mesh.refinement.base import joined
from pvi_dolfinx.mesh.refinement.cells import Maps
from pvi_dolfinx.mesh.refinement.tree import Tree
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import on_root


@dataclass(frozen=True, eq=False)
class RefinedMesh(Mesh):
    """A mesh whose cells are the leaves of a tree.

    Attributes:
        base: The mesh that the user gave.
        tree: The tree of cells on the first rank, and None on the others.
        sources: On the first rank, the source's number for each cell of the tree's base.
        leaves: For each of this rank's cells, its number among the tree's.
        roots: For each of this rank's cells, the source's number for the base cell that holds it.
    """

    base: Mesh
    tree: Tree | None
    sources: Array | None
    leaves: Array
    roots: Array

    @classmethod
    def of(cls, mesh: Mesh) -> RefinedMesh:
        """Return the mesh with a tree of cells attached, unless it has one already."""
        if isinstance(mesh, RefinedMesh):
            return mesh
        comm = mesh.comm
        bare = replace(mesh.polytopes)  # without the geometry that it has cached
        parts = comm.gather(replace(mesh.part, polytopes=bare))

        def build() -> tuple[Tree, Array, list[Array]]:
            assert parts is not None
            whole, numbers = joined(parts)
            sources = np.empty(len(whole.cells), dtype=np.int64)
            sources[np.concatenate(numbers)] = np.concatenate([p.cell_numbers for p in parts])
            return Tree.of(whole), sources, numbers

        tree, sources, numbers = on_root(comm, build) or (None, None, None)
        leaves = comm.scatter(numbers)
        own = {"tree": tree, "sources": sources, "leaves": leaves, "roots": mesh.cell_numbers}
        return cls(**_fields(mesh), base=mesh, **own)

    @property
    def source_cells(self) -> tuple[Array, int]:
        return self.roots, self.base.cell_count

    def refined(self, marked: Array, maps: Maps = (), limit: float = np.inf) -> RefinedMesh | None:
        """Cut this rank's marked cells. Return None if none can be cut within `limit` cells."""
        marks = self._gathered(marked)
        return self._grown(lambda tree: tree.refined(marks, maps), limit)

    def resized(
        self, wanted: Array, margins: Array | float = 0.0, maps: Maps = (), limit: float = np.inf
    ) -> RefinedMesh | None:
        """Return the mesh of `Tree.resized`, or None if it is unchanged or exceeds `limit`."""
        sizes, widths = self._gathered(wanted), self._gathered(margins + 0 * wanted)
        return self._grown(lambda tree: tree.resized(sizes, widths, maps), limit)

    def patches(self, other: RefinedMesh) -> tuple[Array, Array, int]:
        """Return the `Tree.patches` of this rank's cells in both meshes, and their count."""

        def number() -> Array:
            assert self.tree and other.tree
            both = np.concatenate(self.tree.patches(other.tree))
            return np.unique(both, return_inverse=True)[1].astype(np.int32)

        patches = self.comm.bcast(on_root(self.comm, number))
        return patches[self.leaves], patches[self.cell_count + other.leaves], patches.max() + 1

    def restored(self, arrays: Callable[[], Mapping[str, Array]]) -> RefinedMesh:
        """Return the mesh over this base whose `Tree.arrays` the first rank reads."""
        return self._distributed(on_root(self.comm, lambda: self._own_tree.restored(arrays())))

    @property
    def _own_tree(self) -> Tree:
        assert self.tree is not None
        return self.tree

    def _gathered(self, values: Array) -> Array:
        """Gather values by cell on the first rank, in the order of the tree's leaves."""
        parts = self.comm.gather((self.leaves, values)) or [(self.leaves[:0], values[:0])]
        leaves, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        result = np.empty_like(values)
        result[leaves] = values
        return result

    def _grown(self, grow: Callable[[Tree], Tree], limit: float) -> RefinedMesh | None:
        def within_limit() -> Tree | None:
            tree = grow(self._own_tree)
            same = np.array_equal(tree.cells.centres, self._own_tree.cells.centres)
            return None if same or len(tree.leaves) > limit else tree

        tree = on_root(self.comm, within_limit)
        return self._distributed(tree) if self.comm.bcast(tree is not None) else None

    def _distributed(self, tree: Tree | None) -> RefinedMesh:
        comm = self.comm
        part = scatter(comm, on_root(comm, lambda: tree.polytopes() if tree else None))
        leaves = part.cell_numbers
        numbers = None
        if (shares := comm.gather(leaves)) and tree and self.sources is not None:
            numbers = [self.sources[tree.roots[share]] for share in shares]
        mesh = host(comm, part)
        watches = (*mesh.watches, *self.base.watches)
        mesh = replace(mesh, embedding=self.base.embedding, watches=watches)
        return replace(self, **_fields(mesh), tree=tree, leaves=leaves, roots=comm.scatter(numbers))


def _fields(mesh: Mesh) -> dict:
    return {field.name: getattr(mesh, field.name) for field in fields(Mesh)}
