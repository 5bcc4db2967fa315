"""A nested dissection, read off the elimination tree of a fill-reducing order."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from reduction.linalg.ordering import adjacency, dissection_order
from reduction.linalg.supernodes import elimination_tree

_LARGEST_SIDE = 0.8  # of a region's nodes: a larger subtree is a separator's node with all below it
_LARGEST_SEPARATOR = 0.25  # of a region's nodes: a wider cut makes both sides dearer than the whole
_SMALLEST_REGION = 16  # nodes: fewer have no separator under that share


@dataclass(frozen=True, eq=False)
class _Tree:
    """An elimination tree, numbered in postorder, so that a subtree is the range that ends at its root."""

    nodes: np.ndarray
    parent: np.ndarray  # len(nodes) for a root
    size: np.ndarray
    graph: sp.csr_array  # in the same numbering


class Region:
    """Some whole subtrees. Only the separators above them join them to the other nodes."""

    def __init__(self, tree: _Tree, members: np.ndarray) -> None:
        self._tree, self._members = tree, members

    @cached_property
    def nodes(self) -> np.ndarray:
        """In a fill-reducing order."""
        return self._tree.nodes[self._members]

    @cached_property
    def neighbours(self) -> int:
        """How many separator nodes touch the region."""
        touched = np.zeros(len(self._tree.nodes), bool)
        touched[self._tree.graph[self._members].indices] = True
        touched[self._members] = False
        return int(np.count_nonzero(touched))

    @cached_property
    def split(self) -> tuple[np.ndarray, tuple["Region", "Region"]] | None:
        """A separator's nodes and the two sides, or None where there is no useful cut."""
        tree, count = self._tree, len(self._members)
        on_top = tree.size[self._members] > _LARGEST_SIDE * count
        if count < _SMALLEST_REGION or on_top.sum() > _LARGEST_SEPARATOR * count:
            return None
        rest, inside = self._members[~on_top], np.zeros(len(tree.nodes) + 1, bool)
        inside[rest] = True
        ends = np.flatnonzero(~inside[tree.parent[rest]])[:-1] + 1
        if not len(ends):
            return None
        middle = ends[abs(ends - len(rest) / 2).argmin()]
        return self.nodes[on_top], (Region(tree, rest[:middle]), Region(tree, rest[middle:]))


def dissect(graph: sp.csr_array, nodes: np.ndarray, position: np.ndarray | None) -> Region:
    """The region of all these nodes. `position` is each node's place in a fill-reducing order, if one is known."""
    nodes = nodes[dissection_order(graph[nodes][:, nodes]) if position is None else np.argsort(position[nodes])]
    graph = graph[nodes][:, nodes]
    parent, _, _, _, place, size, _ = elimination_tree(adjacency(graph), np.arange(len(nodes)))
    post = np.argsort(place)
    tree = _Tree(nodes[post], np.append(place, len(nodes))[parent[post]], size[post], graph[post][:, post])
    return Region(tree, np.arange(len(nodes)))
