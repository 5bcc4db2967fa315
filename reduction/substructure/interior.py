"""The equations of the nodes that one step eliminates, in the paper's partition: 1 is the boundary, 2 the interior."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from reduction.basis import Branch, Expansion
from reduction.errors import NotPositiveDefinite
from reduction.linalg.arrow import Arrow, ArrowFactor
from reduction.linalg.cholesky import cholesky
from reduction.linalg.ordering import dissection_order
from reduction.linalg.solver import SymmetricSolver
from reduction.linalg.tall import dense, spans
from reduction.network import Network
from reduction.substructure.piece import Piece

_STRIP_ENTRIES = 4_000_000  # of a block of right-hand sides that is solved and then thrown away
_STRIP_COLUMNS = 64  # a whole number of the solver's own strips for each thread


@dataclass(frozen=True, eq=False)
class Cut:
    """A network with the order of its elimination."""

    network: Network
    graph: sp.csr_array
    load_columns: np.ndarray
    stage: np.ndarray  # a node is eliminated before those of a higher stage; kept nodes have the highest
    rank: np.ndarray  # a boundary lists its nodes by this
    position: np.ndarray | None  # each node's place in a fill-reducing order, if one is known
    shift: float
    loads_first: bool  # whether the DC response to the loads is in the first block
    explicit: bool  # whether to hold V's columns, in every row

    def order_of(self, nodes: np.ndarray) -> np.ndarray | None:
        """A fill-reducing permutation of these nodes, if one is known."""
        return None if self.position is None else np.argsort(self.position[nodes])

    def boundary(self, nodes: np.ndarray, inherited: list[np.ndarray]) -> np.ndarray:
        """The nodes of later stages that touch these, or the pieces below them."""
        touched = np.concatenate([self.graph[nodes].indices, *inherited])
        later = np.unique(touched[self.stage[touched] > self.stage[nodes].max(initial=-1)])
        return later[np.argsort(self.rank[later])]

    def loads(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inputs that enter at these nodes, and their rows of B."""
        if not len(self.load_columns):
            return self.load_columns, np.empty((len(nodes), 0))
        columns, B = entering(self.network.B[nodes])
        return columns, dense(B)


def entering(B: Any) -> tuple[np.ndarray, Any]:
    """Which columns of B are not zero, and those columns."""
    columns = np.unique(B.indices) if sp.issparse(B) else np.flatnonzero(B.any(axis=0))
    return columns, B if len(columns) == B.shape[1] else B[:, columns]


@dataclass(eq=False)
class Interior(ABC):
    """Most nodes of a grid have no capacitor, so C21 and C22 hold only the rows that do: the `live` ones."""

    boundary: np.ndarray
    nodes: np.ndarray
    columns: np.ndarray
    shift: float
    G21: Any
    G22: Any
    live: Any
    C21: Any
    C22: Any
    B2: np.ndarray
    corner: tuple[np.ndarray, ...]  # what G11, C11 and B1 already hold from the pieces below
    children: list[Piece]

    @property
    def size(self) -> int:
        return len(self.B2)

    @abstractmethod
    def factor(self, shift: float) -> SymmetricSolver:
        """Of G22 + shift C22."""

    def strips(self, columns: int) -> list[slice]:
        """Ranges of columns that are narrow enough to solve for at once."""
        return list(spans(0, columns, _STRIP_COLUMNS * max(1, _STRIP_ENTRIES // (_STRIP_COLUMNS * self.size + 1))))

    def branch(self, states: int, expansion: Expansion) -> Branch:
        return Branch(self.boundary, self.nodes, states, expansion, tuple(child.branch for child in self.children))


class Leaf(Interior):
    """Nodes of the network itself."""

    def __init__(self, cut: Cut, nodes: np.ndarray) -> None:
        boundary = cut.boundary(nodes, [])
        G, C = cut.network.G[nodes], cut.network.C[nodes]
        live = slice(None) if cut.explicit else np.flatnonzero(np.diff(C.indptr))
        columns, B2 = cut.loads(nodes)
        G21, C21, C22 = G[:, boundary].tocsc(), C[live][:, boundary].tocsc(), C[live][:, nodes[live]]
        corner = tuple(np.broadcast_to(0.0, (len(boundary), len(each))) for each in (boundary, boundary, columns))
        super().__init__(boundary, nodes, columns, cut.shift, G21, G[:, nodes], live, C21, C22, B2, corner, [])
        self.full_C22, order = C[:, nodes], cut.order_of(nodes)
        self._order = dissection_order(self._shifted(self.shift)) if order is None else order

    def _shifted(self, shift: float) -> sp.csr_array:
        return self.G22 + shift * self.full_C22 if shift else self.G22

    def factor(self, shift: float) -> SymmetricSolver:
        with naming_failures(self.nodes):
            return cholesky(self._shifted(shift), order=self._order)


class Front(Interior):
    """The own states of some TurboMOR pieces, and then the nodes that separated those pieces."""

    def __init__(self, cut: Cut, nodes: np.ndarray, children: list[Piece]) -> None:
        boundary = cut.boundary(nodes, [child.boundary for child in children])
        around, s, k = np.r_[nodes, boundary], len(nodes), sum(child.states for child in children)
        own_columns, own_B = cut.loads(nodes)
        columns = np.unique(np.concatenate([own_columns, *(child.columns for child in children)]))
        G, C = np.zeros((2, len(around), len(around)))
        G[:s], C[:s] = (M[nodes][:, around].toarray() for M in (cut.network.G, cut.network.C))
        B, edge = np.zeros((k + len(around), len(columns))), np.zeros((k, len(around)))
        B[k : k + s, np.searchsorted(columns, own_columns)] = own_B
        first, by_number = 0, np.argsort(around)
        for child in children:
            at, p = by_number[np.searchsorted(around, child.boundary, sorter=by_number)], len(child.boundary)
            states = np.arange(first, first := first + child.states)
            G[np.ix_(at, at)] += child.G[:p, :p]
            C[np.ix_(at, at)] += child.C[:p, :p]
            edge[first - child.states : first, at] = child.C[p:, :p]
            B[np.ix_(np.r_[k + at, states], np.searchsorted(columns, child.columns))] += child.B
        own = [(child, slice(len(child.boundary), None)) for child in children if child.states]
        G22 = Arrow([child.G[at, at] for child, at in own], np.zeros((k, s)), G[:s, :s])
        C22 = Arrow([child.C[at, at] for child, at in own], edge[:, :s].copy(), C[:s, :s])
        G21 = np.vstack([np.zeros((k, len(boundary))), G[:s, s:]])
        C21 = np.vstack([edge[:, s:], C[:s, s:]])
        B2, corner = B[: k + s], (G[s:, s:], C[s:, s:], B[k + s :])
        super().__init__(boundary, nodes, columns, cut.shift, G21, G22, slice(None), C21, C22, B2, corner, children)

    def factor(self, shift: float) -> SymmetricSolver:
        blocks = [] if shift == self.shift else self.G22.blocks  # a piece's G + shift C is the identity
        with naming_failures(self.nodes):
            return ArrowFactor(blocks, shift * self.C22.edge, self.G22.corner + shift * self.C22.corner)


@contextmanager
def naming_failures(nodes: np.ndarray) -> Iterator[None]:
    """Put a failure to factor these nodes' equations in the network's terms."""
    try:
        yield
    except NotPositiveDefinite as error:
        node = None if error.row is None else int(nodes[error.row])
        raise NotPositiveDefinite(
            f"The network's equations are singular or indefinite{'' if node is None else f' at node {node}'}. "
            "Check for negative elements, and for conductances that differ by more than 15 digits.",
            node,
        ) from None
