"""Products of tall blocks with a few dozen columns. BLAS spends most of such a product repacking its operands.

The dense kernels hold a tile of 4 by 24 sums in registers. A row of Y that is shorter than the tile is read on into the
next row; those lanes are thrown away, or have zero added. The last rows, which have no next, go by scalar loops.
"""

import numpy as np

from reduction.linalg.kernels.jit import kernel
from reduction.linalg.kernels.lanes import load8, store

_TILE = 24
_ROWS_IN_CACHE = 64
_FEWEST_ROWS = 16384  # below this, compiling or loading the kernels costs more than they save
_COLUMNS = range(8, 2 * _TILE + 1)


def suits(Y: np.ndarray) -> bool:
    return len(Y) >= _FEWEST_ROWS and Y.shape[1] in _COLUMNS and Y.flags.c_contiguous


def padded(H: np.ndarray) -> np.ndarray:
    """H with zero columns added, up to whole tiles."""
    wide = np.zeros((len(H), -(-H.shape[1] // _TILE) * _TILE))
    wide[:, : H.shape[1]] = H
    return wide


def inner(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """X^T Y."""
    total = np.zeros((X.shape[1] + 3, -(-Y.shape[1] // _TILE) * _TILE))
    _add_inner(np.ascontiguousarray(X), np.ascontiguousarray(Y), total)
    return total[: X.shape[1], : Y.shape[1]]


@kernel
def sparse_product(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, rows: np.ndarray, Y: np.ndarray, product: np.ndarray
) -> None:
    """product = M[rows] Y, for 8 columns or more. A row's last lanes overlap those before them."""
    k = Y.shape[1]
    zero = load8(Y, 0) * 0.0
    for i in range(len(rows)):
        for c in range(0, k, _TILE):
            c0, c1, c2 = min(c, k - 8), min(c + 8, k - 8), min(c + 16, k - 8)
            s0 = s1 = s2 = zero
            for entry in range(indptr[rows[i]], indptr[rows[i] + 1]):
                at, value = indices[entry] * k, data[entry]
                y0, y1, y2 = load8(Y, at + c0), load8(Y, at + c1), load8(Y, at + c2)
                s0, s1, s2 = s0 + y0 * value, s1 + y1 * value, s2 + y2 * value
            store(product, i * k + c0, s0)
            store(product, i * k + c1, s1)
            store(product, i * k + c2, s2)


@kernel
def _add_inner(X: np.ndarray, Y: np.ndarray, total: np.ndarray) -> None:
    rows, wide, k, stride = len(X), X.shape[1], Y.shape[1], total.shape[1]
    tiled = max(0, rows - (stride - 1) // k)
    for top in range(0, tiled, _ROWS_IN_CACHE):
        for c in range(0, k, _TILE):
            for a in range(0, wide, 4):
                i, j, m, n = a * stride + c, (a + 1) * stride + c, (a + 2) * stride + c, (a + 3) * stride + c
                i0, i1, i2 = load8(total, i), load8(total, i + 8), load8(total, i + 16)
                j0, j1, j2 = load8(total, j), load8(total, j + 8), load8(total, j + 16)
                m0, m1, m2 = load8(total, m), load8(total, m + 8), load8(total, m + 16)
                n0, n1, n2 = load8(total, n), load8(total, n + 8), load8(total, n + 16)
                last = wide - 1
                a0, a1 = np.uint64(a), np.uint64(min(a + 1, last))
                a2, a3 = np.uint64(min(a + 2, last)), np.uint64(min(a + 3, last))
                for r in range(top, min(top + _ROWS_IN_CACHE, tiled)):
                    y0, y1, y2 = load8(Y, r * k + c), load8(Y, r * k + c + 8), load8(Y, r * k + c + 16)
                    row = np.uint64(r)
                    xi, xj, xm, xn = X[row, a0], X[row, a1], X[row, a2], X[row, a3]
                    i0, i1, i2 = i0 + y0 * xi, i1 + y1 * xi, i2 + y2 * xi
                    j0, j1, j2 = j0 + y0 * xj, j1 + y1 * xj, j2 + y2 * xj
                    m0, m1, m2 = m0 + y0 * xm, m1 + y1 * xm, m2 + y2 * xm
                    n0, n1, n2 = n0 + y0 * xn, n1 + y1 * xn, n2 + y2 * xn
                for at, s0, s1, s2 in ((i, i0, i1, i2), (j, j0, j1, j2), (m, m0, m1, m2), (n, n0, n1, n2)):
                    store(total, at, s0)
                    store(total, at + 8, s1)
                    store(total, at + 16, s2)
    for r in range(tiled, rows):
        for a in range(wide):
            for c in range(k):
                total[a, c] += X[r, a] * Y[r, c]


@kernel
def add_product(Y: np.ndarray, X: np.ndarray, H: np.ndarray) -> None:
    """Y += X H, for row-major Y and X, and a `padded` H."""
    rows, wide, k, stride = len(X), X.shape[1], Y.shape[1], H.shape[1]
    tiled = max(0, rows - (stride - 1) // k) // 4 * 4
    zero = load8(H, 0) * 0.0
    for r in range(0, tiled, 4):
        r0, r1, r2, r3 = np.uint64(r), np.uint64(r + 1), np.uint64(r + 2), np.uint64(r + 3)
        for c in range(0, k, _TILE):
            i0 = i1 = i2 = j0 = j1 = j2 = m0 = m1 = m2 = n0 = n1 = n2 = zero
            for a in range(wide):
                at, column = a * stride + c, np.uint64(a)
                h0, h1, h2 = load8(H, at), load8(H, at + 8), load8(H, at + 16)
                xi, xj, xm, xn = X[r0, column], X[r1, column], X[r2, column], X[r3, column]
                i0, i1, i2 = i0 + h0 * xi, i1 + h1 * xi, i2 + h2 * xi
                j0, j1, j2 = j0 + h0 * xj, j1 + h1 * xj, j2 + h2 * xj
                m0, m1, m2 = m0 + h0 * xm, m1 + h1 * xm, m2 + h2 * xm
                n0, n1, n2 = n0 + h0 * xn, n1 + h1 * xn, n2 + h2 * xn
            at = r * k + c
            for s0, s1, s2 in ((i0, i1, i2), (j0, j1, j2), (m0, m1, m2), (n0, n1, n2)):
                store(Y, at, load8(Y, at) + s0)
                store(Y, at + 8, load8(Y, at + 8) + s1)
                store(Y, at + 16, load8(Y, at + 16) + s2)
                at += k
    for r in range(tiled, rows):
        for a in range(wide):
            for c in range(k):
                Y[r, c] += X[r, a] * H[a, c]
