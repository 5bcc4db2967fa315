"""The compiled time loop of analysis.time_loop, for eight runs at once. The last axis of a block is the lane."""

from typing import Any

import numpy as np
from numba import uint64

from reduction.linalg.kernels.jit import inline, kernel
from reduction.linalg.kernels.lanes import load8, store
from reduction.linalg.kernels.triangular import BLOCK_LANES as LANES
from reduction.linalg.kernels.triangular import Packed
from simulator.integrate.time_loop import CURRENT, PRODUCT, ROUGHNESS, Rows
from simulator.workflows.sweep.block_solve import backward, forward
from simulator.workflows.sweep.comparisons import any_less, magnitude, where_less

Vector = Any  # a double for each lane
_UNDERFLOW = 1e-150  # volts; smaller ones would become subnormal, which is slow


@kernel
def advance(
    parts: tuple[int, int],
    bounds: np.ndarray,
    L: Packed,
    C: Rows,
    Gamma: Rows,
    charges: np.ndarray,
    fluxes: np.ndarray,
    x: np.ndarray,
    extremes: np.ndarray,
    when: np.ndarray,
    sigma: float,
    first_steps: np.ndarray,
    memory: np.ndarray,
    error_constants: np.ndarray,
    B: tuple[Rows, ...],
    channels: tuple[np.ndarray, ...],
    watch: tuple[np.ndarray, ...],
    watched: tuple[np.ndarray, ...],
) -> None:
    """Take a step for each row of `memory`, and leave the last solution in x.

    It covers a range of the layout's parts, which must not depend on the rest. `bounds` is as in time_loop.
    `first_steps` has the number of each lane's first step, from 1. A lane with 0 there sits out, and keeps its state.
    The tuples have an entry for each lane. `extremes` and `when` are (2, unknowns, lanes): lows, then highs.
    """
    first, end = bounds[0, parts[0]], bounds[0, parts[1]]
    numbers = load8(first_steps, 0)
    zero = numbers * 0.0
    # What is smaller than this counts as 0 V. In a lane that sits out, everything does.
    floor = where_less(zero, numbers, zero + _UNDERFLOW, zero + np.inf)
    for i in range(first, end):
        store(x, i * LANES, zero)
    for k in range(len(memory)):
        rule = load8(memory, k * LANES)
        for lane in range(LANES):
            if first_steps[lane]:
                _add_sources(parts, B[lane], channels[lane][k], lane, x)
        _add_histories(parts, C, Gamma, charges, fluxes, sigma, rule, x)
        forward(L, bounds[1, parts[0]], bounds[1, parts[1]], x)
        backward(L, bounds[1, parts[0]], bounds[1, parts[1]], x)
        _remember(parts, C, Gamma, charges, fluxes, sigma, rule, load8(error_constants, k * LANES), numbers, floor, x)
        for lane in range(LANES):
            if first_steps[lane]:
                unknowns, row = watch[lane], watched[lane][k]
                for w in range(len(unknowns)):
                    if first <= unknowns[w] < end:
                        row[w] = x[unknowns[w], lane]
        _track_extremes(first, end, x, floor, numbers + float(k), extremes, when, k + 1 < len(memory))


@inline
def _at(row: int, column: int) -> int:
    """Where an entry of a history, which is (rows, 3, lanes), begins."""
    return (3 * row + column) * LANES


@inline
def _rows_of(matrix: Rows, parts: tuple[int, int]) -> tuple[np.int64, np.int64]:
    return np.int64(matrix[0][parts[0]]), np.int64(matrix[0][parts[1]])


@inline
def _flushed(value: Vector, floor: Vector) -> Vector:
    return where_less(magnitude(value), floor, value * 0.0, value)


@inline
def _add_sources(parts: tuple[int, int], B: Rows, channels: np.ndarray, lane: int, x: np.ndarray) -> None:
    _, rows, indptr, indices, data = B
    for r in range(*_rows_of(B, parts)):
        total = 0.0
        for entry in range(indptr[r], indptr[r + 1]):
            total += data[entry] * channels[indices[entry]]
        x[rows[r], uint64(lane)] = total


@inline
def _add_histories(
    parts: tuple[int, int],
    C: Rows,
    Gamma: Rows,
    charges: np.ndarray,
    fluxes: np.ndarray,
    sigma: float,
    memory: Vector,
    x: np.ndarray,
) -> None:
    for r in range(*_rows_of(C, parts)):
        at = C[1][r] * LANES
        stored = load8(charges, _at(r, PRODUCT)) * sigma + memory * load8(charges, _at(r, CURRENT))
        store(x, at, load8(x, at) + stored)
    for r in range(*_rows_of(Gamma, parts)):
        at = Gamma[1][r] * LANES
        carried = load8(fluxes, _at(r, CURRENT)) + memory * (1 / sigma) * load8(fluxes, _at(r, PRODUCT))
        store(x, at, load8(x, at) - carried)


@inline
def _remember(
    parts: tuple[int, int],
    C: Rows,
    Gamma: Rows,
    charges: np.ndarray,
    fluxes: np.ndarray,
    sigma: float,
    memory: Vector,
    weight: Vector,
    active: Vector,
    floor: Vector,
    x: np.ndarray,
) -> None:
    """Bring the histories up to date, in the lanes where `active` is positive."""
    zero = active * 0.0
    _, rows, indptr, indices, data = C
    for r in range(*_rows_of(C, parts)):
        charge = zero
        for entry in range(indptr[r], indptr[r + 1]):
            charge = charge + _flushed(load8(x, indices[entry] * LANES), floor) * data[entry]
        before = memory * load8(charges, _at(r, CURRENT))
        current = (charge - load8(charges, _at(r, PRODUCT))) * sigma - before
        _update(charges, r, active, charge, current, weight * (current - before))
    _, rows, indptr, indices, data = Gamma
    for r in range(*_rows_of(Gamma, parts)):
        rate = zero
        for entry in range(indptr[r], indptr[r + 1]):
            rate = rate + _flushed(load8(x, indices[entry] * LANES), floor) * data[entry]
        before = memory * load8(fluxes, _at(r, PRODUCT))
        current = load8(fluxes, _at(r, CURRENT)) + (rate + before) * (1 / sigma)
        _update(fluxes, r, active, rate, current, weight * (1 / sigma) * (rate - before))


@inline
def _update(history: np.ndarray, row: int, active: Vector, product: Vector, current: Vector, rough: Vector) -> None:
    zero, roughest = active * 0.0, load8(history, _at(row, ROUGHNESS))
    rough = where_less(magnitude(roughest), magnitude(rough), rough, roughest)
    store(history, _at(row, PRODUCT), where_less(zero, active, product, load8(history, _at(row, PRODUCT))))
    store(history, _at(row, CURRENT), where_less(zero, active, current, load8(history, _at(row, CURRENT))))
    store(history, _at(row, ROUGHNESS), where_less(zero, active, rough, roughest))


@inline
def _track_extremes(
    first: int,
    end: int,
    x: np.ndarray,
    floor: Vector,
    step: Vector,
    extremes: np.ndarray,
    when: np.ndarray,
    clear: bool,
) -> None:
    zero = step * 0.0
    for at in range(first * LANES, end * LANES, LANES):
        value = _flushed(load8(x, at), floor)
        if clear:
            store(x, at, zero)
        low, high = load8(extremes, at), load8(extremes, x.size + at)
        if any_less(value, low):
            store(extremes, at, where_less(value, low, value, low))
            store(when, at, where_less(value, low, step, load8(when, at)))
        if any_less(high, value):
            store(extremes, x.size + at, where_less(high, value, value, high))
            store(when, x.size + at, where_less(high, value, step, load8(when, x.size + at)))
