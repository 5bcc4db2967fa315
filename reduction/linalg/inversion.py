"""Selected inversion: the entries of Z = A^-1 within the pattern of A's factor, at twice the cost of factoring.

From the root front down, with Y = L21 L11^-1:  Z21 = -Z22 Y,  Z11 = (L11 D L11^T)^-1 - Y^T Z21.  A front's Z22 is a
part of its parent's Z. Reference: Takahashi, Fagan and Chen, Proc. 8th PICA Conference, 1973.
"""

import numpy as np

from reduction.linalg.cholesky import Factor
from reduction.linalg.kernels.blas import LEFT, PLAIN, RIGHT, TRANSPOSED, UPPER, call, routines
from reduction.linalg.kernels.jit import inline, kernel
from reduction.linalg.kernels.triangular import FIRST, ROW_COUNT, ROWS_AT, WIDTH, Packed
from reduction.linalg.multifrontal import Fronts, number_rows, place_rows, plan_fronts, scratch_for, workspace
from reduction.linalg.supernodes import inverse
from reduction.linalg.threads import blas_threads, map_threads, thread_count
from reduction.memory import require_memory

_ROUTINES = routines("lapack.dpotri", "blas.dtrsm", "blas.dsymm", "blas.dgemm")


def inverse_diagonal(factor: Factor) -> np.ndarray:
    """The diagonal of A^-1."""
    if not factor.size:
        return np.zeros(0)
    fronts = plan_fronts(factor.layout, thread_count())
    require_memory(1.25 * workspace(fronts), f"Inverting {factor.size:,} unknowns", "Use a machine with more memory.")
    stack, diagonal, top = np.empty(fronts.update_at[-1]), np.empty(factor.size), len(fronts.bounds) - 2

    def invert_part(part: int) -> None:
        (first, end), scratch = fronts.bounds[part : part + 2], scratch_for(fronts, part, factor.size)
        Z21 = np.empty(len(scratch[0]) // 4)
        _invert(factor.packed, fronts, first, end, stack, scratch, Z21, diagonal, _ROUTINES)

    with blas_threads(1):
        invert_part(top)
        map_threads(invert_part, range(top))
    return diagonal[inverse(factor.order)]


@kernel
def _invert(
    L: Packed,
    fronts: Fronts,
    first: int,
    end: int,
    stack: np.ndarray,
    scratch: tuple[np.ndarray, ...],
    Z21: np.ndarray,
    diagonal: np.ndarray,
    blas: tuple[int, ...],
) -> None:
    """Run the factorization's stack backward: each front takes its Z22 from there, and leaves its children theirs."""
    F, slot, index, local = scratch
    potri, trsm, symm, gemm = blas
    for f in range(end - 1, first - 1, -1):
        n, w, at = fronts.size[f], number_rows(L, fronts, f, slot, index), fronts.update_at[f]
        for i in range(n):
            for j in range(w):
                F[i * n + j] = 0.0
            for j in range(w, i + 1):
                F[i * n + j], at = stack[at], at + 1
        for member in range(fronts.member_starts[f], fronts.member_starts[f + 1]):
            _load_panel(L, fronts.members[member], F, n, slot)
        Y, m = F[w * n :], n - w
        if m:
            call(trsm, (LEFT, UPPER, PLAIN, PLAIN, w, m, 1.0, F, n, Y, n))
        call(potri, (UPPER, w, F, n, local))
        if m:
            call(symm, (RIGHT, UPPER, w, m, -1.0, F[w * n + w :], n, Y, n, 0.0, Z21, w))
            call(gemm, (PLAIN, TRANSPOSED, w, w, m, -1.0, Z21, w, Y, n, 1.0, F, n))
        for i in range(m):
            for j in range(w):
                Y[i * n + j] = Z21[i * w + j]
        for j in range(w):
            diagonal[index[j]] = F[j * n + j]
        for c in range(fronts.child_starts[f], fronts.child_starts[f + 1]):
            at = fronts.update_at[fronts.children[c]]
            for i in range(place_rows(L, fronts, fronts.children[c], slot, local)):
                for j in range(i + 1):
                    stack[at], at = F[local[i] * n + local[j]], at + 1


@inline
def _load_panel(L: Packed, p: int, F: np.ndarray, n: int, slot: np.ndarray) -> None:
    """Copy a panel into the front, as K = L D^(1/2)."""
    panels, value_starts, rows, values, inverse_pivots = L
    column, width = np.int64(panels[p, FIRST]), np.int64(panels[p, WIDTH])
    j = np.int64(slot[column])
    for k in range(width):
        F[(j + k) * (n + 1)] = root = 1 / np.sqrt(inverse_pivots[column + k])
        for i in range(k + 1, width):
            F[(j + i) * n + j + k] = values[value_starts[p] + (i * (i - 1) >> 1) + k] * root
        at = value_starts[p] + (width * (width - 1) >> 1) + k
        for r in range(panels[p, ROW_COUNT]):
            F[slot[rows[panels[p, ROWS_AT] + r]] * n + j + k] = values[at + r * width] * root
