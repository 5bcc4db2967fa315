"""Places in the plane for the nodes of a graph that has none, from their distances to four far-apart nodes."""

import numpy as np
import scipy.sparse as sp
from numba import uint64

from reduction.linalg.kernels.jit import kernel

# A coarse layer's short cuts make the distances ripple. Ten rounds of averaging took a third off a mesh's fill; forty
# took only 1% more.
_SMOOTHINGS = 12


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
