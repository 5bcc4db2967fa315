"""SparseRC: Ionutiu, Rommes and Schilders, IEEE Trans. CAD 30(12), 2011. On each part, SIP and then PRIMA."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from reduction.basis import Columns
from reduction.linalg import tall
from reduction.methods.prima import Galerkin
from reduction.methods.turbomor import Congruence, Elimination
from reduction.model import ReducedModel
from reduction.network import Network
from reduction.substructure.interior import Cut, Leaf
from reduction.substructure.partition import Partitioner
from reduction.substructure.piece import Piece
from reduction.substructure.reducer import Method


def sparserc(network: Network, q: int = 1, *, shift: float = 0.0, basis: bool = True) -> ReducedModel:
    """Partition, eliminate each part's interior at DC, and add q - 1 PRIMA blocks of that interior.

    Separators stay in the model, which is bordered block diagonal and matches 2q moments.
    """
    return SPARSERC.reduce(network, q, shift=shift, basis=basis)


def iterate(cut: Cut, nodes: np.ndarray, below: list[Piece]) -> Iterator[Callable[[], Piece]]:
    """The first block is the boundary and the DC response to the loads. Block Arnoldi on G22^-1 C22 adds the rest."""
    interior = Leaf(cut, nodes)
    first, projection = Elimination(interior, cut.explicit), Galerkin(interior.G22, interior.full_C22)
    V, _ = projection.extend(first.at_dc.solve(interior.B2))
    yield (model := partial(_model, first, projection))

    charges = np.pad(interior.full_C22 @ V, [(0, 0), (0, len(interior.boundary))])
    charges[interior.live, V.shape[1] :] = first.C21
    while (V := projection.extend(first.K.solve(charges, overwrite=True))[0]).size:
        del charges
        yield model
        charges = interior.full_C22 @ V


def _model(first: Elimination, projection: Galerkin) -> Piece:
    interior, V, (G22, C22) = first.interior, tuple(projection.blocks), projection.projected
    C21 = np.vstack([first.C11[:0], *(tall.inner([block[interior.live]], first.C21) for block in V)])
    G = np.block([[first.G11, np.zeros(C21.T.shape)], [np.zeros(C21.shape), G22]])
    C = np.block([[first.C11, C21.T], [C21, C22]])
    expansion = Columns(V, first.W) if first.explicit else Congruence(interior.G21, first.at_dc, None, V)
    branch = interior.branch(len(G22), expansion)
    return Piece(interior.columns, (0, len(G22)), G, C, np.vstack([first.B1, tall.inner(V, interior.B2)]), branch)


SPARSERC = Method("sparserc", iterate, partition=Partitioner.keeping_separators)
