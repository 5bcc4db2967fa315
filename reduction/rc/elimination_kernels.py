"""Compiled steps of node elimination, on a graph that changes as it goes.

An edge is a row of `links` (its two nodes, the next edge at each, the next edge in its hash bucket) and a row of
`values` (conductance, capacitance). A removed edge has both values zero. `heads` gives each node's first edge,
`totals` each node's summed values, and the last entry of `buckets` counts the edges.
"""

import numpy as np

from reduction.linalg.kernels.jit import inline, kernel
from reduction.rc.elements import ROUNDING_MARGIN

Index = int | np.int64

_NEXT, _CHAIN = 2, 4
_MOST_RESISTORS = 64  # at a node that is eliminated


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
def insert(
    links: np.ndarray,
    buckets: np.ndarray,
    heads: np.ndarray,
    values: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    amounts: np.ndarray,
    column: int,
) -> None:
    for k in range(len(a)):
        values[_edge(links, buckets, heads, np.int64(a[k]), np.int64(b[k])), column] += amounts[k]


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
def _gain(
    links: np.ndarray,
    buckets: np.ndarray,
    values: np.ndarray,
    star: np.ndarray,
    resistors: int,
    count: int,
    exact: bool,
) -> int:
    """Elements removed less elements added, or any negative number if more are added."""
    gain = resistors
    for j in range(count):
        gain += values[star[j, 1], 1] != 0
    for i in range(resistors):
        for j in range(i + 1, count):
            edge = _find(links, buckets, star[i, 0], star[j, 0])
            if j < resistors and (edge < 0 or values[edge, 0] == 0):
                gain -= 1
            charged = values[star[j, 1], 1] != 0 or (j < resistors and (exact or values[star[i, 1], 1] != 0))
            if charged and (edge < 0 or values[edge, 1] == 0):
                gain -= 1
            if gain < 0:
                return gain
    return gain


@kernel
def sweep(
    links: np.ndarray,
    buckets: np.ndarray,
    heads: np.ndarray,
    values: np.ndarray,
    totals: np.ndarray,
    limits: np.ndarray,
    eager: np.ndarray,
    waiting: np.ndarray,
    delays: np.ndarray,
    share: float,
    least_gain: int,
) -> int:
    """Eliminate each waiting node whose time constant is within share * limits[node, 0].

    Writes that time constant to `delays`, and sets the node's neighbours waiting. Returns the number of nodes
    eliminated, or -1 if the edge arrays must grow first.
    """
    star = np.empty((len(heads) + 1, 2), np.int64)
    eliminated = 0
    for node in range(len(heads)):
        if (
            not waiting[node]
            or limits[node, 0] <= 0
            or abs(totals[node, 1]) > share * limits[node, 0] * totals[node, 0]
        ):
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
            if _gain(links, buckets, values, star, resistors, count, exact) < needed:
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
