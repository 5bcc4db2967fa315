"""Compiled solves with a unit lower triangular L that is packed in panels (see `supernodes`).

Each kernel overwrites x. Indices are unsigned, which spares every access numba's test for a negative one.
"""

import numpy as np
from numba import uint64

from reduction.linalg.kernels.jit import inline, kernel
from reduction.linalg.kernels.lanes import load4, load8, make4, split4, store
from reduction.linalg.supernodes import FIRST, ROW_COUNT, ROWS_AT, WIDTH

BLOCK_LANES = 8  # a block of right-hand sides is a multiple of this wide
PADDING = 4  # zeros after the values, since a narrow panel is read four at a time too
_NEGLIGIBLE = 1e-100  # products of entries this small would be subnormal, which is slow

# What the kernels take as `L`: the layout's panels, value_starts and rows, then the values and 1 / D.
Packed = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@kernel
def pack(
    L: Packed, first: int, end: int, indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, slot: np.ndarray
) -> None:
    """Copy the CSC columns of panels first:end, numbered from the first of them, into L's zeroed values."""
    panels, value_starts, rows, values, _ = L
    for p in range(first, end):
        column, width = np.int64(panels[p, FIRST] - panels[first, FIRST]), np.int64(panels[p, WIDTH])
        at = value_starts[p]
        for k in range(width):
            slot[column + k] = at
            at += k
        for r in range(panels[p, ROW_COUNT]):
            slot[rows[panels[p, ROWS_AT] + r] - panels[first, FIRST]] = at + r * width
        for k in range(width):
            for entry in range(indptr[column + k], indptr[column + k + 1]):
                if indices[entry] > column + k and abs(data[entry]) > _NEGLIGIBLE:
                    values[slot[indices[entry]] + k] = data[entry]


@inline
def forward(L: Packed, first: int, end: int, x: np.ndarray) -> None:
    """x = L^-1 x, for the columns of panels first:end."""
    panels, value_starts, rows, values, _ = L
    at = value_starts[first]
    for p in range(uint64(first), uint64(end)):
        j, width = np.int64(panels[p, FIRST]), np.int64(panels[p, WIDTH])
        top = uint64(panels[p, ROWS_AT])
        bottom = top + panels[p, ROW_COUNT]
        x0 = x[uint64(j)]
        if width == 1:
            for r in range(top, bottom):
                x[rows[r]] -= values[uint64(at)] * x0
                at += 1
            continue
        x1, x2, x3 = x[j + 1] - values[at] * x0, 0.0, 0.0
        x[j + 1] = x1
        at += 1
        if width > 2:
            x2 = x[j + 2] - values[at] * x0 - values[at + 1] * x1
            x[j + 2] = x2
            at += 2
        if width > 3:
            x3 = x[j + 3] - values[at] * x0 - values[at + 1] * x1 - values[at + 2] * x2
            x[j + 3] = x3
            at += 3
        solved = make4(x0, x1, x2, x3)
        for r in range(top, bottom):
            a, b, c, d = split4(load4(values, at) * solved)
            x[rows[r]] -= (a + c) + (b + d)
            at += width


@inline
def backward(L: Packed, first: int, end: int, x: np.ndarray) -> None:
    """x = L^-T D^-1 x, for the columns of panels first:end.

    The rows of a panel go backward too, so that memory is read as one falling stream: that is twice as fast.
    """
    panels, value_starts, rows, values, scale = L
    at = value_starts[end]
    for back in range(end - first):
        p = uint64(end - 1 - back)
        j, width, top = np.int64(panels[p, FIRST]), np.int64(panels[p, WIDTH]), np.int64(panels[p, ROWS_AT])
        r = top + panels[p, ROW_COUNT]
        x0 = x[uint64(j)] * scale[uint64(j)]
        if width == 1:
            while r > top:
                r, at = r - 1, at - 1
                x0 -= values[uint64(at)] * x[rows[uint64(r)]]
            x[uint64(j)] = x0
            continue
        odd = even = make4(0.0, 0.0, 0.0, 0.0)  # two sums, so that one addition need not wait for the last
        while r > top + 1:
            r, at = r - 2, at - 2 * width
            odd = odd + load4(values, at + width) * x[rows[uint64(r + 1)]]
            even = even + load4(values, at) * x[rows[uint64(r)]]
        if r > top:
            at -= width
            odd = odd + load4(values, at) * x[rows[uint64(top)]]
        s0, s1, s2, s3 = split4(odd + even)
        at = start = at - (width * (width - 1) >> 1)
        if width > 3:
            x[j + 3] = x3 = x[j + 3] * scale[j + 3] - s3
            s0, s1, s2 = s0 + values[start + 3] * x3, s1 + values[start + 4] * x3, s2 + values[start + 5] * x3
        if width > 2:
            x[j + 2] = x2 = x[j + 2] * scale[j + 2] - s2
            s0, s1 = s0 + values[start + 1] * x2, s1 + values[start + 2] * x2
        x[j + 1] = x1 = x[j + 1] * scale[j + 1] - s1
        x[j] = x0 - s0 - values[start] * x1


@kernel
def solve_vector(L: Packed, first: int, end: int, x: np.ndarray) -> None:
    forward(L, first, end, x)
    backward(L, first, end, x)


@kernel
def forward_block(L: Packed, x: np.ndarray) -> None:
    """x = L^-1 x for a row-major block."""
    panels, value_starts, rows, values, _ = L
    k = x.shape[1]
    for p in range(len(panels)):
        j, width = np.int64(panels[p, FIRST]), np.int64(panels[p, WIDTH])
        top = uint64(panels[p, ROWS_AT])
        bottom = top + panels[p, ROW_COUNT]
        for c in range(0, k, BLOCK_LANES):
            at = value_starts[p]
            for i in range(1, width):
                total = load8(x, (j + i) * k + c)
                for before in range(i):
                    total = total - load8(x, (j + before) * k + c) * values[at]
                    at += 1
                store(x, (j + i) * k + c, total)
            if width == 4:
                x0, x1 = load8(x, j * k + c), load8(x, (j + 1) * k + c)
                x2, x3 = load8(x, (j + 2) * k + c), load8(x, (j + 3) * k + c)
                for r in range(top, bottom):
                    row = rows[r] * k + c
                    total = load8(x, row) - x0 * values[uint64(at)] - x1 * values[uint64(at + 1)]
                    store(x, row, total - x2 * values[uint64(at + 2)] - x3 * values[uint64(at + 3)])
                    at += 4
                continue
            for i in range(width):
                x0, entry = load8(x, (j + i) * k + c), at + i
                for r in range(top, bottom):
                    row = rows[r] * k + c
                    store(x, row, load8(x, row) - x0 * values[uint64(entry)])
                    entry += width


@kernel
def backward_block(L: Packed, x: np.ndarray) -> None:
    """x = L^-T D^-1 x for a row-major block."""
    panels, value_starts, rows, values, scale = L
    k = x.shape[1]
    for p in range(len(panels) - 1, -1, -1):
        j, width, start = np.int64(panels[p, FIRST]), np.int64(panels[p, WIDTH]), value_starts[p]
        top = uint64(panels[p, ROWS_AT])
        bottom = top + panels[p, ROW_COUNT]
        for c in range(0, k, BLOCK_LANES):
            at = start + (width * (width - 1) >> 1)
            if width == 4:
                x0, x1 = load8(x, j * k + c) * scale[j], load8(x, (j + 1) * k + c) * scale[j + 1]
                x2, x3 = load8(x, (j + 2) * k + c) * scale[j + 2], load8(x, (j + 3) * k + c) * scale[j + 3]
                for r in range(top, bottom):
                    known = load8(x, rows[r] * k + c)
                    x0, x1 = x0 - known * values[uint64(at)], x1 - known * values[uint64(at + 1)]
                    x2, x3 = x2 - known * values[uint64(at + 2)], x3 - known * values[uint64(at + 3)]
                    at += 4
                store(x, j * k + c, x0)
                store(x, (j + 1) * k + c, x1)
                store(x, (j + 2) * k + c, x2)
                store(x, (j + 3) * k + c, x3)
            else:
                for i in range(width):
                    x0, entry = load8(x, (j + i) * k + c) * scale[j + i], at + i
                    for r in range(top, bottom):
                        x0 = x0 - load8(x, rows[r] * k + c) * values[uint64(entry)]
                        entry += width
                    store(x, (j + i) * k + c, x0)
            for i in range(width - 1, 0, -1):
                known = load8(x, (j + i) * k + c)
                for before in range(i):
                    row = (j + before) * k + c
                    store(x, row, load8(x, row) - known * values[start + (i * (i - 1) >> 1) + before])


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
