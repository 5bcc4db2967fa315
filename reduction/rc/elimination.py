"""Eliminate the quick nodes of an RC network, where that adds no elements.

Node k is replaced by the mean of its neighbours, v_k = sum_j w_j v_j with w_j = g_kj / sum_j g_kj. Then

    g_ij += g_ki w_j        c_ij += w_i c_kj + w_j c_ki - w_i w_j sum_m c_km.

That is a congruence, so it keeps passivity, DC and the first moment, and it carries each coupling capacitor to the
nodes that remain. For the quickest nodes the negative term is left out, which saves an element, can only make C more
positive, and changes no net's total capacitance. The quickest nodes go first, as in Sheehan's TICER (ICCAD 1999).
"""

import numpy as np

from reduction.rc.elements import Branches, RCNetwork
from reduction.rc.elimination_kernels import insert, sweep

_SHARES = 2.0 ** np.arange(-14, 0)  # of the limit; a slow rise thins a uniform wire evenly


def eliminate(
    network: RCNetwork, slowest: np.ndarray, lumped: np.ndarray, eager: np.ndarray
) -> tuple[RCNetwork, np.ndarray]:
    """Return the thinned network, and the time constant of each node as it went (-1 for those that stay).

    A node may go if its time constant is within `slowest`, and loses the negative term if within `lumped`. Where
    `eager`, a node along a wire goes even if its coupling capacitors multiply: they merge again as the
    neighbouring wires are thinned. All three are given by node. Conductances must be positive.
    """
    limits = np.column_stack([slowest, lumped])
    limits[network.ports] = limits[0] = 0
    graph = _Graph(network)
    for share in _SHARES:
        graph.sweep(limits, eager, share, least_gain=1)
    # Turning a star into a mesh of as many elements can block better moves, so it comes last.
    for least_gain in (1, 0):
        graph.waiting[:] = graph.delays < 0
        while graph.sweep(limits, eager, 1.0, least_gain):
            pass
    return RCNetwork(network.size, graph.branches(0), graph.branches(1), network.ports), graph.delays


class _Graph:
    def __init__(self, network: RCNetwork) -> None:
        size, kinds = network.size, (network.resistors, network.capacitors)
        self.links = np.empty((2 * len(network) + 16, 5), np.int32)
        self.values = np.zeros((len(self.links), 2))
        self.buckets = np.r_[np.full(4 * size + 1, -1), 0].astype(np.int32)
        self.heads = np.full(size, -1, np.int32)
        self.totals = np.column_stack([kind.at_nodes(size, kind.value) for kind in kinds]).astype(float)
        self.waiting = np.ones(size, bool)
        self.delays = np.full(size, -1.0)
        for column, kind in enumerate(kinds):
            a, b = kind.a.astype(np.int32), kind.b.astype(np.int32)
            insert(self.links, self.buckets, self.heads, self.values, a, b, kind.value, column)

    def sweep(self, limits: np.ndarray, eager: np.ndarray, share: float, least_gain: int) -> int:
        while True:
            graph = (self.links, self.buckets, self.heads, self.values, self.totals)
            eliminated = sweep(*graph, limits, eager, self.waiting, self.delays, share, least_gain)
            if eliminated >= 0:
                return eliminated
            self.links = np.concatenate([self.links, self.links])
            self.values = np.concatenate([self.values, np.zeros_like(self.values)])

    def branches(self, column: int) -> Branches:
        edges = np.flatnonzero(self.values[: self.buckets[-1], column])
        return Branches(self.links[edges, 0], self.links[edges, 1], self.values[edges, column])
