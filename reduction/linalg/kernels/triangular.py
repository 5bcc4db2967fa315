"""Compiled solves with a unit lower triangular L that is packed in panels (see `supernodes`).

x is a row-major block whose right-hand sides lie side by side, in any width and precision: a vector has width 1.
Each solve overwrites it. Indices are unsigned, which spares every access numba's test for a negative one.
"""

import numpy as np
import scipy.sparse as sp
from numba import uint64

from reduction.linalg.kernels.jit import inline, kernel
from reduction.linalg.kernels.lanes import Template, Vector, load, store, width_of, zeros

FIRST, WIDTH, ROWS_AT, ROW_COUNT = range(4)  # the columns of PanelLayout.panels
BLOCK_LANES = 8  # doubles in a cache line
PADDING = 4  # zeros after the values, since a narrow panel is read four at a time too
NEGLIGIBLE = 1e-100  # products of entries this small would be subnormal, which is slow

# What the kernels take as `L`: the layout's panels, value_starts and rows, then the values and 1 / D.
Packed = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def single_columns(triangle: sp.sparray, scale: np.ndarray) -> Packed:
    """Any unit lower triangle, with a panel for each column."""
    below = sp.tril(triangle, -1, "csc")
    starts, columns = below.indptr.astype(np.int64), np.arange(len(scale))
    panels = np.column_stack([columns, np.ones_like(columns), starts[:-1], np.diff(starts)]).astype(np.uint32)
    return panels, starts, below.indices.astype(np.uint32), np.append(below.data, np.zeros(PADDING)), scale


@kernel
def pack(L: Packed, indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, slot: np.ndarray) -> None:
    """Copy a CSC triangle into L's zeroed values. `slot` is scratch, with an entry for each column."""
    panels, value_starts, rows, values, _ = L
    for p in range(len(panels)):
        column, width = np.int64(panels[p, FIRST]), np.int64(panels[p, WIDTH])
        at = value_starts[p]
        for k in range(width):
            slot[column + k] = at
            at += k
        for r in range(panels[p, ROW_COUNT]):
            slot[rows[panels[p, ROWS_AT] + r]] = at + r * width
        for k in range(width):
            for entry in range(indptr[column + k], indptr[column + k + 1]):
                if indices[entry] > column + k and abs(data[entry]) > NEGLIGIBLE:
                    values[slot[indices[entry]] + k] = data[entry]


@inline
def forward_block(L: Packed, first: int, end: int, x: np.ndarray, zero: Vector) -> None:
    """x = L^-1 x, for the columns of panels first:end. A row of x is as wide as `zero`."""
    panels, value_starts, rows, values, _ = L
    at, n = value_starts[first], width_of(zero)
    for p in range(uint64(first), uint64(end)):
        j, width = panels[p, FIRST] * n, np.int64(panels[p, WIDTH])
        top = uint64(panels[p, ROWS_AT])
        bottom = top + panels[p, ROW_COUNT]
        x0 = load(x, j, zero)
        if width == 1:
            for r in range(top, bottom):
                store(x, rows[r] * n, load(x, rows[r] * n, zero) - x0 * values[uint64(at)])
                at += 1
            continue
        # A narrow panel's missing columns are zero, so the values that are read past its rows count for nothing.
        x1, x2, x3 = load(x, j + n, zero) - x0 * values[uint64(at)], zero, zero
        store(x, j + n, x1)
        if width > 2:
            x2 = load(x, j + 2 * n, zero) - x0 * values[at + 1] - x1 * values[at + 2]
            store(x, j + 2 * n, x2)
        if width > 3:
            x3 = load(x, j + 3 * n, zero) - x0 * values[at + 3] - x1 * values[at + 4] - x2 * values[at + 5]
            store(x, j + 3 * n, x3)
        at += width * (width - 1) >> 1
        for r in range(top, bottom):
            row = rows[r] * n
            left = load(x, row, zero) - x0 * values[uint64(at)] - x1 * values[uint64(at + 1)]
            store(x, row, left - x2 * values[uint64(at + 2)] - x3 * values[uint64(at + 3)])
            at += width


@inline
def backward_block(L: Packed, first: int, end: int, x: np.ndarray, zero: Vector) -> None:
    """x = L^-T D^-1 x, for the columns of panels first:end. A row of x is as wide as `zero`.

    The rows of a panel go backward too, so that memory is read as one falling stream: that is twice as fast.
    """
    panels, value_starts, rows, values, scale = L
    at, n = value_starts[end], width_of(zero)
    for back in range(end - first):
        p = uint64(end - 1 - back)
        column, width, top = np.int64(panels[p, FIRST]), np.int64(panels[p, WIDTH]), np.int64(panels[p, ROWS_AT])
        j, r = column * n, top + panels[p, ROW_COUNT]
        x0 = load(x, j, zero) * scale[uint64(column)]
        if width == 1:
            while r > top:
                r, at = r - 1, at - 1
                x0 = x0 - load(x, rows[uint64(r)] * n, zero) * values[uint64(at)]
            store(x, j, x0)
            continue
        s0 = s1 = s2 = s3 = zero
        while r > top:
            r, at = r - 1, at - width
            known = load(x, rows[uint64(r)] * n, zero)
            s0, s1 = s0 + known * values[uint64(at)], s1 + known * values[uint64(at + 1)]
            s2, s3 = s2 + known * values[uint64(at + 2)], s3 + known * values[uint64(at + 3)]
        at -= width * (width - 1) >> 1
        if width > 3:
            x3 = load(x, j + 3 * n, zero) * scale[column + 3] - s3
            store(x, j + 3 * n, x3)
            s0, s1, s2 = s0 + x3 * values[at + 3], s1 + x3 * values[at + 4], s2 + x3 * values[at + 5]
        if width > 2:
            x2 = load(x, j + 2 * n, zero) * scale[column + 2] - s2
            store(x, j + 2 * n, x2)
            s0, s1 = s0 + x2 * values[at + 1], s1 + x2 * values[at + 2]
        x1 = load(x, j + n, zero) * scale[uint64(column + 1)] - s1
        store(x, j + n, x1)
        store(x, j, x0 - s0 - x1 * values[uint64(at)])


@kernel
def solve_block(L: Packed, x: np.ndarray, lanes: Template, with_forward: bool, with_backward: bool) -> None:
    """x = L^-1 x `with_forward`, and then x = L^-T D^-1 x `with_backward`."""
    first = len(L[0]) * 0  # not a literal, for which numba would compile a copy
    if with_forward:
        forward_block(L, first, len(L[0]), x, zeros(lanes))
    if with_backward:
        backward_block(L, first, len(L[0]), x, zeros(lanes))


@kernel
def copy_strip(block: np.ndarray, order: np.ndarray, first: int, strip: np.ndarray, back: bool) -> None:
    """strip = block[order, first:], as far as both reach; or the other way, with `back`."""
    count = min(strip.shape[1], block.shape[1] - first)
    for i in range(len(order)):
        row = order[i]
        for c in range(count):
            if back:
                block[row, uint64(first + c)] = strip[i, c]
            else:
                strip[i, c] = block[row, uint64(first + c)]
