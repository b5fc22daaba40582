"""DOLFINx's `MeshTags`, checked and turned into groups."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.annotations import PointGroup
from pvi_dolfinx.mesh.polytopes import Group, Polytopes
from pvi_dolfinx.stack import MPI, basix, dolfinx
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import collective
from pvi_dolfinx.support.layout import Layout


@dataclass(frozen=True)
class Tags:
    """The tags that come with a DOLFINx mesh.

    Attributes:
        cells: The tags of its cells.
        facets: The tags of its facets.
        lower: The tags of entities of lower dimensions, which become tagged points.
        names: The names of tags, by dimension and number.
    """

    cells: dolfinx.mesh.MeshTags | None = None
    facets: dolfinx.mesh.MeshTags | None = None
    lower: tuple[dolfinx.mesh.MeshTags, ...] = ()
    names: Mapping[tuple[int, int], str] = field(default_factory=dict)

    def put_on(
        self, polytopes: Polytopes, comm: MPI.Comm, mesh: dolfinx.mesh.Mesh, facets: Array, x: Array
    ) -> Polytopes:
        """Return the polytopes of `mesh` with these tags. Collective.

        Args:
            polytopes: Its owned cells.
            comm: Its ranks.
            mesh: The DOLFINx mesh.
            facets: The facet of each face.
            x: The coordinates of its geometry nodes.
        """
        d = polytopes.dim
        with collective(comm):
            _check("cell_tags", self.cells, mesh, d)
            _check("facet_tags", self.facets, mesh, d - 1)
        count = len(polytopes.cells)
        return polytopes.tagged(
            cell_groups=tuple(
                Group(number, name, np.flatnonzero(marked[:count]))
                for number, name, marked in self._marks(comm, mesh, self.cells)
            ),
            face_groups=tuple(
                Group(number, name, np.flatnonzero(marked[facets]))
                for number, name, marked in self._marks(comm, mesh, self.facets)
            ),
            point_groups=tuple(
                PointGroup(number, name, _corners(comm, mesh, x, tags.dim, marked), tags.dim)
                for tags in self.lower
                for number, name, marked in self._marks(comm, mesh, tags)
            ),
        )

    def _marks(
        self, comm: MPI.Comm, mesh: dolfinx.mesh.Mesh, tags: dolfinx.mesh.MeshTags | None
    ) -> Iterator[tuple[int, str, Array]]:
        """Yield each tag's number, name and mask of entities, united over the ranks."""
        if tags is None:
            return
        index_map = mesh.topology.index_map(tags.dim)
        layout = Layout(comm, index_map.size_local, index_map.ghosts)
        for number in np.unique(np.concatenate(comm.allgather(np.unique(tags.values)))):
            marked = np.zeros(layout.size, dtype=np.int8)
            marked[tags.indices[tags.values == number]] = 1
            name = self.names.get((tags.dim, int(number)), "")
            yield int(number), name, layout.combine(marked, np.maximum) > 0


def _check(key: str, tags: object, mesh: dolfinx.mesh.Mesh, dim: int) -> None:
    if tags is None:
        return
    make = f"Make them by dolfinx.mesh.meshtags(mesh, {dim}, entities, values)."
    if not isinstance(tags, dolfinx.mesh.MeshTags):
        raise InputError(f"{key}: a {type(tags).__name__} is not DOLFINx's MeshTags. {make}")
    if tags.topology is not mesh.topology._cpp_object:
        raise InputError(f"{key}: these MeshTags belong to another mesh. {make}")
    if tags.dim != dim:
        raise InputError(
            f"{key}: these MeshTags are of dimension {tags.dim}, but the {key.split('_')[0]}s of "
            f"this mesh are of dimension {dim}. Check which is cell_tags and which facet_tags."
        )
    index_map = mesh.topology.index_map(dim)
    if ((tags.indices < 0) | (tags.indices >= index_map.size_local + index_map.num_ghosts)).any():
        raise InputError(f"{key}: an entity is out of range. Give each rank's local indices.")
    if not (np.isfinite(tags.values) & (tags.values == np.rint(tags.values))).all():
        raise InputError(f"{key}: a value is no whole number. Number the regions 1, 2, and so on.")


def _corners(comm: MPI.Comm, mesh: dolfinx.mesh.Mesh, x: Array, dim: int, marked: Array) -> Array:
    """Return the sorted coordinates of the vertices of all ranks' marked entities. Collective."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim, dim)
    reference = np.array(basix.topology(mesh.basix_cell())[dim])
    entities = topology.connectivity(topology.dim, dim).array.reshape(-1, len(reference))
    cells, places = np.nonzero(marked[entities])
    nodes = np.unique(mesh.geometry.dofmaps[0][cells[:, None], reference[places]])
    return np.unique(np.concatenate(comm.allgather(x[nodes])), axis=0)
