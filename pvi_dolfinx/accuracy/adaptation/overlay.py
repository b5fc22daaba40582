"""The reconstructions of a method, evaluated at points of another mesh. Collective."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.points import Points, host_corners, locate
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import collective, offsets
from pvi_dolfinx.support.routing import Routing

_NUDGE = 1e-4  # A point moves this far towards its host's centre, to stay on its side of a crack.
_TOUCHING = 1e-9  # how far a reference coordinate may be out of range, by round-off
_NEAREST = 6  # This many nearest hosts are tried for a host's centre, before a full search.


class Overlay:
    """Points of another mesh, located in the mesh of `D` on whichever ranks hold them.

    Most points lie in the host that holds the centre of their own host, which is quick to find.
    """

    def __init__(self, D: GradientDiscretisation, points: Points) -> None:
        mesh, comm = D.mesh, D.mesh.comm
        middles = _middles(points.mesh)[points.hosts]
        sought = points.x + _NUDGE * (middles - points.x)
        self._routing = Routing.to_boxes(comm, sought, mesh.polytopes.vertices)
        global_hosts = offsets(comm, len(points.mesh.parents))[comm.rank] + points.hosts
        x, middles, global_hosts = map(self._routing.send, (points.x, middles, global_hosts))
        _, firsts, owners = np.unique(global_hosts, return_index=True, return_inverse=True)
        with collective(comm):
            lots, self._rows = _found(mesh, x, middles[firsts], owners)
            self._values = sp.vstack([*map(D.value, lots)])
            self._functions = sp.vstack([*map(D.function, lots)])

    def value(self, u: Array) -> Array:
        """Return the best pointwise value of u."""
        return self._routing.mean(self._rows, self._values @ u)

    def function(self, u: Array) -> Array:
        """Return Π_D u."""
        return self._routing.mean(self._rows, self._functions @ u)


def _found(mesh: Mesh, x: Array, middles: Array, owners: Array) -> tuple[list[Points], Array]:
    """Return the points found by the quick and by the full search, and their rows in `x`."""
    from scipy.spatial import KDTree

    homes = np.full(len(middles), -1, dtype=np.int32)
    tree = KDTree(_middles(mesh), balanced_tree=False)
    for k in range(1, 1 + min(_NEAREST, len(mesh.parents))):
        left = np.flatnonzero(homes < 0)
        tried = tree.query(middles[left], [k])[1].ravel().astype(np.int32)
        homes[left] = np.where(_placed(Points(mesh, middles[left], tried))[1], tried, -1)
    near = np.flatnonzero(homes[owners] >= 0)
    at_home, inside = _placed(Points(mesh, x[near], homes[owners[near]]))
    others = np.delete(np.arange(len(x)), near[inside])
    elsewhere, index = locate(mesh, x[others] + _NUDGE * (middles[owners[others]] - x[others]))
    elsewhere = replace(elsewhere, x=x[others[index]])
    return [at_home[inside], elsewhere], np.concatenate([near[inside], others[index]])


def _placed(points: Points) -> tuple[Points, Array]:
    """Return the points with their reference coordinates, and which of them lie in their hosts."""
    with np.errstate(all="ignore"):
        X = points.pull_back()
    simplex = points.mesh.nodes.shape[1] == points.mesh.dim + 1
    far = X.sum(axis=1) if simplex else X.max(axis=1)
    return replace(points, reference=X), (X.min(axis=1) > -_TOUCHING) & (far < 1 + _TOUCHING)


def _middles(mesh: Mesh) -> Array:
    return host_corners(mesh, np.arange(len(mesh.parents))).mean(axis=1)
