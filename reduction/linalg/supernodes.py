"""The symbolic side of a factor: the final order of the columns, their split among threads, and the panels.

A supernode is a run of columns of L with one pattern below them. It is cut into panels of at most PANEL_WIDTH
columns. A panel's values are the strict lower triangle of its diagonal block, row by row, and then its rows below.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from numba import uint64

from reduction.errors import ReductionError
from reduction.linalg.kernels.jit import kernel
from reduction.linalg.kernels.triangular import FIRST, ROW_COUNT, ROWS_AT, WIDTH
from reduction.linalg.ordering import adjacency

PANEL_WIDTH = 4  # the triangular kernels are unrolled for this many

_NEIGHBOURHOOD = 2048  # columns that are sorted by shape together; few enough to stay in cache
_COLUMN_OVERHEAD = 8  # the cost of visiting a column, in entries of L
_WORK_PER_THREAD = 100_000  # below this, waiting for another thread costs more than it saves


@dataclass(frozen=True, eq=False)
class PanelLayout:
    """Where each entry of L goes. Every matrix with this pattern, or a part of it, can share one layout.

    The columns form `parts` ranges that do not depend on each other, and then the top, on which all may depend.
    """

    order: np.ndarray  # column j of L is row order[j] of the matrix
    column_bounds: np.ndarray  # (parts + 2,)
    panel_bounds: np.ndarray  # (parts + 2,)
    panels: np.ndarray  # (count, 4) uint32
    value_starts: np.ndarray  # (count + 1,) int64: a factor may pass 2^31 entries
    rows: np.ndarray  # uint32
    plans: dict[int, Any] = field(default_factory=dict)  # the fronts by thread count, kept for the next matrix

    @property
    def parts(self) -> int:
        return len(self.column_bounds) - 2

    @property
    def nonzeros(self) -> int:
        return int(self.value_starts[-1]) + len(self.order)


def lay_out(A: Any, order: np.ndarray, threads: int = 1) -> PanelLayout:
    """Rearrange a fill-reducing order for fast solves on up to `threads` threads. The fill does not change."""
    graph = adjacency(A)
    indptr, indices = graph.indptr.view(np.uint32), graph.indices.view(np.uint32)
    order = np.asarray(order, np.int64)
    parent, below, last, level, position, _, work = elimination_tree(graph, order)

    part, parts = split_among_threads(parent, last, position, work, threads)
    width = np.bincount(last, minlength=len(order))
    # Supernodes of one shape follow each other, so that the processor predicts the ends of their short loops.
    heads = np.flatnonzero(width)
    shape = [np.minimum(k[heads], 2**16 - 1).astype(np.uint16) for k in (below, width)]  # short keys sort by radix
    heads = heads[np.lexsort([*shape, level[heads], (part * len(order) + position - position % _NEIGHBOURHOOD)[heads]])]
    number = np.zeros(len(order) + 1, np.int32)
    number[heads] = np.arange(len(heads))
    columns = np.argsort(number[last], kind="stable")
    supernode, order = number[last[columns]], order[columns]

    row_starts = np.r_[0, np.cumsum(width[heads] + below[heads])]
    if row_starts[-1] > np.iinfo(np.uint32).max:
        raise ReductionError(f"The factor would have {below.sum():,} entries, too many to index. Split the network.")
    rows = np.empty(row_starts[-1], np.uint32)
    above = number[last[parent[heads]]]
    _fill_rows(indptr, indices, order, inverse(order).astype(np.int32), supernode, above, row_starts[:-1].copy(), rows)

    panels = _cut_into_panels(width[heads], row_starts)
    wide, count = panels[:, WIDTH].astype(np.int64), panels[:, ROW_COUNT]
    column_bounds = np.searchsorted(part[columns], np.arange(parts + 2))
    return PanelLayout(
        order=order,
        column_bounds=column_bounds,
        panel_bounds=np.searchsorted(panels[:, FIRST], column_bounds),
        panels=panels,
        value_starts=np.r_[0, np.cumsum(wide * (wide - 1) // 2 + wide * count)],
        rows=rows,
    )


def elimination_tree(graph: sp.csr_array, order: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each column of the factor of an `adjacency`: its parent or -1, its entries below the diagonal, the last
    column of its supernode, its height in supernodes, its place in a postorder, and its subtree's size and work."""
    tree, work = np.zeros((8, len(order)), np.int32), np.zeros(len(order), np.int64)
    edges = graph.indptr.view(np.uint32), graph.indices.view(np.uint32)
    _climb(*edges, np.asarray(order, np.int64), inverse(order).astype(np.int32), tree, work)
    return *tree[:6], work


def inverse(order: np.ndarray) -> np.ndarray:
    """Each index's place in this permutation."""
    where = np.empty(len(order), np.int64)
    where[order] = np.arange(len(order))
    return where


def permuted(A: Any, order: np.ndarray) -> sp.csr_array:
    """A[order][:, order]."""
    rows = sp.csr_array(A)[order]
    return sp.csr_array((rows.data, inverse(order).astype(rows.indices.dtype)[rows.indices], rows.indptr), rows.shape)


def _cut_into_panels(width: np.ndarray, row_starts: np.ndarray) -> np.ndarray:
    """The panels of a supernode share its list of rows, which begins with its own columns."""
    pieces = -(-width // PANEL_WIDTH)
    panels, last = np.empty((pieces.sum(), 4), np.uint32), np.cumsum(pieces) - 1
    panels[:, WIDTH] = PANEL_WIDTH
    panels[last, WIDTH] = width - PANEL_WIDTH * (pieces - 1)
    ends = np.cumsum(panels[:, WIDTH], dtype=np.int64)
    panels[:, FIRST] = ends - panels[:, WIDTH]
    panels[:, ROWS_AT] = ends + np.repeat(row_starts[:-1] - (np.cumsum(width) - width), pieces)
    panels[:, ROW_COUNT] = np.repeat(row_starts[1:], pieces) - panels[:, ROWS_AT]
    return panels


def split_among_threads(
    parent: np.ndarray, last: np.ndarray, position: np.ndarray, work: np.ndarray, threads: int
) -> tuple[np.ndarray, int]:
    """Each column's part, the top being last, and the number of parts: the cut that finishes soonest."""
    total = work[parent < 0].sum()
    best, best_time = (np.zeros(len(parent), np.int64), 1), 0.9 * total
    parts = int(min(threads, total // _WORK_PER_THREAD))
    for share in (1.1, 0.55, 0.3, 0.15, 0.07) if parts > 1 else ():
        top = np.r_[work[last] > share * total / parts, True]  # the last entry answers for a root's parent, -1
        roots = np.flatnonzero(~top[:-1] & top[parent])
        if len(roots) < parts:
            continue
        owner = _balance(work[roots], parts)
        time = total - work[roots].sum() + np.bincount(owner, work[roots]).max()
        if time < 0.97 * best_time:
            by_position = np.argsort(position[roots])
            subtree = np.searchsorted(position[roots][by_position], position).clip(max=len(roots) - 1)
            best, best_time = (np.where(top[:-1], parts, owner[by_position][subtree]), parts), time
    return best


def _balance(work: np.ndarray, parts: int) -> np.ndarray:
    """Deal out jobs: the large ones each to the least loaded part, and the many small ones to level the rest."""
    by_size = np.argsort(-work, kind="stable")
    large, small = by_size[: 32 * parts], by_size[32 * parts :]
    owner, load = np.empty(len(work), np.int64), np.zeros(parts)
    for job in large:
        owner[job] = load.argmin()
        load[owner[job]] += work[job]
    room = np.cumsum(np.maximum(work.sum() / parts - load, 0))
    owner[small] = np.searchsorted(room, np.cumsum(work[small])).clip(max=parts - 1)
    return owner


@kernel
def _climb(
    indptr: np.ndarray, indices: np.ndarray, order: np.ndarray, where: np.ndarray, tree: np.ndarray, work: np.ndarray
) -> None:
    """Fill the zeroed `tree` and `work` as `elimination_tree` describes. The last two rows are scratch."""
    parent, below, last, level, position = tree[0], tree[1], tree[2], tree[3], tree[4]
    size, mark, joined = tree[5], tree[6], tree[7]
    n = len(order)
    for i in range(n):  # row i of L holds the columns on the paths from row i of A up to i
        parent[i], joined[i], mark[i] = -1, -1, i
        for entry in range(indptr[order[i]], indptr[order[i] + 1]):
            j = where[indices[entry]]
            while j < i and mark[uint64(j)] != i:
                if parent[uint64(j)] < 0:
                    parent[j] = i
                below[uint64(j)] += 1
                mark[uint64(j)] = i
                j = parent[uint64(j)]
    for j in range(n):
        size[j] += 1
        work[j] += below[j] + _COLUMN_OVERHEAD
        up = parent[j]
        if up >= 0:
            size[up] += size[j]
            work[up] += work[j]
            if below[j] == below[up] + 1 and joined[up] < 0:
                joined[up] = j
            if level[up] <= level[j]:
                level[up] = level[j] if joined[up] == j else level[j] + 1
    free = n - 1
    for j in range(n - 1, -1, -1):
        up = parent[j]
        if up < 0:
            position[j] = free
            free -= size[j]
        else:
            position[j] = mark[up]
            mark[up] -= size[j]
        mark[j] = position[j] - 1
        last[j] = last[up] if up >= 0 and joined[up] == j else j


@kernel
def _fill_rows(
    indptr: np.ndarray,
    indices: np.ndarray,
    order: np.ndarray,
    where: np.ndarray,
    supernode: np.ndarray,
    above: np.ndarray,
    ends: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Append each row to the supernodes that hold it. `ends` enters as the lists' starts."""
    for i in range(len(order)):
        rows[ends[supernode[i]]] = i
        ends[supernode[i]] += 1
        for entry in range(indptr[order[i]], indptr[order[i] + 1]):
            j = where[indices[entry]]
            if j < i:
                s = supernode[j]
                while rows[ends[s] - 1] != i:
                    rows[ends[s]] = i
                    ends[s] += 1
                    s = above[s]
