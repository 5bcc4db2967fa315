"""What reducing one part of a network leaves, and the model that such pieces add up to."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from reduction.basis import Basis, Branch
from reduction.memory import require_memory
from reduction.model import ReducedModel
from reduction.network import Network
from reduction.topology import floating_nodes

_BYTES_PER_ENTRY = 32  # while a sparse matrix is put together


@dataclass(frozen=True, eq=False)
class Piece:
    """Dense matrices over the boundary's nodes and then the piece's own states.

    The boundary's rows hold only what the interior adds to them, so pieces that share nodes can be summed.
    """

    columns: np.ndarray  # the network's inputs that B's columns stand for
    levels: tuple[int, ...]  # the own states in each block; the first block also holds the boundary
    G: np.ndarray
    C: np.ndarray
    B: np.ndarray
    branch: Branch  # its share of V
    Gamma: np.ndarray | None = None
    exact: bool = False

    @property
    def boundary(self) -> np.ndarray:
        return self.branch.boundary

    @property
    def states(self) -> int:
        return sum(self.levels)


def assemble(
    network: Network, pieces: list[Piece], kept: np.ndarray, owner: np.ndarray | None, basis: bool, **facts: Any
) -> ReducedModel:
    """Add the pieces to the elements that lie among the kept nodes.

    With an `owner` for each kept node, each piece is a block with the nodes that it owns, and those of owner
    len(pieces) are the border. Without, the kept nodes come first and all pieces' j-th blocks go together.
    """
    if owner is None:
        block_of = [np.zeros(len(kept), int), *(np.repeat(np.arange(len(p.levels)), p.levels) for p in pieces)]
    else:
        block_of = [owner, *(np.full(piece.states, index) for index, piece in enumerate(pieces))]
    block = np.concatenate(block_of)
    state = np.argsort(np.argsort(block, kind="stable"))
    kept_states, *piece_states = np.split(state, np.cumsum([len(each) for each in block_of])[:-1])
    order, blocks = len(block), tuple(int(size) for size in np.bincount(block) if size)
    has_border = owner is not None and len(pieces) in owner
    structure = "dense" if len(blocks) < 2 else "bordered" if has_border else "tridiagonal"
    state_of = np.zeros(network.size, np.int32) if len(kept) else np.empty(0, np.int32)
    state_of[kept] = kept_states
    places = [np.r_[state_of[piece.boundary], own] for piece, own in zip(pieces, piece_states, strict=True)]
    is_dense = structure == "dense" and len(pieces) <= 1

    def total(name: str) -> Any:
        terms = [(getattr(piece, name), at, at) for piece, at in zip(pieces, places, strict=True)]
        if len(kept):
            terms.append((getattr(network, name)[kept][:, kept], kept_states, kept_states))
        return _sum([term for term in terms if term[0] is not None], (order, order), is_dense)

    inputs = [(piece.B, at, piece.columns) for piece, at in zip(pieces, places, strict=True)]
    inputs.append((network.B[kept], kept_states, np.arange(network.inputs)))
    branches = tuple((piece.branch, own) for piece, own in zip(pieces, piece_states, strict=True))
    return ReducedModel(
        G=_without_false_leaks(total("G"), network, kept, kept_states),
        C=total("C"),
        B=_sum(inputs, (order, network.inputs), is_dense or not sp.issparse(network.B)),
        Gamma=None if network.Gamma is None else total("Gamma"),
        blocks=blocks,
        structure=structure,
        exact=all(piece.exact for piece in pieces),
        port_names=network.port_names,
        basis=Basis((network.size, order), kept, kept_states, branches) if basis else None,
        **facts,
    )


def _sum(terms: list[tuple[Any, np.ndarray, np.ndarray]], shape: tuple[int, int], is_dense: bool) -> Any:
    """Add up matrices, each at its own rows and columns."""
    if is_dense:
        total = np.zeros(shape)
        for matrix, rows, columns in terms:
            total[np.ix_(rows, columns)] += matrix.toarray() if sp.issparse(matrix) else matrix
        return total
    counts = [matrix.nnz if sp.issparse(matrix) else np.count_nonzero(matrix) for matrix, _, _ in terms]
    require_memory(
        _BYTES_PER_ENTRY * float(sum(counts)), f"A model of order {shape[0]:,}", "Use fewer ports or blocks."
    )
    values, i, j = (np.empty(sum(counts), kind) for kind in (float, np.int32, np.int32))
    for (matrix, rows, columns), count, end in zip(terms, counts, np.cumsum(counts), strict=True):
        at = slice(end - count, end)
        if sp.issparse(matrix):
            entries = matrix.tocoo()
            values[at], i[at], j[at] = entries.data, rows[entries.row], columns[entries.col]
        else:
            filled = matrix != 0
            values[at], i[at] = matrix[filled], np.repeat(rows.astype(np.int32), filled.sum(axis=1))
            j[at] = np.broadcast_to(columns.astype(np.int32), filled.shape)[filled]
    return sp.csr_array((values, (i, j)), shape=shape)


def _without_false_leaks(G: Any, network: Network, kept: np.ndarray, kept_states: np.ndarray) -> Any:
    """Make a floating net's rows sum to zero again. Rounding leaves it a leak to ground, of either sign."""
    if not len(kept):
        return G
    afloat = np.zeros(G.shape[0])
    afloat[kept_states] = floating_nodes(network.G)[kept]
    if not afloat.any():
        return G
    leak = afloat * (G @ afloat)
    return sp.csr_array(G - sp.diags_array(leak)) if sp.issparse(G) else G - np.diag(leak)
