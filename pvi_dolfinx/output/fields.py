"""The fields that go into files, sampled at vertices or by cell."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.analysis.answers import cell_fluxes
from pvi_dolfinx.arrays import Array
from pvi_dolfinx.mesh.points import Points, cone_pieces, host_quadrature, host_rule
from pvi_dolfinx.methods.base import GradientDiscretisation, rows
from pvi_dolfinx.scheme.step import Step

Data = dict[str, Array]


class Fields:
    """A method with its unknowns at the vertices gives point data; any other, means over cells.

    The flux is always cell data. Construction and sampling are collective.
    """

    def __init__(self, D: GradientDiscretisation) -> None:
        self.D, mesh = D, D.mesh
        corners = mesh.nodes.shape[1]
        layout = D.space.dofmap.dof_layout
        self.nodal = layout.num_dofs == corners and len(layout.entity_dofs(0, 0)) == 1
        midpoints = list(host_quadrature(mesh, host_rule(mesh, 1)))
        self._to_hosts = _clean(sp.vstack([D.function(p) for p, _ in midpoints], format="csr"))
        self._volumes = np.concatenate([w.ravel() for _, w in midpoints])

    def on_hosts(self, step: Step) -> tuple[Data, Data]:
        """Point and cell data of the DOLFINx mesh; point data are over the unknowns."""
        fluxes, values = _fluxes(step)[self.D.mesh.parents], _scalars(step)
        if self.nodal:
            return values, {"flux": fluxes}
        return {}, {name: self._to_hosts @ v for name, v in values.items()} | {"flux": fluxes}

    def on_cells(self, step: Step) -> tuple[Data, Data]:
        """Point and cell data of the polytopal mesh."""
        values = {name: self._to_polytopes @ v for name, v in _scalars(step).items()}
        fluxes = {"flux": _fluxes(step)}
        return (values, fluxes) if self.nodal else ({}, values | fluxes)

    @cached_property
    def _to_polytopes(self) -> sp.csr_array:
        mesh = self.D.mesh
        if not self.nodal:
            sums = rows(mesh.parents[:, None], self._volumes, len(mesh.polytopes.cells)).T
            return _clean((sums @ self._to_hosts).tocsr())
        cones = np.arange(len(mesh.polytopes.cells.values))
        bases, hosts = mesh.part.bases(cones), np.zeros(len(mesh.polytopes.vertices) + 1, np.int32)
        hosts[bases] = cone_pieces(mesh, cones)[2][:, None]
        return _clean(self.D.value(Points(mesh, mesh.polytopes.vertices, hosts[:-1])))


def _scalars(step: Step) -> Data:
    obstacles = [name for name in ("obstacle", "upper_obstacle") if name in step.problem.fields]
    names = ["u", *obstacles, *(("gap", "multiplier", "contact") if obstacles else ())]
    return {name: step.nodal(name) for name in names}


def _fluxes(step: Step) -> Array:
    return np.pad(cell_fluxes(step), ((0, 0), (0, 3 - step.method.mesh.dim)))


def _clean(means: sp.csr_array) -> sp.csr_array:
    """Rows that sum to 1, without the round-off entries that would spread a NaN or blur a 0."""
    sizes = np.diff(means.indptr)
    means.data[abs(means.data) < 1e-7 * np.repeat(means.sum(axis=1), sizes)] = 0
    means.data /= np.repeat(means.sum(axis=1), sizes)
    means.eliminate_zeros()
    return means
