"""Eliminate the quick nodes of an RC network, where that adds no elements.

Node k is replaced by the mean of its neighbours, v_k = sum_j w_j v_j with w_j = g_kj / sum_j g_kj. Then

    g_ij += g_ki w_j        c_ij += w_i c_kj + w_j c_ki - w_i w_j sum_m c_km.

That is a congruence, so it keeps passivity, DC and the first moment, and it carries each coupling capacitor to the
nodes that remain. For the quickest nodes the negative term is left out, which saves an element, can only make C more
positive, and changes no net's total capacitance. The quickest nodes go first, as in Sheehan's TICER (ICCAD 1999).
"""

from typing import NamedTuple

import numpy as np

from reduction.linalg.kernels.jit import inline, kernel
from reduction.rc.elements import ROUNDING_MARGIN, Branches, RCNetwork

Index = int | np.int64

_NEXT, _CHAIN = 2, 4  # columns of `links`
_MOST_RESISTORS = 64  # at a node that is eliminated, since the work goes as their square
_SHARES = 2.0 ** np.arange(-14, 0)  # of the limit; a slow rise thins a uniform wire evenly


class _Graph(NamedTuple):
    """Changes as nodes go."""

    links: np.ndarray  # by edge: its two nodes, the next edge at each, and the next edge in its hash bucket
    values: np.ndarray  # by edge: conductance and capacitance, both zero once it is removed
    buckets: np.ndarray  # the first edge in each; the last entry counts the edges
    heads: np.ndarray  # each node's first edge
    totals: np.ndarray  # each node's summed values
    waiting: np.ndarray  # nodes whose edges changed since they were last looked at
    delays: np.ndarray  # the time constant of each node that went, else -1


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
    size, edges = network.size, 2 * len(network) + 16
    buckets, heads = np.r_[np.full(4 * size + 1, -1), 0].astype(np.int32), np.full(size, -1, np.int32)
    totals, waiting, delays = np.zeros((size, 2)), np.ones(size, bool), np.full(size, -1.0)
    graph = _Graph(np.empty((edges, 5), np.int32), np.zeros((edges, 2)), buckets, heads, totals, waiting, delays)
    for column, kind in enumerate((network.resistors, network.capacitors)):
        _insert(graph, kind.a.astype(np.int64), kind.b.astype(np.int64), kind.value, column)
        totals[:, column] = kind.at_nodes(size, kind.value)

    def sweep(share: float, least_gain: int) -> int:
        nonlocal graph
        while (eliminated := _sweep(graph, limits, eager, share, least_gain)) < 0:
            graph = graph._replace(links=np.r_[graph.links, graph.links], values=np.r_[graph.values, 0 * graph.values])
        return eliminated

    for share in _SHARES:
        sweep(share, least_gain=1)
    # Turning a star into a mesh of as many elements can block better moves, so it comes last.
    for least_gain in (1, 0):
        waiting[:] = delays < 0
        while sweep(1.0, least_gain):
            pass
    a, b = graph.links.T[:2]
    resistors, capacitors = (Branches(a, b, column).take(column != 0) for column in graph.values.T)
    return RCNetwork(size, resistors, capacitors, network.ports), delays


@inline
def _find(links: np.ndarray, buckets: np.ndarray, a: Index, b: Index) -> int:
    low, high = min(a, b), max(a, b)
    edge = buckets[(low + 3 * high) % (len(buckets) - 1)]
    while edge >= 0 and (links[edge, 0] != low or links[edge, 1] != high):
        edge = links[edge, _CHAIN]
    return edge


@inline
def _edge(links: np.ndarray, buckets: np.ndarray, heads: np.ndarray, a: Index, b: Index) -> int:
    """The edge between two nodes, made if there is none."""
    edge = _find(links, buckets, a, b)
    if edge < 0:
        low, high = min(a, b), max(a, b)
        bucket = (low + 3 * high) % (len(buckets) - 1)  # near for near nodes, which keeps the cache warm
        edge = buckets[-1]
        buckets[-1] += 1
        links[edge, 0], links[edge, 1] = low, high
        links[edge, _NEXT], links[edge, _NEXT + 1], links[edge, _CHAIN] = heads[low], heads[high], buckets[bucket]
        heads[low] = heads[high] = buckets[bucket] = edge
    return edge


@kernel
def _insert(graph: _Graph, a: np.ndarray, b: np.ndarray, amounts: np.ndarray, column: int) -> None:
    for k in range(len(a)):
        graph.values[_edge(graph.links, graph.buckets, graph.heads, a[k], b[k]), column] += amounts[k]


@inline
def _gather(links: np.ndarray, values: np.ndarray, edge: Index, node: int, star: np.ndarray) -> tuple[int, int]:
    """Fill `star` with (neighbour, edge) rows, resistors first. Returns the counts of resistors and of rows."""
    resistors = count = 0
    while edge >= 0:
        side = 0 if links[edge, 0] == node else 1
        if values[edge, 0] != 0 or values[edge, 1] != 0:
            row = count
            if values[edge, 0] != 0:
                star[count, 0], star[count, 1] = star[resistors, 0], star[resistors, 1]
                row = resistors
                resistors += 1
            star[row, 0], star[row, 1] = links[edge, 1 - side], edge
            count += 1
        edge = links[edge, _NEXT + side]
    return resistors, count


@inline
def _gain(graph: _Graph, star: np.ndarray, resistors: int, count: int, exact: bool) -> int:
    """Elements removed less elements added, or any negative number if more are added."""
    gain, values = resistors, graph.values
    for j in range(count):
        gain += values[star[j, 1], 1] != 0
    for i in range(resistors):
        for j in range(i + 1, count):
            edge = _find(graph.links, graph.buckets, star[i, 0], star[j, 0])
            if j < resistors and (edge < 0 or values[edge, 0] == 0):
                gain -= 1
            charged = values[star[j, 1], 1] != 0 or (j < resistors and (exact or values[star[i, 1], 1] != 0))
            if charged and (edge < 0 or values[edge, 1] == 0):
                gain -= 1
            if gain < 0:
                return gain
    return gain


@kernel
def _sweep(graph: _Graph, limits: np.ndarray, eager: np.ndarray, share: float, least_gain: int) -> int:
    """Eliminate each waiting node whose time constant is within share * limits[node, 0].

    Writes that time constant to `delays`, and sets the node's neighbours waiting. Returns the number of nodes
    eliminated, or -1 if the edge arrays must grow first.
    """
    links, values, buckets, heads, totals, waiting, delays = graph
    star = np.empty((len(heads) + 1, 2), np.int64)
    eliminated = 0
    for node in range(len(heads)):
        limit = share * limits[node, 0]
        if not waiting[node] or limit <= 0 or abs(totals[node, 1]) > limit * totals[node, 0]:
            continue
        resistors, count = _gather(links, values, np.int64(heads[node]), node, star)
        waiting[node] = False
        if resistors == 0 or resistors > _MOST_RESISTORS:
            continue
        conductance = capacitance = 0.0
        for j in range(count):
            conductance += values[star[j, 1], 0]
            capacitance += values[star[j, 1], 1]
        delay = abs(capacitance) / conductance
        exact = delay > limits[node, 1] or capacitance < 0
        if not (eager[node] and resistors <= 2):
            needed = least_gain if resistors > 2 else 0
            if _gain(graph, star, resistors, count, exact) < needed:
                continue
        if buckets[-1] + resistors * count > len(links):
            waiting[node] = True
            return -1
        for i in range(resistors):
            a, weight_a = star[i, 0], values[star[i, 1], 0] / conductance
            for j in range(i + 1, count):
                b, weight_b = star[j, 0], values[star[j, 1], 0] / conductance
                edge = _edge(links, buckets, heads, a, b)
                g = weight_a * values[star[j, 1], 0]
                c = weight_a * values[star[j, 1], 1] + weight_b * values[star[i, 1], 1]
                if exact or c != 0 or values[edge, 1] != 0:  # where a capacitor stands anyway, the term is free
                    c -= capacitance * weight_a * weight_b * (1 - ROUNDING_MARGIN)
                values[edge, 0] += g
                values[edge, 1] += c
                for end in (a, b):
                    totals[end, 0] += g
                    totals[end, 1] += c
        for j in range(count):
            waiting[star[j, 0]] = True
            for column in range(2):
                totals[star[j, 0], column] -= values[star[j, 1], column]
                values[star[j, 1], column] = 0.0
        delays[node] = delay
        eliminated += 1
    return eliminated
