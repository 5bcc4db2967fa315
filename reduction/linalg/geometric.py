"""Nested dissection by straight cuts, for a graph whose nodes have places in the plane.

Each region is cut along x, y or a diagonal, wherever the fewest nodes separate the most. On a square mesh a diagonal
cut is no longer than a straight one, and the diamonds that it leaves have less boundary for their area. Small regions
are ordered by minimum degree. Nodes that have no places get them from their distances to four far-apart nodes.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numba import int64, uint64
from numba.extending import intrinsic

from reduction.linalg.kernels.jit import inline, kernel
from reduction.linalg.threads import map_threads, thread_count

# A coarse layer's short cuts make the distances ripple. Ten rounds of averaging took a third off a mesh's fill; forty
# took only 1% more.
_SMOOTHINGS = 12
_DIRECTIONS, _BINS = 4, 64  # the cuts that are tried
_SMALLEST_SIDE = 0.15  # of a region, which bounds the depth of the cuts
_FIRST_CUT_POWER = 16  # sides of 45% and 55% must then save a sixth of the separator
_DEEPEST = 200  # more than log(2^32) / -log(1 - _SMALLEST_SIDE)
_LEAF = 64  # nodes: the bits of a word
_SHARED_SIZE = 8000  # nodes: a few milliseconds' work, which is worth a thread
_ORDERED = -1
_NODES, _HIGHEST, _LOWEST = range(3)  # the rows of a tally


class _Plane(NamedTuple):
    """A graph in the course of its dissection. A region is a range of `order`, and is named by the range's start."""

    indptr: np.ndarray
    indices: np.ndarray
    keys: np.ndarray  # (nodes, directions): how far each node lies along each
    bins: np.ndarray  # the same, in bins that span the node's region
    region: np.ndarray  # by node, or _ORDERED
    order: np.ndarray
    spare: np.ndarray


def connected_parts(graph: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The nodes, one connected part after another, and the bounds of the parts. Each ends at a node on its rim."""
    distance, nodes = _search(graph, np.arange(graph.shape[0]))
    return nodes, np.append(np.flatnonzero(distance[nodes] == 0), len(nodes))


def embed(graph: sp.csr_array, nodes: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """x and y for each node, given the `connected_parts`. On a square mesh, they run along its diagonals."""

    def distance_from_farthest(remoteness: np.ndarray) -> np.ndarray:
        ranked = remoteness[nodes].astype(np.int64) * len(nodes) + nodes
        return _search(graph, np.maximum.reduceat(ranked, bounds[:-1]) % len(nodes))[0]

    west = _search(graph, nodes[bounds[1:] - 1])[0]
    east = distance_from_farthest(west)
    south = distance_from_farthest(2 * np.minimum(west, east) + west + east)
    north = distance_from_farthest(south)
    neighbours = sp.csr_array((np.ones(graph.nnz, np.float32), graph.indices, graph.indptr), graph.shape)
    share = 1 / (np.diff(graph.indptr) + 1).astype(np.float32)

    def smoothed(axis: np.ndarray) -> np.ndarray:
        axis = axis.astype(np.float32)
        for _ in range(_SMOOTHINGS):
            axis = share * (axis + neighbours @ axis)
        return axis

    return np.array([smoothed(west - east), smoothed(south - north)])


def _search(graph: sp.csr_array, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distance, queue = np.full(graph.shape[0], -1, np.int32), np.empty(graph.shape[0], np.uint32)
    _breadth_first(graph.indptr.view(np.uint32), graph.indices.view(np.uint32), seeds.astype(np.int64), distance, queue)
    return distance, queue


@kernel
def _breadth_first(
    indptr: np.ndarray, indices: np.ndarray, seeds: np.ndarray, distance: np.ndarray, queue: np.ndarray
) -> None:
    """Search from each seed that an earlier one has not reached. `distance` enters as -1."""
    done = found = 0
    for seed in seeds:
        if distance[seed] < 0:
            distance[seed], queue[found], found = 0, seed, found + 1
        while done < found:
            v, done = queue[done], done + 1
            for entry in range(indptr[v], indptr[uint64(v + 1)]):
                if distance[indices[entry]] < 0:
                    distance[indices[entry]], queue[found], found = distance[v] + 1, indices[entry], found + 1


def geometric_order(
    graph: sp.csr_array, places: np.ndarray, nodes: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, float]:
    """A fill-reducing order, and the sum of its separators' squared sizes.

    `places` is (2, nodes). `nodes` and `bounds` are the graph's `connected_parts`.
    """
    size, (x, y) = graph.shape[0], places - places.min(axis=1, keepdims=True)
    keys = np.empty((size, _DIRECTIONS), np.float32)
    keys[:, 0], keys[:, 1], keys[:, 2], keys[:, 3] = x, y, x + y, x - y
    region = np.empty(size, np.int32)
    region[nodes] = np.repeat(bounds[:-1], np.diff(bounds))
    order = np.argsort(region, kind="stable").astype(np.uint32)  # by number, which keeps neighbours close in memory
    edges = graph.indptr.view(np.uint32), graph.indices.view(np.uint32)
    plane = _Plane(*edges, keys, np.empty(keys.shape, np.uint8), region, order, np.empty(size, np.uint32))

    def dissect(regions: np.ndarray, cuts: int) -> tuple[np.ndarray, float]:
        pending = np.r_[regions, np.zeros((_DEEPEST, 2), np.int64)]
        scratch = np.empty((3, _DIRECTIONS, _BINS), np.int32), np.empty((3, _LEAF), np.uint64)
        left, squares = _dissect(plane, pending, len(regions), cuts, *scratch)
        return pending[:left], squares

    # Large regions are cut one at a time, until there are enough to share. The outcome is the same on any threads.
    regions, squares, shares = np.c_[bounds[:-1], bounds[1:]], 0.0, 4 * thread_count()
    while (large := np.diff(regions)[:, 0] > max(size / shares, _SHARED_SIZE)).any():
        halves, costs = zip(*map_threads(lambda one: dissect(one[None], 1), regions[large]), strict=True)
        regions, squares = np.vstack([regions[~large], *halves]), squares + sum(costs)
    regions = regions[np.argsort(-np.diff(regions)[:, 0])]
    count = min(4 * shares, 1 + size // _SHARED_SIZE)
    hands = [regions[k::count] for k in range(count)]
    return order, squares + sum(cost for _, cost in map_threads(lambda hand: dissect(hand, size), hands))


@kernel
def _dissect(
    plane: _Plane, pending: np.ndarray, count: int, cuts: int, tally: np.ndarray, words: np.ndarray
) -> tuple[int, float]:
    """Work on the stack of regions pending[:count] until it is empty, or this many cuts are made.

    Returns the regions left on it, and the sum of the separators' squared sizes.
    """
    squares = 0.0
    while count and cuts:
        count -= 1
        first, end = pending[count, 0], pending[count, 1]
        if end - first <= _LEAF:
            _minimum_degree(plane, first, end, words)
            continue
        _tally_cuts(plane, first, end, tally)
        direction, last_bin, side = _best_cut(tally, end - first, end - first > 0.6 * len(plane.order))
        if direction < 0:  # the nodes lie on one spot, or nearly all touch the other side
            squares += float(end - first) ** 2
            continue
        middle, separator = _cut(plane, first, end, direction, last_bin, side)
        pending[count, 1], pending[count + 1, 0], pending[count + 1, 1] = middle, middle, separator
        count, cuts, squares = count + 2, cuts - 1, squares + float(end - separator) ** 2
    return count, squares


@inline
def _tally_cuts(plane: _Plane, first: int, end: int, tally: np.ndarray) -> None:
    """For each direction and bin, count the nodes that lie there, those that reach up to there with themselves and
    their neighbours, and those that reach down to there."""
    indptr, indices, keys, bins, region, order, _ = plane
    for d in range(_DIRECTIONS):
        low = high = keys[order[first], d]
        for k in range(uint64(first), uint64(end)):
            low, high = min(low, keys[order[k], d]), max(high, keys[order[k], d])
        scale = (_BINS - 0.5) / (high - low) if high > low else 0.0
        for k in range(uint64(first), uint64(end)):
            bins[order[k], d] = int((keys[order[k], d] - low) * scale)
        for b in range(_BINS):
            tally[_NODES, d, b] = tally[_HIGHEST, d, b] = tally[_LOWEST, d, b] = 0
    for k in range(uint64(first), uint64(end)):
        v = order[k]
        lowest = highest = own = bins[v, 0], bins[v, 1], bins[v, 2], bins[v, 3]
        for entry in range(indptr[v], indptr[uint64(v + 1)]):
            u = indices[entry] if region[indices[entry]] == first else v
            p, q, r, s = bins[u, 0], bins[u, 1], bins[u, 2], bins[u, 3]
            lowest = min(lowest[0], p), min(lowest[1], q), min(lowest[2], r), min(lowest[3], s)
            highest = max(highest[0], p), max(highest[1], q), max(highest[2], r), max(highest[3], s)
        for d in range(_DIRECTIONS):
            tally[_NODES, d, own[d]] += 1
            tally[_HIGHEST, d, highest[d]] += 1
            tally[_LOWEST, d, lowest[d]] += 1


@inline
def _best_cut(tally: np.ndarray, size: int, is_first: bool) -> tuple[int, int, bool]:
    """The direction, the last bin below the cut, and whether the separator lies above it: the fewest nodes in the
    separator for each pair that it separates. The first cut decides the threads' shares, so balance counts for more."""
    best, least = (-1, 0, False), np.inf
    for d in range(_DIRECTIONS):
        below = clear_below = reaching_down = 0
        for b in range(_BINS - 1):
            below += tally[_NODES, d, b]
            clear_below += tally[_HIGHEST, d, b]
            reaching_down += tally[_LOWEST, d, b]
            for one, other, above in ((clear_below, size - below, False), (below, size - reaching_down, True)):
                pairs = float(one * other)
                if is_first:
                    pairs *= (4 * pairs / max(one + other, 1) ** 2) ** _FIRST_CUT_POWER
                if min(one, other) > _SMALLEST_SIDE * (one + other) and size - one - other + 0.1 < least * pairs:
                    best, least = (d, b, above), (size - one - other + 0.1) / pairs
    return best


@inline
def _cut(plane: _Plane, first: int, end: int, direction: int, last_bin: int, above: bool) -> tuple[int, int]:
    """Reorder a region as one side, the other, and the separator. Returns where the last two begin."""
    indptr, indices, _, bins, region, order, spare = plane
    middle, other, separator = first, first, end
    for k in range(uint64(first), uint64(end)):
        v, touches = order[k], False
        if (bins[v, direction] > last_bin) != above:
            order[middle], middle = v, middle + 1
            continue
        for entry in range(indptr[v], indptr[uint64(v + 1)]):
            touches |= region[indices[entry]] == first and (bins[indices[entry], direction] > last_bin) != above
        if touches:
            spare[separator - 1], separator = v, separator - 1
        else:
            spare[other], other = v, other + 1
    for k in range(middle, end):
        order[k] = spare[k - middle + first if k < separator else k]
        region[order[k]] = middle if k < separator else _ORDERED
    return middle, separator


@inline
def _minimum_degree(plane: _Plane, first: int, end: int, words: np.ndarray) -> None:
    """Order a leaf. A node's neighbours are two words of bits: those in the leaf, and those in the separators."""
    indptr, indices, _, bins, region, order, spare = plane
    inside, outside, border, size, one = words[0], words[1], words[2], end - first, uint64(1)
    for i in range(size):
        spare[first + i], bins[order[first + i], 0] = order[first + i], i
    for bit in range(_LEAF):
        border[bit] = 0
    for i in range(size):
        inside[i], outside[i] = one << uint64(i), 0
        for entry in range(indptr[order[first + i]], indptr[order[first + i] + 1]):
            u = indices[entry]
            if region[u] == first:
                inside[i] |= one << uint64(bins[u, 0])
                continue
            bit = u * 0x9E3779B1 >> 20 & _LEAF - 1  # a hash table. Once it is full, nodes share bits
            for _probe in range(_LEAF):
                if not border[bit] or border[bit] == u + 1:
                    break
                bit = bit + 1 & _LEAF - 1
            border[bit], outside[i] = u + 1, outside[i] | one << uint64(bit)
    left = ~uint64(0) >> uint64(_LEAF - size)
    for k in range(first, end):
        pivot, least, rest = 0, 3 * _LEAF, left
        while rest:
            i, rest = _bit_count(~rest & rest - one), rest & rest - one
            degree = _bit_count(inside[i] & left) + _bit_count(outside[i])
            pivot, least = (i, degree) if degree < least else (pivot, least)
        order[k], left = spare[first + pivot], left & ~(one << uint64(pivot))
        rest = inside[pivot] & left
        while rest:
            i, rest = _bit_count(~rest & rest - one), rest & rest - one
            inside[i], outside[i] = inside[i] | inside[pivot], outside[i] | outside[pivot]


@intrinsic
def _bit_count(_: Any, word: Any) -> Any:
    return int64(word), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])
