"""The one time loop, compiled for any number of runs side by side, in single or double precision.

A row of `x` has a lane for each run's solution, and then one for each run's error (see `rule`). Unknowns are in the
factor's order. Every thread runs the loop on its own part of them.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from reduction.linalg.kernels.barrier import wait
from reduction.linalg.kernels.jit import inline, kernel
from reduction.linalg.kernels.lanes import (
    Template,
    Vector,
    any_less,
    eight,
    flush_subnormals,
    interleave,
    join,
    load,
    load_halves,
    lower,
    store,
    stretch,
    upper,
    where_less,
    width_of,
    zeros,
)
from reduction.linalg.kernels.triangular import Packed, backward_block, forward_block
from simulator.integrate import rule

_UNEVEN = 1.4  # a step is bent up to this many times more than its straighter end, as measured just after corners
# Two corners a step apart look like a peak too. But only the network's own dynamics bend a step, and they leave an
# error of at least two thirds of the bulge.
_BULGE_BY_ERROR = 4.0
LOW, HIGH, ERROR = range(3)  # what `reach`, which is (3, unknowns or pairs, runs), holds
LOW_STEP, LOW_NOTE, HIGH_STEP, HIGH_NOTE = range(4)  # and `marks`: an unknown's note is how far it may reach
LAST, AREA, SQUARE_AREA = range(3)  # and a pair's `sums`: its value, and the integrals of that and of its square


class StepFactor(NamedTuple):
    """A step's matrix as L U. A Cholesky factor is both, and has no pivots: the three arrays for them are empty."""

    L: Packed
    U: Packed
    rows: np.ndarray
    row_scale: np.ndarray
    columns: np.ndarray
    rounding: np.ndarray  # what a solve adds to each unknown, as a share of it; and eight spare entries


class Rows(NamedTuple):
    """The rows of a sparse matrix that hold entries, in CSR, and the companion source of each."""

    bounds: np.ndarray  # where each part's rows begin
    rows: np.ndarray
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    source: np.ndarray


class State(NamedTuple):
    """What lasts from step to step, for each unknown."""

    solution: np.ndarray  # x and e
    differences: np.ndarray  # x's slope and curvature
    truncation: np.ndarray  # the last step's error in the charge, in volts
    weights: np.ndarray  # of that in `roughness`; empty if all are 1
    reach: np.ndarray
    marks: np.ndarray


class Pairs(NamedTuple):
    """Differences x[a] - x[b] whose extremes and integrals are kept; where a is b, x[a] itself.

    A mark's note is x[a].
    """

    bounds: np.ndarray  # where each thread's begin
    a: np.ndarray
    b: np.ndarray
    reach: np.ndarray
    marks: np.ndarray
    sums: np.ndarray


class Lane(NamedTuple):
    """One run's sources and outputs. A channel past the last one drives the error through the same column of B."""

    B_starts: np.ndarray  # (parts + 1, channels + 1): B in CSC, part by part
    B_rows: np.ndarray
    B_values: np.ndarray
    event_starts: np.ndarray  # for each step, the channels that are not zero, in CSR
    event_channels: np.ndarray
    event_values: np.ndarray
    watch_bounds: np.ndarray
    watch: np.ndarray
    watched: np.ndarray  # (steps, 2, watch): x and e


@kernel
def advance(
    thread: int,
    barrier: np.ndarray,
    bounds: np.ndarray,
    factor: StepFactor,
    C: Rows,
    Gamma: Rows,
    state: State,
    pairs: Pairs,
    lanes: tuple[Lane, ...],
    table: np.ndarray,
    work: np.ndarray,
    roughness: np.ndarray,
    runs: Template,
) -> None:
    """Take a step for each row of `table`, which is (steps, the rule's coefficients, runs).

    `bounds` has the parts' first columns and, below, their first panels. Each thread solves in its own row of `work`,
    which is zero between steps. Thread 0 also does the top, on which the parts meet, while the others wait. An empty
    `barrier` says that they never meet. `roughness` gets each step's largest weighted truncation error.
    """
    half, threads = zeros(runs), bounds.shape[1] - 2
    zero, x = zeros(runs + runs), work[thread]
    top, size, n = bounds[0, threads], bounds[0, threads + 1], 2 * len(runs)
    mine = range(thread, threads + 1 if thread == 0 and top < size else thread + 1, threads)
    flush_subnormals(True)
    for k in range(len(table)):
        step, arrivals = table[k], 3 * k * threads
        for part in mine:
            _right_hand_side(part, C, Gamma, lanes, k, step, x, zero)
        _pivot(factor.rows, factor.row_scale, x, work[-1], zero, False)
        forward_block(factor.L, bounds[1, thread], bounds[1, thread + 1], x, zero)
        if len(barrier):
            wait(barrier, arrivals + threads)
            if thread == 0:
                _solve_top(factor, bounds, work, zero)
            wait(barrier, arrivals + 2 * threads)
        backward_block(factor.U, bounds[1, thread], bounds[1, thread + 1], x, zero)
        _pivot(factor.columns, factor.row_scale, x, work[-1], zero, True)
        rough, of_the_rest = eight(half), half
        for part in mine:
            first, end = bounds[0, part], bounds[0, part + 1]
            rest = end - (end - first) % (8 // len(runs))
            rough = _record(first, rest, x, factor.rounding, state, step, rough, half)
            of_the_rest = _record(rest, end, x, factor.rounding, state, step, of_the_rest, half)
        store(roughness[thread], 8 * k, max(rough, lower(of_the_rest, rough)))
        x[top * n :] = 0.0
        if len(barrier):
            wait(barrier, arrivals + 3 * threads)
        for part in mine:
            _update_companions(part, C, Gamma, state, step, half, zero)
            _watch(part, lanes, k, step, state.solution)
        _record_pairs(thread, pairs, state.solution, step, half)
    flush_subnormals(False)


@inline
def _coefficient(step: np.ndarray, name: int, half: Vector) -> Vector:
    return load(step, name * width_of(half), half)


@inline
def _right_hand_side(
    part: int, C: Rows, Gamma: Rows, lanes: tuple[Lane, ...], k: int, step: np.ndarray, x: np.ndarray, zero: Vector
) -> None:
    """x += B u + J - K."""
    n, runs = width_of(zero), len(lanes)
    for r in range(C.bounds[part], C.bounds[part + 1]):
        store(x, C.rows[r] * n, load(x, C.rows[r] * n, zero) + load(C.source, r * n, zero))
    for r in range(Gamma.bounds[part], Gamma.bounds[part + 1]):
        store(x, Gamma.rows[r] * n, load(x, Gamma.rows[r] * n, zero) - load(Gamma.source, r * n, zero))
    for run in range(runs):
        if not step[rule.TAKEN, run]:
            continue
        lane = lanes[run]
        channels = lane.B_starts.shape[1] - 1
        for event in range(uint64(lane.event_starts[k]), uint64(lane.event_starts[k + 1])):
            channel, at, value = np.int64(lane.event_channels[event]), run, lane.event_values[event]
            if channel >= channels:
                channel, at = channel - channels, run + runs
            for entry in range(lane.B_starts[part, uint64(channel)], lane.B_starts[part, uint64(channel + 1)]):
                x[uint64(lane.B_rows[entry] * n + at)] += lane.B_values[entry] * value


@inline
def _pivot(order: np.ndarray, scale: np.ndarray, x: np.ndarray, spare: np.ndarray, zero: Vector, back: bool) -> None:
    """x = (scale x)[order]; or with `back`, x[order] = x."""
    n = width_of(zero)
    for i in range(len(order)):
        if back:
            store(spare, order[i] * n, load(x, i * n, zero))
        else:
            store(spare, i * n, load(x, order[i] * n, zero) * scale[order[i]])
    for i in range(len(order)):
        store(x, i * n, load(spare, i * n, zero))


@inline
def _solve_top(factor: StepFactor, bounds: np.ndarray, work: np.ndarray, zero: Vector) -> None:
    """Add up what the threads bring to the top, solve there, and hand each the solution."""
    threads, n = bounds.shape[1] - 2, width_of(zero)
    x, top = work[0], range(bounds[0, threads] * n, bounds[0, threads + 1] * n, n)
    for other in range(1, threads):
        for at in top:
            store(x, at, load(x, at, zero) + load(work[other], at, zero))
    forward_block(factor.L, bounds[1, threads], bounds[1, threads + 1], x, zero)
    backward_block(factor.U, bounds[1, threads], bounds[1, threads + 1], x, zero)
    for other in range(1, threads):
        for at in top:
            store(work[other], at, load(x, at, zero))


@inline
def _record(
    first: int,
    end: int,
    x: np.ndarray,
    rounding: np.ndarray,
    state: State,
    step: np.ndarray,
    rough: Vector,
    half: Vector,
) -> Vector:
    """Move the solution from x to the state, with its differences, truncation error and extremes.

    It takes as many unknowns at a time as fill `rough` with their runs.
    """
    zero, runs = zeros(rough), width_of(half)
    to_slope, to_curvature = _for_each(step, rule.SLOPE, half, zero), _for_each(step, rule.CURVATURE, half, zero)
    by_jerk, number = _for_each(step, rule.CHARGE_BY_JERK, half, zero), _for_each(step, rule.NUMBER, half, zero)
    by_curvature, taken = _for_each(step, rule.CHARGE_BY_CURVATURE, half, zero), _for_each(step, rule.TAKEN, half, zero)
    settling, to_bulge = _for_each(step, rule.SETTLING, half, zero), _for_each(step, rule.BULGE, half, zero)
    step_before, some_idle = _for_each(step, rule.STEP_BEFORE, half, zero), any_less(taken, zero + 1.0)
    unjudged = where_less(zero, number, zero, zero + np.inf)
    unjudged_before = where_less(zero, step_before * number, zero, zero + np.inf)
    at_once = width_of(zero) // runs
    for i in range(first, end, at_once):
        v, e = load_halves(x, i, half, zero)
        ended, last_e = load_halves(state.solution, i, half, zero)
        last_slope, last_curvature = load_halves(state.differences, i, half, zero)
        store(x, 2 * i * runs, interleave(zero, zero, half))
        e = e + v * stretch(load(rounding, i, zero), half)
        slope = (v - ended) * to_slope
        curvature = (slope - last_slope) * to_curvature
        truncation = (curvature - last_curvature) * by_jerk + curvature * by_curvature
        if some_idle:
            v, e = where_less(zero, taken, v, ended), where_less(zero, taken, e, last_e)
            slope, curvature = (
                where_less(zero, taken, slope, last_slope),
                where_less(zero, taken, curvature, last_curvature),
            )
        store(state.solution, 2 * i * runs, interleave(v, e, half))
        store(state.differences, 2 * i * runs, interleave(slope, curvature, half))
        store(state.truncation, i * runs, truncation)
        weight = load(state.weights, i * runs, zero) if len(state.weights) else taken
        rough = max(rough, abs(truncation) * weight)
        error = abs(e) + abs(curvature) * settling
        late = rule.late_error(last_e, e)
        at = _at(state.reach, ERROR, i)
        worst = max(load(state.reach, at, zero), max(late - unjudged_before, error - unjudged))
        store(state.reach, at, worst)
        # The step before: a peak may lie inside it. A corner's curvature shows at one end only, and does not count.
        rise = last_slope * step_before
        bent, last_bent = abs(curvature), abs(last_curvature)
        smooth = where_less(
            curvature * last_curvature,
            zero,
            zero,
            min(min(bent, last_bent) * _UNEVEN, (bent + last_bent) * 0.5),
        )
        bulge = min(max(smooth * to_bulge - abs(rise) * 0.25, zero), worst * _BULGE_BY_ERROR)
        began = ended - rise
        lowest = min(began - late, min(began, ended) - last_e - bulge) + unjudged_before
        highest = max(began + late, max(began, ended) - last_e + bulge) - unjudged_before
        lowest, highest = min(lowest, v - error + unjudged), max(highest, v + error - unjudged)
        if _passes_extremes(state.reach, i, lowest, highest):
            _mark(state.reach, state.marks, i, LOW, v, unjudged, number)
            _mark(state.reach, state.marks, i, HIGH, v, unjudged, number)
            low, high = _at(state.marks, LOW_NOTE, i), _at(state.marks, HIGH_NOTE, i)
            store(state.marks, low, min(lowest, load(state.marks, low, zero)))
            store(state.marks, high, max(highest, load(state.marks, high, zero)))
            rough = max(rough, bulge * weight)
    return rough


@inline
def _for_each(step: np.ndarray, name: int, half: Vector, like: Vector) -> Vector:
    """A coefficient, for each of the unknowns that are taken at a time."""
    return lower(_coefficient(step, name, half), like)


@inline
def _at(kept: np.ndarray, what: int, i: int) -> int:
    return (what * kept.shape[1] + i) * kept.shape[2]


@inline
def _passes_extremes(reach: np.ndarray, i: int, lowest: Vector, highest: Vector) -> bool:
    low, high = load(reach, _at(reach, LOW, i), lowest), load(reach, _at(reach, HIGH, i), lowest)
    return any_less(lowest, low) | any_less(high, highest)


@inline
def _mark(
    reach: np.ndarray, marks: np.ndarray, i: int, side: int, v: Vector, unjudged: Vector, number: Vector
) -> Vector:
    """Keep each lane's new extreme on one side, with its step. Returns what is positive in the lanes that have one."""
    at, mark, zero = _at(reach, side, i), _at(marks, 2 * side, i), zeros(v)
    best = load(reach, at, v)
    beyond = (best - v if side == LOW else v - best) - unjudged
    store(reach, at, where_less(zero, beyond, v, best))
    store(marks, mark, where_less(zero, beyond, number, load(marks, mark, v)))
    return beyond


@inline
def _update_companions(
    part: int, C: Rows, Gamma: Rows, state: State, step: np.ndarray, half: Vector, zero: Vector
) -> None:
    """J' and K'. The error's lanes get the truncation errors too."""
    n, runs = width_of(zero), width_of(half)
    gain, memory = _coefficient(step, rule.CHARGE_GAIN, half), _coefficient(step, rule.MEMORY, half)
    gain, memory, share = (
        join(gain, gain, zero),
        join(memory, memory, zero),
        _coefficient(step, rule.CHARGE_SHARE, half),
    )
    for r in range(C.bounds[part], C.bounds[part + 1]):
        charge = zero
        for entry in range(C.starts[r], C.starts[r + uint64(1)]):
            j = C.columns[entry]
            slip = join(half, load(state.truncation, j * runs, half) * share, zero)
            charge = charge + (load(state.solution, j * n, zero) + slip) * C.values[entry]
        store(C.source, r * n, charge * gain - memory * load(C.source, r * n, zero))
    gain = _coefficient(step, rule.FLUX_GAIN, half)
    by_slope, by_curvature = (
        _coefficient(step, rule.FLUX_BY_SLOPE, half),
        _coefficient(step, rule.FLUX_BY_CURVATURE, half),
    )
    for r in range(Gamma.bounds[part], Gamma.bounds[part + 1]):
        rate = zero
        for entry in range(Gamma.starts[r], Gamma.starts[r + uint64(1)]):
            j = Gamma.columns[entry]
            differences = load(state.differences, j * n, zero)
            slip = join(half, lower(differences, half) * by_slope + upper(differences, half) * by_curvature, zero)
            rate = rate + (load(state.solution, j * n, zero) + slip) * Gamma.values[entry]
        store(Gamma.source, r * n, load(Gamma.source, r * n, zero) + rate * join(gain, gain, zero))


@inline
def _watch(part: int, lanes: tuple[Lane, ...], k: int, step: np.ndarray, solution: np.ndarray) -> None:
    for run in range(len(lanes)):
        lane = lanes[run]
        for w in range(lane.watch_bounds[part], lane.watch_bounds[part + (step[rule.TAKEN, run] > 0)]):
            lane.watched[k, 0, w] = solution[lane.watch[w], run]
            lane.watched[k, 1, w] = solution[lane.watch[w], run + len(lanes)]


@inline
def _record_pairs(thread: int, pairs: Pairs, solution: np.ndarray, step: np.ndarray, half: Vector) -> None:
    n, number = 2 * width_of(half), _coefficient(step, rule.NUMBER, half)
    unjudged = where_less(half, number, half, half + np.inf)
    seconds, runs = where_less(half, number, _coefficient(step, rule.SECONDS, half), half), width_of(half)
    by_half, by_third = seconds * 0.5, seconds * (1 / 3)
    for p in range(pairs.bounds[thread], pairs.bounds[thread + 1]):
        a, b = pairs.a[uint64(p)], pairs.b[uint64(p)]
        plus = load(solution, a * n, half)
        across = plus if a == b else plus - load(solution, b * n, half)
        last = load(pairs.sums, (3 * p + LAST) * runs, half)
        store(pairs.sums, (3 * p + LAST) * runs, across)
        area, square = (3 * p + AREA) * runs, (3 * p + SQUARE_AREA) * runs
        store(pairs.sums, area, load(pairs.sums, area, half) + (across + last) * by_half)
        store(pairs.sums, square, load(pairs.sums, square, half) + (across * (across + last) + last * last) * by_third)
        if _passes_extremes(pairs.reach, p, across + unjudged, across - unjudged):
            for side in (LOW, HIGH):
                at, new = (
                    _at(pairs.marks, 2 * side + 1, p),
                    _mark(pairs.reach, pairs.marks, p, side, across, unjudged, number),
                )
                store(pairs.marks, at, where_less(half, new, plus, load(pairs.marks, at, half)))
