"""PRIMA: Odabasioglu, Celik and Pileggi, IEEE Trans. CAD 17(8), 1998. Block Arnoldi, and a congruence.

With inductors, Arnoldi runs on the state [v; i], and the basis is its voltage rows. The states' voltages are held
as coordinates in that basis, so that only one set of long vectors is orthogonalized and stored.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from reduction.basis import Branch, Columns
from reduction.errors import NotPositiveDefinite, ReductionError
from reduction.linalg import tall
from reduction.linalg.cholesky import Factor, cholesky
from reduction.linalg.orthogonal import extend
from reduction.model import ReducedModel
from reduction.network import Network
from reduction.substructure.interior import Cut, entering, naming_failures
from reduction.substructure.piece import Piece
from reduction.substructure.reducer import Method
from reduction.topology import ungrounded_nets

_WEAKEST_GROUND = 1e-8  # of a net's own conductances; with less, deflation would take its dynamics for rounding


def prima(network: Network, q: int, *, shift: float = 0.0, basis: bool = True) -> ReducedModel:
    """Project on an orthonormal basis V of span{R, A R, ..., A^(q-1) R}: R = M^-1 B, A = M^-1 C, M = G + shift C.

    The order is at most q times the inputs, and 2q moments match at the shift. Inductors and floating nets need a
    shift above 0.
    """
    return PRIMA.reduce(network, q, shift=shift, basis=basis)


def iterate(cut: Cut, nodes: np.ndarray, below: list[Piece]) -> Iterator[Callable[[], Piece]]:
    """Block Arnoldi, on nodes that no element or input joins to the rest of the network."""
    network, shift, whole = cut.network, cut.shift, len(nodes) == cut.network.size
    if network.Gamma is not None and not shift:
        raise ReductionError(
            "PRIMA cannot expand a network with inductors at s = 0. Give a shift above 0, or short the inductors."
        )
    G, C, *Gamma = (M if whole else M[nodes][:, nodes] for M in (network.G, network.C, network.Gamma) if M is not None)
    columns, B = entering(network.B if whole else network.B[nodes])
    M = G + shift * C if shift else G
    factor = _factor(M + Gamma[0] / shift if Gamma else M, nodes, shift, cut.order_of(nodes))
    states = _States(C, Gamma[0], shift) if Gamma and Gamma[0].nnz else None
    projection, B_hat = Galerkin(G, C, *Gamma), np.empty((0, len(columns)))

    def model() -> Piece:
        G, C, *Gamma = projection.projected
        branch = Branch(nodes[:0], nodes, len(G), Columns(tuple(projection.blocks), np.empty((len(nodes), 0))), ())
        return Piece(columns, (len(G),), G, C, B_hat, branch, Gamma[0] if Gamma else None)

    block = tall.dense(B)
    while len(B_hat) < len(nodes):
        block = factor.solve(block, overwrite=True)
        at_terminals = states.inductor_rows @ block if states else None
        block, coordinates = projection.extend(block)
        B_hat = np.vstack([B_hat, (B.T @ block).T if sp.issparse(B) else tall.inner([block], B)])
        if not (states.extend(coordinates, at_terminals) if states else block.size):
            return
        yield model
        block = states.next_currents(projection.blocks) if states else tall.sparse_product(C, block)


class Galerkin:
    """V, and V^T M V for each symmetric sparse M given. Only the new block's rows and columns are computed."""

    def __init__(self, *matrices: Any) -> None:
        self._matrices = matrices
        self.blocks: list[np.ndarray] = []
        self.projected = [np.empty((0, 0)) for _ in matrices]

    def extend(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Add what is new in a block, which is overwritten. Returns the new columns, and the block in the basis."""
        Q, H, R = extend(self.blocks, block)
        if Q.size:
            self.blocks.append(Q)
            for index, M in enumerate(self._matrices):
                columns, old = tall.inner(self.blocks, Q, M), self.projected[index]
                self.projected[index] = np.block([[old, columns[: len(old)]], [columns.T]])
        return Q, np.vstack([H, R])


class _States:
    """The Arnoldi vectors of an RLC network: [f; a], with voltages V a and inductor currents diag(Gamma) f / shift.

    So f is in volts too. One step solves (G + shift C + Gamma / shift) v' = shift C v - diag(Gamma) f / shift, and
    then f' = f + diag(Gamma)^-1 Gamma v'.
    """

    def __init__(self, C: sp.csr_array, Gamma: sp.csr_array, shift: float) -> None:
        diagonal = Gamma.diagonal()
        self._terminals, self._live = np.flatnonzero(diagonal > 0), np.flatnonzero(np.diff(C.indptr))
        self._admittance = diagonal[self._terminals, None] / shift
        self._charging = shift * C[:, self._live]
        self.inductor_rows = sp.diags_array(1 / diagonal[self._terminals]) @ Gamma[self._terminals]
        self._vectors = np.empty((len(self._terminals), 0))
        self._newest = self._vectors

    def next_currents(self, V: list[np.ndarray]) -> np.ndarray:
        f, a = np.split(self._newest, [len(self._terminals)])
        voltages = tall.add_product(np.zeros((len(self._live), a.shape[1])), V, a, self._live)
        currents = tall.sparse_product(self._charging, voltages)
        currents[self._terminals] -= self._admittance * f
        return currents

    def extend(self, coordinates: np.ndarray, at_terminals: Any) -> bool:
        """Take in the next v', given in the basis and as inductor_rows v'. Returns whether it brought anything new."""
        f = at_terminals + self._newest[: len(self._terminals)] if self._newest.size else at_terminals
        block = np.vstack([f, coordinates])
        earlier = np.pad(self._vectors, [(0, len(block) - len(self._vectors)), (0, 0)])
        self._newest = extend([earlier], block)[0]
        self._vectors = np.hstack([earlier, self._newest])
        return self._newest.size > 0


def _factor(A: sp.csr_array, nodes: np.ndarray, shift: float, order: np.ndarray | None) -> Factor:
    if len(floating := nodes[ungrounded_nets(A, _WEAKEST_GROUND, at_dc=not shift)[1]]):
        path, cure = ("path", "a larger shift") if shift else ("resistive path", "a shift above 0")
        raise NotPositiveDefinite(
            f"PRIMA cannot expand at s = {shift:g}: node {floating[0]} has no {path} to ground, or too weak a one. "
            f"Give {cure}, or use turbomor.",
            int(floating[0]),
        )
    with naming_failures(nodes):
        return cholesky(A, order=order)


PRIMA = Method("prima", iterate, keeps_ports=False)
