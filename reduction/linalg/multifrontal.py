"""A = L D L^T, computed front by front on BLAS and written straight into the panels.

A front holds some columns of L, and the rows below them. Eliminating the columns leaves an update for those rows,
which waits on a stack until the parent front takes it in. A front is a row-major lower triangle, which LAPACK takes
for a column-major upper one.

Reference: Duff and Reid, ACM Trans. Math. Software 9(3), 1983.
"""

from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numba import uint64

from reduction.errors import NotPositiveDefinite
from reduction.linalg.kernels.blas import LEFT, PLAIN, TRANSPOSED, UPPER, call, routines
from reduction.linalg.kernels.jit import inline, kernel
from reduction.linalg.kernels.triangular import FIRST, NEGLIGIBLE, ROW_COUNT, ROWS_AT, WIDTH, Packed
from reduction.linalg.supernodes import PanelLayout, inverse, split_among_threads
from reduction.linalg.threads import blas_threads, map_threads, thread_count

Matrix = tuple[np.ndarray, ...]  # the three arrays of CSR, then the order and its inverse

_ROUTINES = routines("lapack.dpotrf", "blas.dtrsm", "blas.dsyrk")
# What a front costs beside its arithmetic, in operations of BLAS: measured on meshes and on IBM's grids.
_FRONT_OVERHEAD, _ENTRY_OVERHEAD = 3000.0, 15.0
_OPERATIONS_PER_WORK = 40  # a solve takes as long over one entry of L, which is the unit of a thread's work
_FEWEST_FOR_BLAS = 1500  # columns times size squared; below this, three calls cost more than plain loops
_SIZE_FOR_BLAS_THREADS = 3000  # of a front: once woken, they spin for longer than a smaller one takes
_NEGLIGIBLE_SINGLE = 1e-18  # the root of the smallest normal number, with room to spare, as NEGLIGIBLE is for doubles
_FRONTS_AT_ONCE = 100_000  # about a second's work, after which Ctrl-C is heard
_FACTORED, _OUTSIDE_THE_PATTERN = -1, -2


class Fronts(NamedTuple):
    """The fronts of each thread's part in turn, and then those of the top. Children come before their parent."""

    bounds: np.ndarray  # (parts + 2,) the first front of each part
    members: np.ndarray  # front f has the panels members[member_starts[f] : member_starts[f + 1]], in rising order
    member_starts: np.ndarray
    children: np.ndarray  # likewise
    child_starts: np.ndarray
    size: np.ndarray  # columns and rows below, together
    update_at: np.ndarray  # where the packed lower triangle of its update begins. The last entry is the stack's length


def plan_fronts(layout: PanelLayout, threads: int) -> Fronts:
    """Gather the panels into fronts, and share those among at most this many threads."""
    if threads not in layout.plans:
        layout.plans[threads] = _plan(layout, threads)
    return layout.plans[threads]


def _plan(layout: PanelLayout, threads: int) -> Fronts:
    panels = layout.panels
    owner = np.repeat(np.arange(len(panels), dtype=np.int32), panels[:, WIDTH])
    (parent, head, width, position), work = np.zeros((4, len(panels)), np.int32), np.zeros(len(panels))
    _amalgamate(panels, layout.rows, owner, parent, head, width, position, work)
    part, parts = split_among_threads(parent, head, position, work / _OPERATIONS_PER_WORK, threads)

    heads = np.flatnonzero(head == np.arange(len(panels)))
    heads = heads[np.argsort(part[heads] * len(panels) + position[heads])]
    count, part, below = len(heads), part[heads], panels[heads, ROW_COUNT].astype(np.int64)
    number = np.zeros(len(panels), np.int64)
    number[heads] = np.arange(count)
    above = np.where(parent[heads] < 0, count, number[head[parent[heads]]])
    bounds = np.searchsorted(part, np.arange(parts + 2))

    # Each part has a stack of its own. A front pops its children's updates from it, and then pushes one.
    update = below * (below + 1) // 2
    popped = np.bincount(above, update * (np.append(part, -1)[above] == part), count + 1)[:-1].astype(np.int64)
    update_at = np.zeros(count + 1, np.int64)
    for own in map(slice, bounds[:-1], bounds[1:]):
        height = update_at[-1] + np.cumsum(update[own] - popped[own])
        update_at[own], update_at[-1] = height - update[own], height.max(initial=update_at[-1])
    return Fronts(bounds, *_grouped(number[head], count), *_grouped(above, count), width[heads] + below, update_at)


def _grouped(group: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices sorted by their group, and where each group starts."""
    return np.argsort(group, kind="stable").astype(np.int32), np.r_[0, np.cumsum(np.bincount(group, minlength=count))]


@kernel
def _amalgamate(
    panels: np.ndarray,
    rows: np.ndarray,
    owner: np.ndarray,
    parent: np.ndarray,
    head: np.ndarray,
    width: np.ndarray,
    position: np.ndarray,
    work: np.ndarray,
) -> None:
    """Join each panel's front to its parent's, where the zeros that this adds cost less than a front of its own.

    Fills in, for each panel: its parent, the last panel of its front, the front's columns up to there, the panel's
    place in a postorder, and the work of its subtree. The arrays enter as zeros.
    """
    for p in range(len(panels)):
        width[p] += panels[p, WIDTH]
    for p in range(len(panels)):
        w, m = float(width[p]), float(panels[p, ROW_COUNT])
        head[p], parent[p] = p, -1
        position[p] += 1  # the subtree's size, for now
        apart = ((w + m) ** 3 - m**3) / 3 + _ENTRY_OVERHEAD * m * m + _FRONT_OVERHEAD
        if m:
            up = parent[p] = owner[rows[panels[p, ROWS_AT]]]
            size = float(width[up]) + panels[up, ROW_COUNT]
            if ((w + size) ** 3 - size**3) / 3 + _ENTRY_OVERHEAD * w * (size - m) < apart:
                head[p], apart = up, 0.0
                width[up] += width[p]
            work[up] += work[p] + apart
            position[up] += position[p]
        work[p] += apart
    free = len(panels) - 1
    for p in range(len(panels) - 1, -1, -1):
        up, held = parent[p], position[p]
        if up < 0:
            position[p], free = free, free - held
        else:  # `owner` now holds the last free place in a panel's range
            position[p], head[p] = owner[up], p if head[p] == p else head[up]
            owner[up] -= held
        owner[p] = position[p] - 1


def workspace(fronts: Fronts) -> int:
    """The bytes that `factor_fronts` takes while it runs."""
    parts = map(slice, fronts.bounds[:-2], fronts.bounds[1:-1])
    squares = max(sum(int(fronts.size[part].max(initial=0)) ** 2 for part in parts), fronts.size.max(initial=0) ** 2)
    return 8 * int(fronts.update_at[-1] + squares)


def scratch_for(fronts: Fronts, part: int, columns: int) -> tuple[np.ndarray, ...]:
    """Room for a part's largest front, for each column's place in a front, and for two lists of a front's rows."""
    size = fronts.size[fronts.bounds[part] : fronts.bounds[part + 1]].max(initial=0)
    return np.empty(size**2), np.zeros(columns, np.uint32), *np.empty((2, size), np.uint32)


def factor_fronts(A: sp.csr_array, layout: PanelLayout, fronts: Fronts, packed: Packed) -> None:
    """Fill the values of `packed` with L, and its last array with D."""
    csr = A.indptr.astype(np.int64), A.indices.astype(np.int32, copy=False), A.data
    matrix = *(np.require(array, requirements=["C", "W"]) for array in csr), layout.order, inverse(layout.order)
    stack, top = np.empty(fronts.update_at[-1]), len(fronts.bounds) - 2

    def factor_part(part: int) -> None:
        first, end = fronts.bounds[part : part + 2]
        scratch = scratch_for(fronts, part, len(layout.order))
        for start in range(first, end, _FRONTS_AT_ONCE):
            stop = min(start + _FRONTS_AT_ONCE, end)
            column = _factor(matrix, packed, fronts, start, stop, stack, scratch, _ROUTINES)
            if column == _OUTSIDE_THE_PATTERN:
                raise ValueError("The matrix has an entry that the layout has no place for.")
            if column != _FACTORED:
                row = int(layout.order[column])
                raise NotPositiveDefinite(f"The matrix is singular or indefinite at row {row}.", row)

    with blas_threads(1) if top > 1 else nullcontext():
        map_threads(factor_part, range(top))
    is_large = fronts.size[fronts.bounds[top] :].max(initial=0) > _SIZE_FOR_BLAS_THREADS
    with blas_threads(thread_count()) if is_large else nullcontext():
        factor_part(top)


@kernel
def _factor(
    A: Matrix,
    L: Packed,
    fronts: Fronts,
    first: int,
    end: int,
    stack: np.ndarray,
    scratch: tuple[np.ndarray, ...],
    blas: tuple[int, ...],
) -> int:
    """Factor the fronts first:end. Returns _FACTORED, or the column whose pivot is not positive."""
    F, slot, index, local = scratch
    least = NEGLIGIBLE if L[3].itemsize == 8 else _NEGLIGIBLE_SINGLE
    for f in range(first, end):
        n, width = fronts.size[f], number_rows(L, fronts, f, slot, index)
        for i in range(n):
            for at in range(uint64(i * n), uint64(i * n + i + 1)):
                F[at] = 0.0
        if not _assemble(A, F, n, width, slot, index):
            return _OUTSIDE_THE_PATTERN
        for c in range(fronts.child_starts[f], fronts.child_starts[f + 1]):
            child = fronts.children[c]
            _extend_add(F, n, stack[fronts.update_at[child] :], local, place_rows(L, fronts, child, slot, local))
        failed = _eliminate(F, n, width, local, blas)
        if failed >= 0:
            return index[failed]
        for member in range(fronts.member_starts[f], fronts.member_starts[f + 1]):
            _store_panel(L, fronts.members[member], F, n, slot, least)
        to = uint64(fronts.update_at[f])
        for i in range(width, n):
            row = uint64(i * n + width)
            for j in range(uint64(i + 1 - width)):
                stack[to + j] = F[row + j] if not abs(F[row + j]) < NEGLIGIBLE else 0.0
            to += uint64(i + 1 - width)
    return _FACTORED


@inline
def number_rows(L: Packed, fronts: Fronts, f: int, slot: np.ndarray, index: np.ndarray) -> int:
    """List the front's rows of L in `index`, and note each one's place in `slot`. Returns how many are its columns."""
    panels, rows, width, p = L[0], L[2], 0, 0
    for member in range(fronts.member_starts[f], fronts.member_starts[f + 1]):
        p = fronts.members[member]
        for k in range(panels[p, WIDTH]):
            index[width] = panels[p, FIRST] + k
            width += 1
    for r in range(panels[p, ROW_COUNT]):
        index[width + r] = rows[panels[p, ROWS_AT] + r]
    for i in range(fronts.size[f]):
        slot[index[i]] = i
    return width


@inline
def place_rows(L: Packed, fronts: Fronts, child: int, slot: np.ndarray, local: np.ndarray) -> int:
    """List in `local` where the rows below a child lie in the front that `slot` describes. Returns their number."""
    panels, rows, p = L[0], L[2], fronts.members[fronts.member_starts[child + 1] - 1]
    for r in range(panels[p, ROW_COUNT]):
        local[r] = slot[rows[panels[p, ROWS_AT] + r]]
    return np.int64(panels[p, ROW_COUNT])  # type: ignore[return-value]


@inline
def _assemble(A: Matrix, F: np.ndarray, n: int, width: int, slot: np.ndarray, index: np.ndarray) -> bool:
    indptr, indices, data, order, where = A
    for j in range(width):
        for entry in range(indptr[order[index[j]]], indptr[order[index[j]] + 1]):
            i = where[indices[entry]]
            if i >= index[j] and data[entry]:
                if slot[i] >= n or index[slot[i]] != i:
                    return False
                F[slot[i] * n + j] += data[entry]
    return True


@inline
def _extend_add(F: np.ndarray, n: int, update: np.ndarray, local: np.ndarray, count: int) -> None:
    at = uint64(0)
    for i in range(count):
        row = uint64(local[i] * n)
        for j in range(uint64(i + 1)):
            F[row + local[j]] += update[at + j]
        at += uint64(i + 1)


@inline
def _eliminate(F: np.ndarray, n: int, width: int, status: np.ndarray, blas: tuple[int, ...]) -> int:
    """[F11; F21] = [K11; K21] K11^T, and F22 -= K21 K21^T, in place. Returns -1, or the column where that fails."""
    if width * n * n >= _FEWEST_FOR_BLAS:
        potrf, trsm, syrk = blas
        call(potrf, (UPPER, width, F, n, status))
        if status[0] or width == n:
            return np.int64(status[0]) - 1  # type: ignore[return-value]
        call(trsm, (LEFT, UPPER, TRANSPOSED, PLAIN, width, n - width, 1.0, F, n, F[width * n :], n))
        call(syrk, (UPPER, TRANSPOSED, n - width, width, -1.0, F[width * n :], n, 1.0, F[width * n + width :], n))
        return -1
    for k in range(width):
        if not F[k * n + k] > 0:
            return k
        F[k * n + k] = np.sqrt(F[k * n + k])
        scale = 1 / F[k * n + k]
        for i in range(k + 1, n):
            if F[uint64(i * n + k)]:
                F[uint64(i * n + k)] = entry = F[uint64(i * n + k)] * scale
                for j in range(k + 1, i + 1):
                    F[uint64(i * n + j)] -= entry * F[uint64(j * n + k)]
    return -1


@inline
def _store_panel(L: Packed, p: int, F: np.ndarray, n: int, slot: np.ndarray, least: float) -> None:
    """Copy a panel's entries out of the front, which holds K = L D^(1/2). Those below `least` become zero."""
    panels, value_starts, rows, values, pivots = L
    column, width = np.int64(panels[p, FIRST]), np.int64(panels[p, WIDTH])
    j, top = np.int64(slot[column]), uint64(panels[p, ROWS_AT])
    for k in range(width):
        root = F[(j + k) * (n + 1)]
        pivots[column + k], scale, at = root * root, 1 / root, value_starts[p]
        for i in range(k + 1, width):
            values[at + (i * (i - 1) >> 1) + k] = F[(j + i) * n + j + k] * scale
        at += (width * (width - 1) >> 1) + k
        for r in range(top, top + panels[p, ROW_COUNT]):
            entry = F[uint64(slot[rows[r]] * n + j + k)] * scale
            values[uint64(at)] = entry if not abs(entry) < least else 0.0
            at += width
