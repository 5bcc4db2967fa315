"""Products with tall row-major blocks.

Each works through the rows in chunks, so that no temporary is as large as a block, and shares the rows among our own
threads. Call them within `own_threads`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.sparse as sp
from numba import uint64

from reduction.linalg.kernels.jit import kernel
from reduction.linalg.threads import blas_threads, map_threads, thread_count

_CHUNK = 3072  # rows
_PANEL = 192  # columns; a triangular or symmetric product skips the panels below the diagonal
_SPARSE_ROW_WORK = 20  # what a sparse row costs for each column, in multiplications of a dense product
_FEWEST_ROWS = 16384  # below this, loading a kernel costs more than it saves
_WORK_PER_THREAD = 1e7  # multiplications


def own_threads(rows: int) -> AbstractContextManager[Any]:
    """Hold BLAS to one thread: its idle ones would spin against ours. Tiny work is not worth the switch."""
    return blas_threads(1) if rows > _PANEL else nullcontext()


def dense(matrix: Any) -> np.ndarray:
    """A new row-major array with the entries of a sparse or dense matrix."""
    return matrix.toarray(order="C") if sp.issparse(matrix) else np.array(matrix, dtype=float, order="C")


def spans(start: int, stop: int, length: int) -> Iterator[slice]:
    """Consecutive slices of at most this length, from start to stop."""
    return (slice(first, min(first + length, stop)) for first in range(start, stop, length))


def _share_rows(rows: int, work_per_row: int, chunk: int = _CHUNK) -> list[Iterator[slice]]:
    """A run of chunks for each thread that these multiplications are worth."""
    threads = max(1, min(thread_count(), int(rows * work_per_row / _WORK_PER_THREAD)))
    return [spans(rows * k // threads, rows * (k + 1) // threads, chunk) for k in range(threads)]


def by_rows(rows: int, work_per_row: int, job: Callable[[slice], None], chunk: int = _CHUNK) -> None:
    """Do a job for each chunk of rows, on our own threads."""
    map_threads(lambda chunks: list(map(job, chunks)), _share_rows(rows, work_per_row, chunk))


def _add_upper(total: np.ndarray, X: np.ndarray, Y: np.ndarray) -> None:
    for panel in spans(0, Y.shape[1], _PANEL):
        total[: panel.stop, panel] += X[:, : panel.stop].T @ Y[:, panel]


def width(blocks: Sequence[np.ndarray]) -> int:
    """The columns of the blocks side by side."""
    return sum(block.shape[1] for block in blocks)


def sparse_product(M: sp.csr_array, Y: np.ndarray) -> np.ndarray:
    """M Y."""
    product, Y = np.empty((M.shape[0], Y.shape[1])), np.ascontiguousarray(Y)

    def job(rows: slice) -> None:
        product[rows] = _rows_of_product(M, rows, Y)

    by_rows(len(product), _SPARSE_ROW_WORK * Y.shape[1], job)
    return product


def _rows_of_product(M: sp.csr_array, rows: slice | np.ndarray, Y: np.ndarray) -> np.ndarray:
    if len(Y) < _FEWEST_ROWS:
        return M[rows] @ Y
    chosen = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
    product = np.zeros((len(chosen), Y.shape[1]))
    _add_sparse_product(M.indptr, M.indices, M.data, chosen, Y, product)
    return product


@kernel
def _add_sparse_product(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, rows: np.ndarray, Y: np.ndarray, product: np.ndarray
) -> None:
    """product += M[rows] Y, for a CSR matrix M. SciPy would copy those rows first, and hold the GIL."""
    for i in range(len(rows)):
        for entry in range(indptr[rows[i]], indptr[rows[i] + 1]):
            j, value = uint64(indices[entry]), data[entry]
            for c in range(Y.shape[1]):
                product[i, c] += value * Y[j, c]


def inner(blocks: Sequence[np.ndarray], Y: np.ndarray, M: Any = None) -> np.ndarray:
    """X^T M Y, for X the blocks side by side. M is any symmetric operator. Of a CSR one, empty rows are skipped."""
    is_sparse, filled = sp.issparse(M), None
    if is_sparse:
        whole = np.ascontiguousarray(Y)  # or SciPy would copy it for every chunk
        if np.count_nonzero(entries := np.diff(M.indptr)) <= len(Y) / 2:  # gathering more would cost more than it saves
            filled = np.flatnonzero(entries)
    else:
        whole = Y if M is None else M @ Y

    def job(chunks: Iterator[slice]) -> np.ndarray:
        total = np.zeros((width(blocks), Y.shape[1]))
        for chunk in chunks:
            rows = chunk if filled is None else filled[chunk]
            right = _rows_of_product(M, rows, whole) if is_sparse else whole[rows]
            for X, part in split_rows(blocks, total):
                if X is Y:
                    _add_upper(part, X[rows], right)
                else:
                    part += X[rows].T @ right
        return total

    shares = _share_rows(len(Y if filled is None else filled), width(blocks) * Y.shape[1])
    total = sum(map_threads(job, shares), np.zeros(()))
    for X, part in split_rows(blocks, total):
        if X is Y:
            part[:] = np.triu(part) + np.triu(part, 1).T
    return total


def gram(X: np.ndarray, M: Any = None) -> np.ndarray:
    """X^T M X, exactly symmetric."""
    return inner([X], X, M)


def split_rows(blocks: Sequence[np.ndarray], H: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each block, with the rows of H that its columns meet when the blocks lie side by side."""
    ends = accumulate(block.shape[1] for block in blocks)
    return [(block, H[end - block.shape[1] : end]) for block, end in zip(blocks, ends, strict=True)]


def add_product(
    Y: np.ndarray, blocks: Sequence[np.ndarray], H: np.ndarray, only: np.ndarray | None = None
) -> np.ndarray:
    """Y += X H, where X is the blocks side by side, or `only` some of their rows. Returns Y."""
    terms = [(X, part) for X, part in split_rows(blocks, H) if part.size]

    def job(rows: slice) -> None:
        for X, part in terms:
            Y[rows] += X[rows if only is None else only[rows]] @ part

    by_rows(len(Y), H.size, job)
    return Y


def multiply(X: np.ndarray, H: np.ndarray) -> np.ndarray:
    """X H."""
    product = np.empty((len(X), H.shape[1]))

    def job(rows: slice) -> None:
        np.matmul(X[rows], H, out=product[rows])

    by_rows(len(X), H.size, job)
    return product


def transform(X: np.ndarray, upper: np.ndarray, columns: np.ndarray | None = None) -> None:
    """In place: put X's columns in the order given, then multiply the leading ones by an upper triangular matrix."""

    def job(rows: slice) -> None:
        old = X[rows].copy() if columns is None else np.take(X[rows], columns, axis=1, mode="clip")
        for panel in spans(0, len(upper), _PANEL):
            np.matmul(old[:, : panel.stop], upper[: panel.stop, panel], out=X[rows, panel])
        X[rows, len(upper) :] = old[:, len(upper) :]

    by_rows(len(X), upper.size, job)
