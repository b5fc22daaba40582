"""Partitioning a whole mesh on rank 0 into a part for every rank."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pvi_dolfinx.mesh.mesh import Part
from pvi_dolfinx.mesh.polytopes import Group, Polytopes
from pvi_dolfinx.stack import MPI, dolfinx
from pvi_dolfinx.support.arrays import Array, Ragged, compress
from pvi_dolfinx.support.communicators import by_rank, private


def scatter(comm: MPI.Comm, whole: Polytopes | None) -> Part:
    """Partition the cells, and send each rank its part with neighbours numbered closely."""
    comm = private(comm)
    if whole is None:
        return comm.recv(source=0)
    graph = _neighbours(whole)
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    shares = by_rank(comm, _ranks(graph, comm.size)[order])
    exterior = np.bincount(whole.cells.values) == 1
    for rank in range(1, comm.size):
        comm.send(_extract(whole, order[shares[rank]], exterior), dest=rank)
    return _extract(whole, order[shares[0]], exterior)


def _neighbours(mesh: Polytopes) -> sp.csr_array:
    cells = mesh.cells
    incidence = sp.csr_array((np.ones(len(cells.values), bool), cells.values, cells.offsets))
    graph = incidence @ incidence.T
    graph.setdiag(False)
    graph.eliminate_zeros()
    return graph


def _ranks(graph: sp.csr_array, size: int) -> Array:
    if size == 1 or graph.shape[0] <= size or graph.nnz == 0:
        return np.arange(graph.shape[0]) % size
    adjacency = dolfinx.graph.adjacencylist(
        graph.indices.astype(np.int64), graph.indptr.astype(np.int32)
    )._cpp_object
    return np.array(dolfinx.graph.partitioner()(MPI.COMM_SELF, size, adjacency, False).array)


def _extract(whole: Polytopes, cells: Array, exterior: Array) -> Part:
    cones = whole.cells.take(cells)
    faces, cone_faces = compress(cones.values)
    corners = whole.faces.take(faces)
    vertices, face_vertices = compress(corners.values)
    polytopes = Polytopes(
        vertices=whole.vertices.take(vertices, axis=0),
        faces=Ragged(corners.offsets, face_vertices),
        cells=Ragged(cones.offsets, cone_faces),
        centres=whole.centres.take(cells, axis=0),
        origins=whole.origins[faces],
        cell_groups=_restrict(whole.cell_groups, cells),
        face_groups=_restrict(whole.face_groups, faces),
        point_groups=whole.point_groups,
        periodic=tuple(
            entry._replace(faces=_among(entry.faces, faces), images=_among(entry.images, faces))
            for entry in whole.periodic
        ),
        arrays={name: array.take(cells, vertices) for name, array in whole.arrays.items()},
    )
    return Part(
        polytopes,
        vertex_keys=vertices,
        face_keys=faces,
        exterior=exterior[faces],
        cell_numbers=cells.astype(np.int64),
    )


def _restrict(groups: tuple[Group, ...], kept: Array) -> tuple[Group, ...]:
    return tuple(g._replace(members=_among(g.members, kept)) for g in groups)


def _among(members: Array, kept: Array) -> Array:
    """Return the positions in `kept` of the entries that are also in `members`."""
    return np.flatnonzero(np.isin(kept, members))
