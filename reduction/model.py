"""The output of every method."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_lapack_funcs
from scipy.sparse.linalg import splu

from reduction.basis import Basis
from reduction.errors import ReductionError
from reduction.linalg.inductive import split_inductive
from reduction.linalg.tall import dense, own_threads
from reduction.memory import require_memory
from reduction.storage import read_model, write_model

_DENSE_ORDER, _DENSE_SHARE = 1000, 0.1  # a model that is smaller, or fuller, is solved as a dense one
_SINGULAR = 1e-15  # reciprocal condition number, after scaling


@dataclass(frozen=True, eq=False, repr=False)
class ReducedModel:
    """(G + s C + Gamma / s) z = B u, with outputs B^T z and node voltages V z.

    `blocks` has the sizes of the consecutive diagonal blocks of G, C and Gamma, and `structure` says which other
    blocks may be filled: "dense" has one block, "tridiagonal" couples each to its neighbours, and "bordered" couples
    each only to the last. The matrices are SciPy sparse wherever there are zero blocks, as between independent nets.
    """

    G: Any
    C: Any
    B: Any
    Gamma: Any = None
    method: str = ""
    q: int = 1
    shift: float = 0.0
    blocks: tuple[int, ...] = ()
    structure: str = "dense"
    exact: bool = False  # the Krylov space ran out, so the transfer function is the network's own
    port_names: tuple[str, ...] | None = None
    basis: Basis | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not self.blocks and self.order:
            object.__setattr__(self, "blocks", (self.order,))

    @property
    def order(self) -> int:
        return int(self.G.shape[0])

    @property
    def nonzeros(self) -> int:
        """Entries of G, C and Gamma together."""
        matrices = [M for M in (self.G, self.C, self.Gamma) if M is not None]
        return sum(int(np.count_nonzero(M.data if sp.issparse(M) else M)) for M in matrices)

    def __repr__(self) -> str:
        return f"<ReducedModel {self.method} q={self.q} of order {self.order} with {self.B.shape[1]} inputs>"

    def transfer(self, s: complex) -> np.ndarray:
        """The impedance matrix B^T (G + s C + Gamma / s)^-1 B at one s [1/s]. At s = 0, inductors are shorts."""
        if np.ndim(s) or np.asarray(s).dtype.kind not in "iufc" or not np.isfinite(s):
            raise ReductionError(f"s is {s!r}. Give one finite number, such as 2j * pi * f.")
        A, B = self.G + s * self.C, dense(self.B)
        if self.Gamma is not None and s != 0:
            A = A + self.Gamma / s
        elif self.Gamma is not None and self.order:
            _, free = split_inductive(dense(self.Gamma))
            A, B = free.T @ A @ free, free.T @ B
        if (states := _solve(A, B)) is None:
            raise ReductionError(
                f"The model has no impedance at s = {s:g}: it has a pole there, or a net with no path to ground. "
                "Choose another s."
            )
        return B.T @ states

    def lift(self, z: Any) -> np.ndarray:
        """V z: all node voltages, from states of shape (order,) or (order, k)."""
        return self._apply_basis(z, transposed=False)

    def restrict(self, F: Any) -> np.ndarray:
        """V^T F, for node currents of shape (m,) or (m, k), dense or sparse."""
        return self._apply_basis(F, transposed=True)

    def _apply_basis(self, given: Any, *, transposed: bool) -> np.ndarray:
        if self.basis is None:
            raise ReductionError(
                "This model has no basis: it was loaded from a file, or made with basis=False. "
                "Use B.T @ z for its ports, or reduce the network again."
            )
        block = given.toarray() if sp.issparse(given) else np.asarray(given)
        rows, what = (self.basis.shape[0], "node") if transposed else (self.order, "state")
        if block.ndim not in (1, 2) or len(block) != rows:
            raise ReductionError(f"The shape is {block.shape}. Give a row per {what}: ({rows},) or ({rows}, k).")
        if np.iscomplexobj(block):
            real, imaginary = (self._apply_basis(part, transposed=transposed) for part in (block.real, block.imag))
            return real + 1j * imaginary
        columns = np.ascontiguousarray(block[:, None] if block.ndim == 1 else block, dtype=float)
        with own_threads(self.basis.shape[0]):
            result = self.basis.restrict(columns) if transposed else self.basis.lift(columns)
        return result[:, 0] if block.ndim == 1 else result

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything but the basis to an .npz file. A failure leaves an existing file as it was."""
        write_model(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "ReducedModel":
        """Read a model that `save` wrote."""
        return ReducedModel(**read_model(path))


def _solve(A: Any, B: np.ndarray) -> np.ndarray | None:
    """A^-1 B, or None where A is singular."""
    if not len(B):
        return B.astype(A.dtype)
    scale = sp.diags_array(np.where(A.diagonal() == 0, 1.0, abs(A.diagonal())) ** -0.5)  # states differ in units
    A, B = scale @ A @ scale, (scale @ B).astype(A.dtype)
    if sp.issparse(A) and len(B) > _DENSE_ORDER and A.nnz < _DENSE_SHARE * len(B) ** 2:
        try:
            lu = splu(A.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        except RuntimeError:
            return None
        return None if abs(lu.U.diagonal()).min() < _SINGULAR * len(B) else scale @ lu.solve(B)
    require_memory(3 * A.dtype.itemsize * len(B) ** 2, f"Solving a model of order {len(B):,}", "Use a smaller model.")
    factor, condition, solve = get_lapack_funcs(("getrf", "gecon", "getrs"), (B,))
    lu, pivots, failed = factor(A.toarray() if sp.issparse(A) else A)
    if failed or condition(lu, abs(A).sum(axis=0).max())[0] < _SINGULAR:
        return None
    return scale @ solve(lu, pivots, B)[0]
