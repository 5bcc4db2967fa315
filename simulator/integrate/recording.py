"""What the time loop keeps of the steps that it takes: extremes, estimated errors, and integrals.

Nothing here changes the solution. As in the loop, a vector has a lane for each run, or for each run of a few unknowns.
"""

from typing import NamedTuple

import numpy as np

from reduction.linalg.kernels.jit import inline
from reduction.linalg.kernels.lanes import Vector, any_less, load, store, where_less, width_of, zeros
from simulator.integrate import rule
from simulator.integrate.extremes import Extremes, PairExtremes, Tally

_UNEVEN = 1.4  # a step is bent up to this many times more than its straighter end, as measured just after corners
# Two corners a step apart look like a peak too. But only the network's own dynamics bend a step, and they leave an
# error of at least two thirds of the bulge.
_BULGE_BY_ERROR = 4.0
LOW, HIGH, ERROR = range(3)  # what `reach` holds
LOW_STEP, LOW_NOTE, HIGH_STEP, HIGH_NOTE = range(4)  # and `marks`
LAST, AREA, SQUARE_AREA = range(3)  # and a pair's `sums`: its value, and the integrals of that and of its square


class Kept(NamedTuple):
    """The extremes so far. An unknown's note is how far it may reach with its error, and a pair's is x[a]."""

    reach: np.ndarray  # (3, unknowns or pairs, runs)
    marks: np.ndarray  # (4, unknowns or pairs, runs)


class KeptPairs(NamedTuple):
    """Differences x[a] - x[b] whose extremes and integrals are kept; where a is b, x[a] itself."""

    bounds: np.ndarray  # where each thread's begin
    a: np.ndarray
    b: np.ndarray
    kept: Kept
    sums: np.ndarray


def clear(unknowns: Kept, pairs: KeptPairs, run: int, judged: bool) -> None:
    """Start a lane's record anew. With `judged`, its rest counts among its extremes."""
    pairs.sums[..., run] = 0.0
    for kept in (unknowns, pairs.kept):
        kept.reach[..., run].T[:] = (0, 0, 0) if judged else (np.inf, -np.inf, 0)
        kept.marks[..., run].T[:] = (0, 0, 0, 0) if judged else (0, np.inf, 0, -np.inf)


def gather(
    kept: Kept, pairs: KeptPairs, runs: slice, times: np.ndarray, rows: np.ndarray, pair_rows: np.ndarray
) -> Tally:
    """What these lanes together have kept of these rows of unknowns and of pairs, for a run with these times."""
    areas = pairs.sums[pair_rows, AREA:, runs].sum(axis=2, dtype=float).T
    return Tally(
        Extremes(*_extremes(kept, runs, times, rows)[:4]),
        PairExtremes(*_extremes(pairs.kept, runs, times, pair_rows), *areas),
        kept.marks[LOW_NOTE, :, runs].min(axis=1)[rows],
        kept.marks[HIGH_NOTE, :, runs].max(axis=1)[rows],
        kept.reach[ERROR, :, runs].max(axis=1)[rows],
    )


def _extremes(kept: Kept, runs: slice, times: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """The lowest and the highest value in any of the lanes, then their times, then their notes."""
    reach, marks = kept.reach[..., runs], kept.marks[..., runs]
    lanes = np.array([reach[LOW].argmin(axis=1), reach[HIGH].argmax(axis=1)])[:, rows]
    values, steps = reach[np.c_[[LOW, HIGH]], rows, lanes], marks[np.c_[[LOW_STEP, HIGH_STEP]], rows, lanes]
    notes = marks[np.c_[[LOW_NOTE, HIGH_NOTE]], rows, lanes]
    return *values.astype(float), *times.take(steps.astype(np.int64), mode="clip"), *notes.astype(float)


@inline
def step_facts(step: np.ndarray, half: Vector, like: Vector) -> tuple[Vector, ...]:
    """What `record_unknowns` needs of a step. Infinity, added or taken away, keeps an unjudged value from counting."""
    zero, number = zeros(like), rule.for_lanes(step, rule.NUMBER, half, like)
    settling, to_bulge = rule.for_lanes(step, rule.SETTLING, half, like), rule.for_lanes(step, rule.BULGE, half, like)
    step_before = rule.for_lanes(step, rule.STEP_BEFORE, half, like)
    unjudged = where_less(zero, number, zero, zero + np.inf)
    unjudged_before = where_less(zero, step_before * number, zero, zero + np.inf)
    return number, settling, to_bulge, step_before, unjudged, unjudged_before


@inline
def record_unknowns(kept: Kept, i: int, last: tuple[Vector, ...], now: tuple[Vector, ...], facts: tuple) -> Vector:
    """Count in a step of the unknowns from i on. `last` and `now` are x, e, and x's slope and curvature at its ends.

    Returns how far a new extreme may lie between two steps, which shorter steps would show.
    """
    (ended, last_e, last_slope, last_curvature), (v, e, _, curvature), zero = last, now, zeros(now[0])
    number, settling, to_bulge, step_before, unjudged, unjudged_before = facts
    error, late, at = abs(e) + abs(curvature) * settling, rule.late_error(last_e, e), _at(kept.reach, ERROR, i)
    worst = max(load(kept.reach, at, zero), max(late - unjudged_before, error - unjudged))
    store(kept.reach, at, worst)
    # The step before: a peak may lie inside it. A corner's curvature shows at one end only, and does not count.
    rise, bent, last_bent = last_slope * step_before, abs(curvature), abs(last_curvature)
    smooth = min(min(bent, last_bent) * _UNEVEN, (bent + last_bent) * 0.5)
    smooth = where_less(curvature * last_curvature, zero, zero, smooth)
    bulge = min(max(smooth * to_bulge - abs(rise) * 0.25, zero), worst * _BULGE_BY_ERROR)
    began = ended - rise
    lowest = min(began - late, min(began, ended) - last_e - bulge) + unjudged_before
    highest = max(began + late, max(began, ended) - last_e + bulge) - unjudged_before
    lowest, highest = min(lowest, v - error + unjudged), max(highest, v + error - unjudged)
    if not _passes_extremes(kept.reach, i, lowest, highest):
        return zero
    _mark(kept, i, LOW, v, unjudged, number)
    _mark(kept, i, HIGH, v, unjudged, number)
    low, high = _at(kept.marks, LOW_NOTE, i), _at(kept.marks, HIGH_NOTE, i)
    store(kept.marks, low, min(lowest, load(kept.marks, low, zero)))
    store(kept.marks, high, max(highest, load(kept.marks, high, zero)))
    return bulge


@inline
def record_pairs(thread: int, pairs: KeptPairs, solution: np.ndarray, step: np.ndarray, half: Vector) -> None:
    """Count in a step of this thread's pairs."""
    runs, number, kept = width_of(half), rule.for_lanes(step, rule.NUMBER, half, half), pairs.kept
    unjudged = where_less(half, number, half, half + np.inf)
    seconds = where_less(half, number, rule.for_lanes(step, rule.SECONDS, half, half), half)
    n, by_half, by_third = 2 * runs, seconds * 0.5, seconds * (1 / 3)
    for p in range(pairs.bounds[thread], pairs.bounds[thread + 1]):
        a, b = pairs.a[np.uint64(p)], pairs.b[np.uint64(p)]
        plus = load(solution, a * n, half)
        across = plus if a == b else plus - load(solution, b * n, half)
        last = load(pairs.sums, (3 * p + LAST) * runs, half)
        store(pairs.sums, (3 * p + LAST) * runs, across)
        area, square = (3 * p + AREA) * runs, (3 * p + SQUARE_AREA) * runs
        store(pairs.sums, area, load(pairs.sums, area, half) + (across + last) * by_half)
        store(pairs.sums, square, load(pairs.sums, square, half) + (across * (across + last) + last * last) * by_third)
        if _passes_extremes(kept.reach, p, across + unjudged, across - unjudged):
            for side in (LOW, HIGH):
                at, new = _at(kept.marks, 2 * side + 1, p), _mark(kept, p, side, across, unjudged, number)
                store(kept.marks, at, where_less(half, new, plus, load(kept.marks, at, half)))


@inline
def _at(table: np.ndarray, what: int, i: int) -> int:
    return (what * table.shape[1] + i) * table.shape[2]


@inline
def _passes_extremes(reach: np.ndarray, i: int, lowest: Vector, highest: Vector) -> bool:
    low, high = load(reach, _at(reach, LOW, i), lowest), load(reach, _at(reach, HIGH, i), lowest)
    return any_less(lowest, low) | any_less(high, highest)


@inline
def _mark(kept: Kept, i: int, side: int, v: Vector, unjudged: Vector, number: Vector) -> Vector:
    """Keep each lane's new extreme on one side, with its step. Returns what is positive in the lanes that have one."""
    at, mark, zero = _at(kept.reach, side, i), _at(kept.marks, 2 * side, i), zeros(v)
    best = load(kept.reach, at, v)
    beyond = (best - v if side == LOW else v - best) - unjudged
    store(kept.reach, at, where_less(zero, beyond, v, best))
    store(kept.marks, mark, where_less(zero, beyond, number, load(kept.marks, mark, v)))
    return beyond
