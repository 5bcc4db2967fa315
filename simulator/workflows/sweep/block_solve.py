"""The triangular solves for a block of exactly eight lanes.

Most panels of a grid's factor are one column of a few rows, so the cost lies in starting their loops. The general
block solves of reduction.linalg.kernels.triangular start three for each; these start one.
"""

import numpy as np
from numba import uint64

from reduction.linalg.kernels.jit import inline
from reduction.linalg.kernels.lanes import load8, store
from reduction.linalg.kernels.triangular import BLOCK_LANES as LANES
from reduction.linalg.kernels.triangular import Packed
from reduction.linalg.supernodes import FIRST, ROW_COUNT, ROWS_AT, WIDTH


@inline
def forward(L: Packed, first: int, end: int, x: np.ndarray) -> None:
    """x = L^-1 x, for the columns of panels first:end."""
    panels, value_starts, rows, values, _ = L
    at = value_starts[first]
    for p in range(uint64(first), uint64(end)):
        j, width = panels[p, FIRST] * LANES, np.int64(panels[p, WIDTH])
        top = uint64(panels[p, ROWS_AT])
        bottom = top + panels[p, ROW_COUNT]
        x0 = load8(x, j)
        if width == 1:
            for r in range(top, bottom):
                store(x, rows[r] * LANES, load8(x, rows[r] * LANES) - x0 * values[uint64(at)])
                at += 1
            continue
        # A narrow panel's missing columns are zero, so the values that are read past its rows count for nothing.
        x1, x2, x3 = load8(x, j + LANES) - x0 * values[at], x0 * 0.0, x0 * 0.0
        store(x, j + LANES, x1)
        if width > 2:
            x2 = load8(x, j + 2 * LANES) - x0 * values[at + 1] - x1 * values[at + 2]
            store(x, j + 2 * LANES, x2)
        if width > 3:
            x3 = load8(x, j + 3 * LANES) - x0 * values[at + 3] - x1 * values[at + 4] - x2 * values[at + 5]
            store(x, j + 3 * LANES, x3)
        at += width * (width - 1) >> 1
        for r in range(top, bottom):
            total = x0 * values[uint64(at)] + x1 * values[uint64(at + 1)]
            total = total + x2 * values[uint64(at + 2)] + x3 * values[uint64(at + 3)]
            store(x, rows[r] * LANES, load8(x, rows[r] * LANES) - total)
            at += width


@inline
def backward(L: Packed, first: int, end: int, x: np.ndarray) -> None:
    """x = L^-T D^-1 x, for the columns of panels first:end."""
    panels, value_starts, rows, values, scale = L
    for back in range(end - first):
        p = uint64(end - 1 - back)
        column, width, start = np.int64(panels[p, FIRST]), np.int64(panels[p, WIDTH]), value_starts[p]
        top = uint64(panels[p, ROWS_AT])
        bottom = top + panels[p, ROW_COUNT]
        j, at = column * LANES, start + (width * (width - 1) >> 1)
        x0 = load8(x, j) * scale[uint64(column)]
        if width == 1:
            for r in range(top, bottom):
                x0 = x0 - load8(x, rows[r] * LANES) * values[uint64(at)]
                at += 1
            store(x, j, x0)
            continue
        s0 = s1 = s2 = s3 = x0 * 0.0
        for r in range(top, bottom):
            known = load8(x, rows[r] * LANES)
            s0, s1 = s0 + known * values[uint64(at)], s1 + known * values[uint64(at + 1)]
            s2, s3 = s2 + known * values[uint64(at + 2)], s3 + known * values[uint64(at + 3)]
            at += width
        if width > 3:
            x3 = load8(x, j + 3 * LANES) * scale[column + 3] - s3
            store(x, j + 3 * LANES, x3)
            s0, s1, s2 = s0 + x3 * values[start + 3], s1 + x3 * values[start + 4], s2 + x3 * values[start + 5]
        if width > 2:
            x2 = load8(x, j + 2 * LANES) * scale[column + 2] - s2
            store(x, j + 2 * LANES, x2)
            s0, s1 = s0 + x2 * values[start + 1], s1 + x2 * values[start + 2]
        x1 = load8(x, j + LANES) * scale[column + 1] - s1
        store(x, j + LANES, x1)
        store(x, j, x0 - s0 - x1 * values[start])
