"""The plan of a multifrontal factorization: which panels share a dense front, who works on it, and where it is kept.

A front holds some columns of L, and the rows below them. Eliminating the columns leaves an update for those rows,
which waits on a stack until the parent front takes it in.
"""

from typing import NamedTuple

import numpy as np

from reduction.linalg.kernels.jit import kernel
from reduction.linalg.kernels.triangular import ROW_COUNT, ROWS_AT, WIDTH
from reduction.linalg.supernodes import PanelLayout, split_among_threads

# What a front costs beside its arithmetic, in operations of BLAS: measured on meshes and on IBM's grids.
_FRONT_OVERHEAD, _ENTRY_OVERHEAD = 3000.0, 15.0
_OPERATIONS_PER_WORK = 40  # a solve takes as long over one entry of L, which is the unit of a thread's work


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
