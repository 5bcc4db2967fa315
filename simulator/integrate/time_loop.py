"""The one time loop, compiled for any number of runs side by side, in single or double precision.

A row of `x` has a lane for each run's solution, and then one for each run's error (see `rule`). Unknowns are in the
factor's order. Every thread runs the loop on its own part of them. What is kept of the steps is in `recording`.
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
from simulator.integrate.recording import Kept, KeptPairs, record_pairs, record_unknowns, step_facts
from simulator.integrate.rule import for_lanes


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
    kept: Kept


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
    pairs: KeptPairs,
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
            rough = _accept(first, rest, x, factor.rounding, state, step, rough, half)
            of_the_rest = _accept(rest, end, x, factor.rounding, state, step, of_the_rest, half)
        store(roughness[thread], 8 * k, max(rough, lower(of_the_rest, rough)))
        x[top * n :] = 0.0
        if len(barrier):
            wait(barrier, arrivals + 3 * threads)
        for part in mine:
            _update_companions(part, C, Gamma, state, step, half, zero)
            _watch(part, lanes, k, step, state.solution)
        record_pairs(thread, pairs, state.solution, step, half)
    flush_subnormals(False)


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
def _accept(
    first: int,
    end: int,
    x: np.ndarray,
    rounding: np.ndarray,
    state: State,
    step: np.ndarray,
    rough: Vector,
    half: Vector,
) -> Vector:
    """Move the solution from x to the state, with its differences and its truncation error, and have it recorded.

    It takes as many unknowns at a time as fill `rough` with their runs.
    """
    zero, runs, facts = zeros(rough), width_of(half), step_facts(step, half, rough)
    to_slope, to_curvature = for_lanes(step, rule.SLOPE, half, zero), for_lanes(step, rule.CURVATURE, half, zero)
    by_jerk, taken = for_lanes(step, rule.CHARGE_BY_JERK, half, zero), for_lanes(step, rule.TAKEN, half, zero)
    by_curvature, some_idle = for_lanes(step, rule.CHARGE_BY_CURVATURE, half, zero), any_less(taken, zero + 1.0)
    for i in range(first, end, width_of(zero) // runs):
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
            slope = where_less(zero, taken, slope, last_slope)
            curvature = where_less(zero, taken, curvature, last_curvature)
        store(state.solution, 2 * i * runs, interleave(v, e, half))
        store(state.differences, 2 * i * runs, interleave(slope, curvature, half))
        store(state.truncation, i * runs, truncation)
        last, now = (ended, last_e, last_slope, last_curvature), (v, e, slope, curvature)
        bulge = record_unknowns(state.kept, i, last, now, facts)
        weight = load(state.weights, i * runs, zero) if len(state.weights) else taken
        rough = max(rough, max(abs(truncation), bulge) * weight)
    return rough


@inline
def _update_companions(
    part: int, C: Rows, Gamma: Rows, state: State, step: np.ndarray, half: Vector, zero: Vector
) -> None:
    """J' and K'. The error's lanes get the truncation errors too."""
    n, runs, share = width_of(zero), width_of(half), for_lanes(step, rule.CHARGE_SHARE, half, half)
    gain, memory = for_lanes(step, rule.CHARGE_GAIN, half, zero), for_lanes(step, rule.MEMORY, half, zero)
    for r in range(C.bounds[part], C.bounds[part + 1]):
        charge = zero
        for entry in range(C.starts[r], C.starts[r + uint64(1)]):
            j = C.columns[entry]
            slip = join(half, load(state.truncation, j * runs, half) * share, zero)
            charge = charge + (load(state.solution, j * n, zero) + slip) * C.values[entry]
        store(C.source, r * n, charge * gain - memory * load(C.source, r * n, zero))
    gain, by_slope = for_lanes(step, rule.FLUX_GAIN, half, zero), for_lanes(step, rule.FLUX_BY_SLOPE, half, half)
    by_curvature = for_lanes(step, rule.FLUX_BY_CURVATURE, half, half)
    for r in range(Gamma.bounds[part], Gamma.bounds[part + 1]):
        rate = zero
        for entry in range(Gamma.starts[r], Gamma.starts[r + uint64(1)]):
            j = Gamma.columns[entry]
            differences = load(state.differences, j * n, zero)
            slip = join(half, lower(differences, half) * by_slope + upper(differences, half) * by_curvature, zero)
            rate = rate + (load(state.solution, j * n, zero) + slip) * Gamma.values[entry]
        store(Gamma.source, r * n, load(Gamma.source, r * n, zero) + rate * gain)


@inline
def _watch(part: int, lanes: tuple[Lane, ...], k: int, step: np.ndarray, solution: np.ndarray) -> None:
    for run in range(len(lanes)):
        lane = lanes[run]
        for w in range(lane.watch_bounds[part], lane.watch_bounds[part + (step[rule.TAKEN, run] > 0)]):
            lane.watched[k, 0, w] = solution[lane.watch[w], run]
            lane.watched[k, 1, w] = solution[lane.watch[w], run + len(lanes)]
