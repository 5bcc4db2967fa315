"""The compiled time loop. Every thread runs it on its own part of the unknowns, which are in the factor's order."""

import numpy as np
from numba import uint64

from reduction.linalg.kernels.barrier import wait
from reduction.linalg.kernels.jit import inline, kernel
from reduction.linalg.kernels.triangular import Packed, backward, forward

# The rows of a sparse matrix that hold entries: where each part's begin, their numbers, and the CSR arrays.
Rows = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]

# The columns of a history. PRODUCT is C v or Gamma v, CURRENT is what the capacitors or inductors carry, and
# ROUGHNESS is the largest change that one step has made in what the rule takes to be a straight line.
PRODUCT, CURRENT, ROUGHNESS = range(3)
VOLTAGE, LOW, HIGH = range(3)  # the rows of `state`; `when` has the steps of the last two
_UNDERFLOW = 1e-150  # volts; smaller ones would become subnormal, which is slow


@kernel
def advance(
    thread: int,
    barrier: np.ndarray,
    L: Packed,
    bounds: np.ndarray,
    B: Rows,
    C: Rows,
    Gamma: Rows,
    charges: np.ndarray,
    fluxes: np.ndarray,
    work: np.ndarray,
    state: np.ndarray,
    when: np.ndarray,
    watch: np.ndarray,
    watch_bounds: np.ndarray,
    first_step: int,
    sigma: float,
    memory: np.ndarray,
    error_constants: np.ndarray,
    channels: np.ndarray,
    watched: np.ndarray,
) -> None:
    """Take a step for each row of `channels`, and write the watched unknowns to the same row of `watched`.

    `bounds` has the parts' first columns and, below, their first panels. Each thread solves in its own row of
    `work`, which is zero between steps. Thread 0 also does the top, on which the parts meet, while the others wait.
    """
    threads = bounds.shape[1] - 2
    top, size = bounds[0, threads], bounds[0, threads + 1]
    x, v, arrivals = work[thread], state[VOLTAGE], 0
    for k in range(len(channels)):
        weight = error_constants[k]
        _right_hand_side(thread, B, C, Gamma, charges, fluxes, sigma, memory[k], channels[k], x)
        forward(L, bounds[1, thread], bounds[1, thread + 1], x)
        if top < size:
            wait(barrier, arrivals + threads)
            if thread == 0:
                _right_hand_side(threads, B, C, Gamma, charges, fluxes, sigma, memory[k], channels[k], x)
                for other in range(1, threads):
                    for i in range(top, size):
                        x[i] += work[other, i]
                forward(L, bounds[1, threads], bounds[1, threads + 1], x)
                backward(L, bounds[1, threads], bounds[1, threads + 1], x)
                for other in range(1, threads):
                    for i in range(top, size):
                        work[other, i] = x[i]
                for i in range(top, size):
                    v[i] = x[i]
            wait(barrier, arrivals + 2 * threads)
        backward(L, bounds[1, thread], bounds[1, thread + 1], x)
        _keep(bounds[0, thread], bounds[0, thread + 1], first_step + k, x, state, when)
        _remember(thread, C, Gamma, charges, fluxes, sigma, memory[k], weight, v, watch, watch_bounds, watched[k])
        if top < size:
            arrivals += 3 * threads
            wait(barrier, arrivals)
            if thread == 0:
                _keep(top, size, first_step + k, x, state, when)
                _remember(
                    threads, C, Gamma, charges, fluxes, sigma, memory[k], weight, v, watch, watch_bounds, watched[k]
                )
            for i in range(top, size):
                x[i] = 0.0


@inline
def _row_times(matrix: Rows, row: int, vector: np.ndarray) -> float:
    _, _, indptr, indices, data = matrix
    total = 0.0
    for entry in range(indptr[row], indptr[row + uint64(1)]):
        total += data[entry] * vector[indices[entry]]
    return total


@inline
def _right_hand_side(
    part: int,
    B: Rows,
    C: Rows,
    Gamma: Rows,
    charges: np.ndarray,
    fluxes: np.ndarray,
    sigma: float,
    memory: float,
    channels: np.ndarray,
    x: np.ndarray,
) -> None:
    for r in range(B[0][part], B[0][part + 1]):
        x[B[1][r]] += _row_times(B, r, channels)
    for r in range(C[0][part], C[0][part + 1]):
        x[C[1][r]] += sigma * charges[r, PRODUCT] + memory * charges[r, CURRENT]
    for r in range(Gamma[0][part], Gamma[0][part + 1]):
        x[Gamma[1][r]] -= fluxes[r, CURRENT] + memory / sigma * fluxes[r, PRODUCT]


@inline
def _keep(first: int, end: int, step: int, x: np.ndarray, state: np.ndarray, when: np.ndarray) -> None:
    """Move the solution from x to the state, and track its extremes."""
    for i in range(uint64(first), uint64(end)):
        value = 0.0 if abs(x[i]) < _UNDERFLOW else x[i]
        state[VOLTAGE, i], x[i] = value, 0.0
        if value < state[LOW, i]:
            state[LOW, i], when[0, i] = value, step
        if value > state[HIGH, i]:
            state[HIGH, i], when[1, i] = value, step


@inline
def _remember(
    part: int,
    C: Rows,
    Gamma: Rows,
    charges: np.ndarray,
    fluxes: np.ndarray,
    sigma: float,
    memory: float,
    weight: float,
    v: np.ndarray,
    watch: np.ndarray,
    watch_bounds: np.ndarray,
    watched: np.ndarray,
) -> None:
    """Bring the histories up to date, and record the watched unknowns."""
    for r in range(C[0][part], C[0][part + 1]):
        charge, before = _row_times(C, r, v), memory * charges[r, CURRENT]
        current = sigma * (charge - charges[r, PRODUCT]) - before
        charges[r, PRODUCT], charges[r, CURRENT] = charge, current
        if weight * abs(current - before) > abs(charges[r, ROUGHNESS]):
            charges[r, ROUGHNESS] = weight * (current - before)
    for r in range(Gamma[0][part], Gamma[0][part + 1]):
        rate, before = _row_times(Gamma, r, v), memory * fluxes[r, PRODUCT]
        fluxes[r, PRODUCT] = rate
        fluxes[r, CURRENT] += (rate + before) / sigma
        if weight / sigma * abs(rate - before) > abs(fluxes[r, ROUGHNESS]):
            fluxes[r, ROUGHNESS] = weight / sigma * (rate - before)
    for w in range(watch_bounds[part], watch_bounds[part + 1]):
        watched[w] = v[watch[w]]
