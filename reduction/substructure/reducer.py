"""Run a method on a network: cut it into tasks, take each to q blocks, and assemble the model."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import count
from numbers import Integral, Real
from typing import Any

import numpy as np

from reduction.basis import Columns
from reduction.errors import ReductionError
from reduction.linalg.tall import own_threads
from reduction.linalg.threads import map_threads, thread_count
from reduction.memory import require_memory
from reduction.model import ReducedModel
from reduction.network import Network
from reduction.substructure.interior import Cut
from reduction.substructure.partition import Partition, Partitioner, Region, Task, dissect
from reduction.substructure.piece import Piece, assemble
from reduction.topology import classify_inputs, connections, independent_groups, kept_nodes

_TYPICAL_Q = 3  # what a partition is chosen for, when the last q is not known

Iterations = Iterator[Callable[[], Piece]]


@dataclass(frozen=True)
class Method:
    """A method of reduction. After each block, `iterate(cut, nodes, pieces below)` yields a function that gives the
    `Piece` so far. It ends when its Krylov space runs out."""

    name: str
    iterate: Callable[[Cut, np.ndarray, list[Piece]], Iterations]
    partition: Callable[[Partitioner, Region], Partition] | None = None
    keeps_ports: bool = True  # as the model's first states
    grows: bool = True  # or else it has one block, at DC

    def reduce(self, network: Network, q: int, **options: Any) -> ReducedModel:
        """The model of q blocks, or of fewer where the Krylov space runs out. `_Reducer` has the options."""
        if isinstance(q, bool) or not isinstance(q, Integral) or q < 1:
            raise ReductionError(f"q is {q!r}. It counts the model's blocks, so give a whole number from 1 up.")
        q = int(q) if self.grows else 1
        return _Reducer(self, network, q, **options).model(q)

    def grow(self, network: Network, **options: Any) -> Iterator[ReducedModel]:
        """The models for q = 1, 2, 3, ..., each built on the work of the one before, which stays valid.

        It ends with a model that is `exact`, which repeats the one before if only this step showed nothing left.
        """
        reducer = _Reducer(self, network, None, **options)
        for q in count(1):
            yield (model := reducer.model(q))
            if model.exact or not self.grows:
                return

    def models(self, network: Network, q: int | None, **options: Any) -> Iterator[ReducedModel]:
        """The model of q blocks or, without q, ever larger ones. Nothing is done until the first is asked for."""
        yield from [self.reduce(network, q, **options)] if q else self.grow(network, **options)


@dataclass(eq=False)
class _Reducer:
    """The leaves' work carries over from one q to the next. What lies above them in a tree is small, and is redone."""

    method: Method
    network: Network
    last_q: int | None  # None while the model may grow further
    shift: float = 0.0  # the expansion point, in 1/s
    order: Any = None  # a fill-reducing permutation of the network's nodes, if the caller has one
    basis: bool = True  # without it the model cannot lift, and each part's memory is freed as soon as it is reduced
    explicit: bool = False  # hold V's columns themselves, which takes more memory and spares each lift its solves

    def __post_init__(self) -> None:
        network, shift, order = self.network, self.shift, self.order
        if not isinstance(network, Network):
            raise ReductionError(f"A {type(network).__name__} cannot be reduced. Give a Network(G, C, ports=...).")
        if not isinstance(shift, Real) or not 0 <= float(shift) < math.inf:
            raise ReductionError(f"The shift is {shift!r}. Give a real expansion point in 1/s, from 0 up.")
        if order is not None and not np.array_equal(np.sort(order), np.arange(network.size)):
            raise ReductionError(f"`order` must list each of the {network.size} nodes once.")
        self._q: int = 0
        self._started: dict[Task, tuple[Iterations, Callable[[], Piece]]] = {}
        self._plan(float(shift) * self.method.grows, None if order is None else np.argsort(order))

    def _plan(self, shift: float, position: np.ndarray | None) -> None:
        """Choose the nodes to keep, and the roots: the tasks that each give one piece of the model."""
        method, network, q = self.method, self.network, self.last_q or _TYPICAL_Q
        (port_nodes, load_columns), graph = classify_inputs(network.B), connections(network)
        groups, loads = independent_groups(network, load_columns, graph), len(load_columns)
        kept = kept_nodes(network, port_nodes, groups) if method.keeps_ports else np.empty(0, int)
        is_kept = np.bincount(kept, minlength=network.size) > 0
        columns = is_kept if method.keeps_ports else np.bincount(port_nodes, minlength=network.size)
        self._roots = [Task(group[~is_kept[group]], int(columns[group].sum()) + loads) for group in groups]
        self._owner = None if method.keeps_ports else kept
        if method.partition:
            regions = [dissect(graph, group, position) for group in groups]
            parts = [part for region in regions for part in method.partition(Partitioner(is_kept, loads, q), region)]
            self._roots, part_of = [task for _, task in parts], np.full(network.size, len(parts))
            for index, (nodes, _) in enumerate(parts):
                part_of[nodes] = index
            dissected = np.concatenate([kept[:0], *(region.nodes for region in regions)])
            position = np.zeros(network.size, int)
            position[dissected] = np.arange(len(dissected))
            if len(border := dissected[part_of[dissected] == len(parts)]):
                kept = np.r_[kept, border[~is_kept[border]]]
                self._owner = part_of[kept]
        self._kept, self._tasks = kept, [task for root in self._roots for task in root.walk()]
        stage, rank = np.full(network.size, np.iinfo(np.int32).max, np.int32), np.arange(network.size) + len(kept)
        rank[kept] = np.arange(len(kept))
        for task in self._tasks:
            stage[task.nodes] = task.height
        # Loads inside wait for the second block, unless DC must be exact or the first block would have no input.
        loads_first = shift > 0 or not method.grows or (network.Gamma is None and not len(port_nodes))
        self._cut = Cut(network, graph, load_columns, stage, rank, position, shift, loads_first, self.explicit)

    def model(self, q: int) -> ReducedModel:
        self._require_memory(q)
        pieces: dict[Task, Piece] = {}

        def reduce(task: Task) -> None:
            pieces[task] = self._reduce(task, q, [pieces.pop(child) for child in task.children])

        with own_threads(self.network.size):
            for height in sorted({task.height for task in self._tasks}):
                wave = sorted((t for t in self._tasks if t.height == height), key=lambda t: -len(t.nodes) * t.width)
                if self.method.partition and len(wave) > 1:
                    map_threads(reduce, wave)
                else:  # one at a time, with the threads inside it, holds less memory
                    for task in wave:
                        reduce(task)
        self._q, tops = q, [pieces[root] for root in self._roots]
        facts = {"method": self.method.name, "q": q, "shift": self._cut.shift}
        return assemble(self.network, tops, self._kept, self._owner, self.basis, **facts)

    def _reduce(self, task: Task, q: int, below: list[Piece]) -> Piece:
        done, ran_out = self._q if task in self._started else 1, False
        if task in self._started:
            iterations, model = self._started[task]
        else:
            model = next(iterations := self.method.iterate(self._cut, task.nodes, below))
        for _ in range(done, q):
            if (larger := next(iterations, None)) is None:
                ran_out = True
                break
            model = larger
        if self.last_q is None and not below:
            self._started[task] = iterations, model
        piece = model()
        is_whole = piece.states == len(task.nodes) + sum(child.states for child in below)
        if not self.basis:
            piece = replace(piece, branch=replace(piece.branch, expansion=Columns((), np.empty((0, 0))), children=()))
        return replace(piece, exact=all(child.exact for child in below) if is_whole else ran_out)

    def _require_memory(self, q: int) -> None:
        at_once = thread_count() if self.method.partition else 1
        held, passing = zip(*(self._entries(task, q) for task in self._tasks), (0.0, 0.0), strict=True)
        needed = sum(held) + sum(sorted(passing)[-at_once:])
        if self._q:
            needed -= sum(self._entries(task, self._q)[0] for task in self._tasks if not task.children)
        widest = max((task.width for task in self._tasks), default=0)
        require_memory(
            8 * needed,
            f"{self.method.name} with q={q}, on {self.network.size:,} nodes and blocks of {widest:,} columns,",
            "Use fewer ports or a smaller q" + ("." if self.method.partition else ", or turbomor-part."),
        )

    def _entries(self, task: Task, q: int) -> tuple[float, float]:
        """The numbers that a task holds to the end of the run, and those that it needs only while it works."""
        rows = len(task.nodes) + sum(min(q * child.width, child.eliminated) for child in task.children)
        if not self.method.keeps_ports:
            states, working = min(q * task.width, rows), 0.0
        else:
            states = min((q - 1) * task.width + len(self._cut.load_columns), rows)
            starts = self.network.C.indptr
            live = int(np.count_nonzero(starts[task.nodes + 1] - starts[task.nodes]))
            working = (4 * rows if task.children else live) * task.width + self.explicit * rows * (task.width + states)
        piece, basis = 2 * (task.width + states) ** 2, rows * (states or 1)
        if self.last_q is None and not task.children:
            return piece + basis + working, piece
        return (piece + basis, working + piece) if self.basis else (piece, basis + working + piece)
