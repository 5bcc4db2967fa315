"""Sparse Cholesky factors, packed in panels for the compiled solves."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from reduction.errors import NotPositiveDefinite
from reduction.linalg.backends import BYTES_PER_ENTRY, choose_backend, factor_ldl
from reduction.linalg.kernels import triangular
from reduction.linalg.kernels.lanes import aligned_zeros, template
from reduction.linalg.multifrontal import factor_fronts, plan_fronts, workspace
from reduction.linalg.ordering import dissection_order
from reduction.linalg.supernodes import PanelLayout, lay_out, permuted
from reduction.linalg.threads import map_threads, thread_count
from reduction.memory import require_memory

_LOST_PIVOT = 1e-15  # of its diagonal entry: such a pivot is rounding error alone
_WORK_PER_THREAD = 1e6  # multiplications


@dataclass(frozen=True, eq=False)
class Factor:
    """A = K K^T, with K = P^T L D^(1/2). Each solve takes a vector, or a block with a column for each."""

    layout: PanelLayout
    values: np.ndarray
    inverse_pivots: np.ndarray
    weakest_pivot: float  # the one that lost the most digits to cancellation, as a share of its diagonal entry

    @property
    def order(self) -> np.ndarray:
        return self.layout.order

    @property
    def size(self) -> int:
        return len(self.order)

    @cached_property
    def packed(self) -> triangular.Packed:
        return self.layout.panels, self.layout.value_starts, self.layout.rows, self.values, self.inverse_pivots

    def solve(self, b: Any, *, overwrite: bool = False) -> np.ndarray:
        """A^-1 b."""
        if np.ndim(b) > 1:
            return self._solve_block(b, overwrite, forward=True, backward=True)
        x, solution = np.asarray(b, float)[self.order], np.empty(self.size)
        triangular.solve_block(self.packed, x, template(1), True, True)
        solution[self.order] = x
        return solution

    def solve_K(self, b: Any, *, overwrite: bool = False) -> np.ndarray:
        """K^-1 b."""
        return self._solve_block(b, overwrite, forward=True, backward=False)

    def solve_Kt(self, y: Any, *, overwrite: bool = False) -> np.ndarray:
        """K^-T y."""
        return self._solve_block(y, overwrite, forward=False, backward=True)

    def _solve_block(self, b: Any, overwrite: bool, *, forward: bool, backward: bool) -> np.ndarray:
        given = np.require(b.toarray() if sp.issparse(b) else b, float, ["C", "W"])
        if len(given) != self.size:
            raise ValueError(f"The right-hand side has {len(given)} rows, and the matrix has {self.size}.")
        block = given[:, None] if given.ndim == 1 else given
        solution = block if overwrite else np.empty_like(block)
        in_place, root = np.arange(self.size), np.sqrt(self.inverse_pivots)[:, None]

        width, columns = triangular.BLOCK_LANES, block.shape[1]
        worth = int(self.layout.nonzeros * columns / _WORK_PER_THREAD)
        threads = max(1, min(thread_count(), worth, -(-columns // width)))

        def solve_strips(thread: int) -> None:
            strip = aligned_zeros((self.size, width))
            for first in range(thread * width, columns, threads * width):
                triangular.copy_strip(block, self.order if forward else in_place, first, strip, False)
                strip[:, columns - first :] = 0.0
                if not forward:
                    strip /= root
                triangular.solve_block(self.packed, strip, template(width), forward, backward)
                if not backward:
                    strip *= root
                triangular.copy_strip(solution, self.order if backward else in_place, first, strip, True)

        map_threads(solve_strips, range(threads))
        return solution.reshape(given.shape)


def cholesky(A: Any, *, order: np.ndarray | None = None) -> Factor:
    """Factor a sparse symmetric positive definite matrix. `order` is a fill-reducing permutation to reuse."""
    A = sp.csr_array(A, dtype=float)
    return factor_in_layout(A, lay_out(A, dissection_order(A) if order is None else order, thread_count()))


def factor_in_layout(A: Any, layout: PanelLayout, dtype: type = np.float64) -> Factor:
    """Factor a matrix whose pattern lies within the one that the layout was made for.

    The work is done in double precision, and L is then kept as `dtype`. D stays double.
    """
    A, size, backend = sp.csr_array(A, dtype=float), len(layout.order), choose_backend(layout.nonzeros)
    if not size:
        return Factor(layout, np.zeros(triangular.PADDING, dtype), np.ones(0), 1.0)
    fronts = plan_fronts(layout, thread_count())
    require_memory(
        layout.nonzeros * (np.dtype(dtype).itemsize + BYTES_PER_ENTRY[backend]) + workspace(fronts),
        f"Factoring {size:,} unknowns ({layout.nonzeros:,} entries)",
        "Use a machine with more memory, or a smaller part of the network.",
    )
    values: np.ndarray
    values, pivots = np.zeros(layout.value_starts[-1] + triangular.PADDING, dtype), np.ones(size)
    packed = (layout.panels, layout.value_starts, layout.rows, values, pivots)
    if backend == "auto":
        factor_fronts(A, layout, fronts, packed)
    else:
        _factor_by_library(permuted(A, layout.order), layout, backend, packed)

    share = np.nan_to_num(pivots / np.maximum(abs(A.diagonal()[layout.order]), np.finfo(float).tiny))
    if (lost := share <= _LOST_PIVOT).any():
        row = int(layout.order[lost.argmax()])
        raise NotPositiveDefinite(f"The matrix is singular or indefinite at row {row}.", row)
    return Factor(layout, values, 1 / pivots, float(share.min()))


def _factor_by_library(ordered: sp.csr_array, layout: PanelLayout, backend: str, packed: triangular.Packed) -> None:
    """Fill the values of `packed` with L, and its last array with D."""
    try:
        L, packed[-1][:] = factor_ldl(ordered.tocsc(), backend, layout.nonzeros)
    except NotPositiveDefinite as error:
        error.row = None if error.row is None else int(layout.order[error.row])
        raise
    indptr, indices = L.indptr.astype(np.int64), L.indices.astype(np.int32, copy=False)
    triangular.pack(packed, indptr, indices, L.data, np.empty(len(layout.order), np.int64))
