"""Small networks, in each of which flows along links cancel the imbalances of the nodes."""

from __future__ import annotations

import numpy as np

from pvi_dolfinx.accuracy.spaces.elements import conjugate_gradients
from pvi_dolfinx.accuracy.spaces.simplices import Simplices, sums_by
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.layout import Layout

# The imbalance that the flows leave enters the bound by Friedrichs' inequality, with no factor h.
# So they may be wrong by this share of h, which is about the number of nodes to the power −1/d.
_TOLERANCE = 0.2
_LEAK = 1e-8  # This leak from each node keeps the iteration finite on a disconnected network.
_MOST_ITERATIONS = 200  # A polyhedron of a hundred simplices takes about 50.


class Networks:
    """Many networks at once. A node has one rank, but links and networks may span ranks.

    Args:
        simplices: The simplices.
        labels: The network of each node.
        networks: The layout of the networks.
        ends: For each link, the node that a positive flow leaves and the one that it enters. It is
            −1 if another rank has that node, or if the link leads out of the domain.
        links: The layout of the links.
    """

    def __init__(
        self, simplices: Simplices, labels: Array, networks: Layout, ends: Array, links: Layout
    ) -> None:
        self.labels = labels
        self._loops = simplices.loops
        self._networks = networks
        self._ends = ends
        self._links = links
        self._nodes = Layout(links.comm, len(labels), np.zeros(0))
        self._share = _TOLERANCE**2 * self._nodes.total ** (-2 / simplices.dim)
        degrees = np.bincount(ends.ravel() + 1, minlength=len(labels) + 1)[1:]
        self._scales = (degrees > 0) / np.maximum(degrees, 1)
        leads_out = self._differences(np.ones(len(labels))) != 0
        at_exits = np.bincount(ends[leads_out].ravel() + 1, minlength=len(labels) + 1)[1:]
        self.is_open = self.sums(at_exits) > 0

    def sums(self, values: Array) -> Array:
        """Return, for each node, the sum over its network."""
        sums = sums_by(self.labels, values, self._networks.size)
        return self._networks.combine(sums)[self.labels]

    def outflows(self, flows: Array) -> Array:
        """Return the net flow out of each node."""
        result = np.zeros(len(self.labels))
        self._loops.outflows(len(flows), self._ends, flows, result)
        return result

    def flows(self, imbalances: Array, shares: Array) -> Array:
        """Return the smallest flows whose `outflows` equal the imbalances.

        The total imbalance of a closed network stays in its nodes, in proportion to `shares`.
        """
        imbalances = imbalances - ~self.is_open * self.sums(imbalances) * shares / self.sums(shares)
        potentials = conjugate_gradients(
            self._loops,
            self._laplacian,
            self._scales,
            imbalances,
            self._nodes,
            enough=lambda ahead, gained: ahead <= self._share * gained,
            most=_MOST_ITERATIONS,
        )
        return self._differences(potentials)

    def _laplacian(self, potentials: Array) -> Array:
        flows, result = self._differences(potentials), _LEAK * potentials
        self._loops.outflows(len(flows), self._ends, flows, result)
        return result

    def _differences(self, potentials: Array) -> Array:
        flows = np.empty(len(self._ends))
        self._loops.differences(len(flows), self._ends, potentials, flows)
        return self._links.combine(flows)


def link_ends(count: int, links: Array, nodes: Array, signs: Array) -> Array:
    """Return the `ends` of `count` links. A node with a positive sign is its link's tail."""
    ends = np.full(2 * count, -1, dtype=np.int32)
    ends[2 * links + (signs < 0)] = nodes
    return ends.reshape(count, 2)


def absorbed(sinks: Array, all_sinks: Array, balance: Array) -> Array:
    """Return the force μ ≥ 0 that brings a negative balance to 0, in proportion to the sinks.

    Where there are only sinks it cancels each of them, and so nothing has to flow.

    Args:
        sinks: The negative parts of some imbalances, as positive numbers.
        all_sinks: Their sum.
        balance: The sum of the imbalances.
    """
    lacking = np.maximum(-balance, 0.0)
    return sinks * np.divide(lacking, all_sinks, out=np.zeros(lacking.shape), where=all_sinks > 0)
