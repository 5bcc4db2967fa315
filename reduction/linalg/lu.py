"""Sparse LU with pivoting, for matrices that are indefinite, unsymmetric or complex."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from reduction.errors import NotEnoughMemory, Singular
from reduction.linalg.kernels.triangular import Packed, single_columns

_PIVOT_THRESHOLD = 0.1  # the diagonal is kept while it is this share of its column's largest entry, as in UMFPACK
_STABLE = 2e-14  # the residual, for entries and a solution near 1, that a stable factor of a mesh stays within


@dataclass(frozen=True, eq=False)
class LU:
    """(diag(row_scale) A)[row_order][:, column_order] = L U, with a unit diagonal in L.

    So a compiled loop solves A x = b by x[column_order] = U^-1 L^-1 (row_scale b)[row_order].
    """

    row_scale: np.ndarray  # powers of two, which round nothing
    _superlu: Any

    @cached_property
    def row_order(self) -> np.ndarray:
        return np.argsort(self._superlu.perm_r)

    @cached_property
    def column_order(self) -> np.ndarray:
        return np.argsort(self._superlu.perm_c)

    @cached_property
    def packed(self) -> tuple[Packed, Packed]:
        """L for the forward kernels, and for the backward ones U, as its diagonal times a transposed unit triangle."""
        scale = 1 / self._superlu.U.diagonal()
        return single_columns(self._superlu.L, scale), single_columns(self._superlu.U.T @ sp.diags_array(scale), scale)

    def solve(self, b: Any, *, overwrite: bool = False) -> np.ndarray:
        """A^-1 b."""
        return self._superlu.solve(((b.toarray() if sp.issparse(b) else np.asarray(b)).T * self.row_scale).T)

    def solve_transposed(self, b: np.ndarray) -> np.ndarray:
        """A^-T b."""
        return (self._superlu.solve(b, "T").T * self.row_scale).T


def lu(A: Any) -> LU:
    """Factor a square sparse matrix, or raise Singular.

    Each row is first scaled to a largest entry near 1, so that pivoting can compare rows in different units.
    """
    from scipy.sparse.linalg import splu

    A = sp.csr_array(A, dtype=np.result_type(A.dtype, float))
    largest = abs(A).max(axis=1).toarray() if A.shape[0] else np.zeros(0)
    if (empty := ~(np.isfinite(largest) & (largest > 0))).any():
        raise Singular(f"The matrix is singular at row {empty.argmax()}.", int(empty.argmax()))
    row_scale = np.ldexp(1.0, -np.frexp(largest)[1])
    scaled = sp.csc_array(A * row_scale[:, None])
    # Minimum degree on A + A^T fills half as much on a mesh, but only if the pivots stay on the diagonal.
    strong = abs(scaled.diagonal()) >= _PIVOT_THRESHOLD * abs(scaled).max(axis=0).toarray() if len(largest) else 0
    try:
        factor = _on_the_diagonal(scaled) if np.mean(strong) > 0.9 else None
        return LU(row_scale, factor or splu(scaled, "COLAMD", _PIVOT_THRESHOLD, relax=1, options={"Equil": False}))
    except (RuntimeError, MemoryError) as error:
        if "singular" in str(error):
            raise Singular("The matrix is singular.") from None
        raise NotEnoughMemory(f"SuperLU ran out of memory on a matrix of {A.shape[0]:,} rows. Free memory.") from None


def _on_the_diagonal(A: sp.csc_array) -> Any:
    """SuperLU's factor with no search for pivots, or None if that is unstable. In this order a search can fill the
    whole matrix, as it does for a ladder of coils, where COLAMD's order bounds the fill for any pivots."""
    from scipy.sparse.linalg import splu

    try:
        factor = splu(A, "MMD_AT_PLUS_A", 0.0, relax=1, options={"Equil": False, "SymmetricMode": True})
    except RuntimeError:
        return None
    b = A @ np.random.default_rng(0).uniform(1, 2, A.shape[0])
    return factor if abs(A @ factor.solve(b) - b).max() <= _STABLE else None
