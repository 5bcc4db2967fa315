"""A nested dissection, read off an elimination tree: how far to take it, and which separators to leave in the model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from reduction.linalg.ordering import adjacency, dissection_order
from reduction.linalg.supernodes import elimination_tree

_LARGEST_SIDE = 0.8  # of a region's nodes: a larger subtree is a separator's node with all below it
_LARGEST_SEPARATOR = 0.25  # of a region's nodes: a wider cut makes both sides dearer than the whole
_SMALLEST_REGION = 16  # nodes: fewer have no separator under that share

# Costs, in the time of one flop of a large matrix product.
_HALF_SOLVE = 600  # per node and column
_PER_STEP = 4e8  # slicing, factoring and calling, however small the part
_PER_DENSE_ENTRY = 300  # building and copying a piece
_PER_MODEL_ENTRY = 2e4  # a thousand time steps
_BORDER_GROWTH = 1.25  # the most that kept separators may multiply the order by
_BORDER_SAVING = 0.7  # and the share of the entries that they must at least come down to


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


@dataclass(frozen=True, eq=False)
class Task:
    """Nodes to eliminate: a leaf's, or a separator's after the tasks that it separates."""

    nodes: np.ndarray
    width: int  # at most this many states in each block
    children: tuple["Task", ...] = ()

    @property
    def height(self) -> int:
        return 1 + max(child.height for child in self.children) if self.children else 0

    @property
    def eliminated(self) -> int:
        return len(self.nodes) + sum(child.eliminated for child in self.children)

    def walk(self) -> list["Task"]:
        return [task for child in self.children for task in child.walk()] + [self]


# The parts that stay apart in the model. Each has its nodes, kept ones included, and the task that reduces it.
Partition = list[tuple[np.ndarray, Task]]


@dataclass(frozen=True, eq=False)
class Partitioner:
    """Cuts a region where that makes q blocks cheaper. Nodes that are in no part are the model's border."""

    is_kept: np.ndarray
    loads: int
    q: int

    def _width(self, region: Region) -> int:
        return region.neighbours + int(np.count_nonzero(self.is_kept[region.nodes])) + self.loads

    def _free(self, nodes: np.ndarray) -> np.ndarray:
        return nodes[~self.is_kept[nodes]]

    def _dense_cost(self, rows: int, width: int) -> float:
        return rows * width**2 * (8 * self.q - 7) + _PER_DENSE_ENTRY * (self.q * width) ** 2 + _PER_STEP

    def _leaf(self, region: Region) -> tuple[Task, float]:
        task = Task(self._free(region.nodes), self._width(region))
        solves = len(task.nodes) * task.width * 2 * self.q * _HALF_SOLVE
        return task, solves + self._dense_cost(len(task.nodes), task.width)

    def _cheapest_tree(self, region: Region) -> tuple[Task, float]:
        """The quickest way for TurboMOR to reduce a region to one piece, and its cost."""
        leaf, cost = self._leaf(region)
        if cost < 4 * _PER_STEP or region.split is None:
            return leaf, cost
        separator, sides = self._free(region.split[0]), region.split[1]
        rows = len(separator) + (self.q - 1) * sum(map(self._width, sides))
        joining = self._dense_cost(rows, leaf.width) + self.q * rows**2 * leaf.width
        if joining > cost:
            return leaf, cost
        children, costs = zip(*map(self._cheapest_tree, sides), strict=True)
        joining += sum(costs)
        return (Task(separator, leaf.width, children), joining) if joining < cost else (leaf, cost)

    def merging_separators(self, region: Region) -> Partition:
        """Keep a separator where it is narrow beside the ports, and reduce it away elsewhere."""
        if region.split is not None:
            sides = region.split[1]
            widths, width = np.array([self._width(side) for side in sides]), self._width(region)
            small = widths.sum() <= _BORDER_GROWTH * (width - region.neighbours)
            if small and (widths**2).sum() < _BORDER_SAVING * width**2:
                return [part for side in sides for part in self.merging_separators(side)]
        return [(region.nodes, self._cheapest_tree(region)[0])]

    def keeping_separators(self, region: Region) -> Partition:
        """Every separator stays in the model, so the cost counts simulating it too."""
        return self._cheapest_leaves(region)[0]

    def _cheapest_leaves(self, region: Region) -> tuple[Partition, float]:
        leaf, cost = self._leaf(region)
        cost += _PER_MODEL_ENTRY * (self.q * leaf.width) ** 2
        if cost > 3 * _PER_STEP and region.split is not None:
            (left, left_cost), (right, right_cost) = map(self._cheapest_leaves, region.split[1])
            if left_cost + right_cost < cost:
                return left + right, left_cost + right_cost
        return [(region.nodes, leaf)], cost
