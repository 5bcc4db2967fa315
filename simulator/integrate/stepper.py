"""Steps C x' + G x + Gamma (integral of x) = B u on sparse factors of G + sigma C + Gamma / sigma."""

import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from reduction.linalg.cholesky import Factor, factor_in_layout
from reduction.linalg.kernels.barrier import new_barrier, release
from reduction.linalg.supernodes import Layout, inverse, permuted
from simulator.integrate import time_loop
from simulator.integrate.schedule import Schedule
from simulator.integrate.stimulus import Window

ENERGY_SAMPLES = 16
_KEPT_ENTRIES = 60_000_000  # of all factors kept for reuse together; at least two are kept


@dataclass(frozen=True, eq=False)
class Extremes:
    """Each unknown's lowest and highest change from the start, and when."""

    low: np.ndarray
    high: np.ndarray
    low_time: np.ndarray
    high_time: np.ndarray

    def take(self, times: np.ndarray, values: np.ndarray) -> None:
        """Count in more values, a row for each time."""
        columns = np.arange(values.shape[1])
        for best, when, row, sign in (
            (self.low, self.low_time, values.argmin(axis=0), -1),
            (self.high, self.high_time, values.argmax(axis=0), 1),
        ):
            better = (sign * values[row, columns] > sign * best) | np.isnan(values[row, columns])
            best[better], when[better] = values[row, columns][better], times[row[better]]


class Factors:
    """The matrices of a network, and its factors by sigma, all in one layout."""

    def __init__(self, G: sp.csr_array, C: sp.csr_array, Gamma: sp.csr_array, layout: Layout) -> None:
        self.G, self.C, self.Gamma, self.layout = G, C, Gamma, layout
        self._kept: dict[float, Factor] = {}
        self.weakest: tuple[float, int] = (1.0, 0)  # the pivot that lost the most digits, and its row
        self._lock = threading.Lock()

    def __getitem__(self, sigma: float) -> Factor:
        with self._lock:  # runs on several threads may share them
            return self._factor(sigma)

    def _factor(self, sigma: float) -> Factor:
        factor = self._kept.pop(sigma, None)
        if factor is None:
            while len(self._kept) >= max(2, _KEPT_ENTRIES // max(self.layout.nonzeros, 1)):
                del self._kept[next(iter(self._kept))]
            factor = factor_in_layout(self.G + sigma * self.C + self.Gamma / sigma, self.layout)
            self.weakest = min(self.weakest, (factor.weakest_pivot, factor.weakest_row))
        self._kept[sigma] = factor
        return factor


def occupied_rows(matrix: sp.csr_array, layout: Layout) -> time_loop.Rows:
    """Pack a matrix whose rows are in the factor's order, leaving out the empty ones."""
    rows = np.flatnonzero(np.diff(matrix.indptr))
    return (
        np.searchsorted(rows, layout.column_bounds).astype(np.uint64),
        rows.astype(np.uint32),
        np.append(matrix.indptr[rows], matrix.nnz).astype(np.uint64),
        matrix.indices.astype(np.uint32),
        np.ascontiguousarray(matrix.data, float),
    )


class Stepper:
    """One run from rest."""

    def __init__(self, factors: Factors, B: sp.csr_array, schedule: Schedule, watch: np.ndarray) -> None:
        layout = factors.layout
        size = len(layout.order)
        self._factors, self._schedule, self._where = factors, schedule, inverse(layout.order)
        self._B = occupied_rows(sp.csr_array(B)[layout.order], layout)
        self._C, self._Gamma = (occupied_rows(permuted(M, layout.order), layout) for M in (factors.C, factors.Gamma))
        self._charges, self._fluxes = np.zeros((len(self._C[1]), 3)), np.zeros((len(self._Gamma[1]), 3))
        self._state, self._when = np.zeros((3, size)), np.zeros((2, size), np.int32)
        self._energies = np.zeros(3)
        self._work = np.zeros((layout.parts, size))
        self._watch, self._watch_column = np.unique(self._where[watch].astype(np.uint32), return_inverse=True)

    def run(self, windows: Iterable[Window]) -> Iterator[tuple[Window, np.ndarray]]:
        """Step through each window, and yield it with the watched unknowns' values, a row for each step."""
        total, sampled = len(self._schedule), self._state[time_loop.VOLTAGE].copy()
        for window, watched in self._advance(windows):
            if window.steps.stop * ENERGY_SAMPLES // total > window.steps.start * ENERGY_SAMPLES // total:
                self._energies += energies(self._factors, self._state[time_loop.VOLTAGE] - sampled)
                sampled = self._state[time_loop.VOLTAGE].copy()
            yield window, watched[:, self._watch_column]

    def _advance(self, windows: Iterable[Window]) -> Iterator[tuple[Window, np.ndarray]]:
        layout, schedule = self._factors.layout, self._schedule
        bounds = np.array([layout.column_bounds, layout.panel_bounds], np.int64)
        watch_bounds = np.searchsorted(self._watch, layout.column_bounds).astype(np.uint64)
        fixed = (bounds, self._B, self._C, self._Gamma, self._charges, self._fluxes, self._work, self._state)
        with ThreadPoolExecutor(layout.parts) as pool:
            for window in windows:
                memory, channels = schedule.memory[window.steps], np.ascontiguousarray(window.channels)
                constants, watched = schedule.error_constants[window.steps], np.empty((len(memory), len(self._watch)))
                for run, sigma in schedule.runs(window.steps):
                    first, barrier = window.steps.start + run.start + 1, new_barrier()
                    arguments = (
                        barrier, self._factors[sigma].packed, *fixed, self._when, self._watch, watch_bounds,
                        first, sigma, memory[run], constants[run], channels[run], watched[run],
                    )  # fmt: skip
                    if layout.parts == 1:
                        time_loop.advance(0, *arguments)
                        continue
                    try:
                        for job in [pool.submit(time_loop.advance, k, *arguments) for k in range(layout.parts)]:
                            job.result()
                    except BaseException:
                        release(barrier)
                        raise
                yield window, watched

    def extremes(self) -> Extremes:
        voltage, low, high = self._state[:, self._where]
        low_time, high_time = self._schedule.times[self._when[:, self._where]]
        broken = np.where(np.isfinite(voltage), 0.0, np.nan)  # comparisons pass over NaN, which must not hide it
        return Extremes(low + broken, high + broken, low_time, high_time)

    def step_error(self) -> np.ndarray:
        histories = (self._C, self._charges), (self._Gamma, self._fluxes)
        return step_error(self._factors, self._schedule, *histories, self._energies)


History = tuple[time_loop.Rows, np.ndarray]


def step_error(
    factors: Factors, schedule: Schedule, charges: History, fluxes: History, energy: np.ndarray
) -> np.ndarray:
    """An estimate of the rule's error in each unknown, in volts, at the cost of one solve.

    The error of the trapezoidal rule adds up to about h^2/12 times a state's second derivative, and Euler's to h/2
    times its first. The loop keeps the largest of each as a current. Solving for all of them at once turns them into
    volts, and discounts the stiff nodes, whose rough currents move no voltage. A resonance drifts in phase for as
    long as it rings, which multiplies the error by its quality factor. `energy` is a sum of `energies`.
    """
    order = factors.layout.order
    currents = np.zeros(len(order))
    for ((_, rows, indptr, _, _), history), sign in ((charges, 1), (fluxes, -1)):
        # Currents to ground are all taken one way, so that none cancel. One between two nodes must keep its signs.
        roughness = history[:, time_loop.ROUGHNESS]
        currents[order[rows]] += np.where(np.diff(indptr) > 1, sign * roughness, abs(roughness))
    stored, stiffness, lost = energy
    radians = np.sqrt(stiffness * stored) / max(lost, stored / schedule.times[-1]) if stored else 0.0
    return max(1.0, radians) * abs(factors[schedule.usual_sigma].solve(currents))


def energies(factors: Factors, change: np.ndarray) -> np.ndarray:
    """v^T C v, v^T Gamma v and v^T G v, for the change between two distant steps, given in the factor's order."""
    if not factors.Gamma.nnz:
        return np.zeros(3)
    v = np.empty(len(change))
    v[factors.layout.order] = change
    return np.array([v @ (matrix @ v) for matrix in (factors.C, factors.Gamma, factors.G)]).clip(0)
