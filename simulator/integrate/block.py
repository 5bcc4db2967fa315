"""Runs of one system that step together, as the lanes of a block of right-hand sides. One run is a block of one."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from reduction.linalg.kernels.barrier import new_barrier, release
from reduction.linalg.kernels.lanes import aligned_zeros, template
from reduction.linalg.supernodes import inverse, permuted
from reduction.memory import require_memory
from simulator.integrate import rule, time_loop
from simulator.integrate.extremes import Tally
from simulator.integrate.factors import Factors
from simulator.integrate.recording import Kept, KeptPairs, clear, gather
from simulator.integrate.schedule import MOST_STEPS, Schedule
from simulator.integrate.time_loop import Lane

RUNS = 8  # in a wide block: with their errors, a cache line of singles
NO_PAIRS = np.zeros((0, 2), np.int64)
_NUMBERS_PER_UNKNOWN = 17  # that a run keeps, in time_loop's State, work and companion sources
_NEVER_MEET = np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class Wiring:
    """A run's B and its watched unknowns, as a block takes them."""

    B: tuple[np.ndarray, np.ndarray, np.ndarray]
    watch: tuple[np.ndarray, np.ndarray]
    columns: np.ndarray  # of `watched`, for each unknown that was asked for


@dataclass(eq=False)
class Request:
    """Steps that a lane is to take. The arrays have a row for each."""

    wiring: Wiring
    sigma: np.ndarray
    table: np.ndarray  # the rule's coefficients
    events: sp.csr_array  # the channels, and then those that drive the error
    watched: np.ndarray
    roughness: np.ndarray
    taken: int = 0

    def __post_init__(self) -> None:
        self._changes = np.append(np.flatnonzero(np.diff(self.sigma)) + 1, len(self.sigma))
        self._events = self.events.indptr.astype(np.int64), self.events.indices.astype(np.int32, copy=False)

    @property
    def left(self) -> int:
        return len(self.sigma) - self.taken

    def steps_alike(self) -> int:
        """How many of the next steps have one matrix."""
        return int(self._changes[self._changes.searchsorted(self.taken, "right")]) - self.taken

    def lane(self) -> Lane:
        """The steps that are left, as the time loop takes them."""
        (starts, channels), wiring = self._events, self.wiring
        return Lane(
            *wiring.B, starts[self.taken :], channels, self.events.data, *wiring.watch, self.watched[self.taken :]
        )


class Block:
    """The state of `runs` lanes. With `threaded`, each part of the factor has a thread."""

    def __init__(
        self, factors: Factors, runs: int, dtype: type, pairs: np.ndarray = NO_PAIRS, *, threaded: bool = False
    ) -> None:
        size, layout = len(factors.order), factors.layout
        require_memory(
            _NUMBERS_PER_UNKNOWN * np.dtype(dtype).itemsize * runs * size,
            f"Stepping {runs} run(s) of {size:,} unknowns",
            "Use fewer --threads, or a machine with more memory.",
        )
        self.factors, self.runs, self.dtype, self.where = factors, runs, dtype, inverse(factors.order)
        pairs = self.where[pairs]
        bounds = np.array([[0, size, size]] * 2 if layout is None else [layout.column_bounds, layout.panel_bounds])
        owner = np.searchsorted(bounds[0], pairs, "right") - 1
        meet = bounds[0, -2] < size or (owner[:, 0] != owner[:, 1]).any()
        if meet and not threaded:  # parts that do not meet, as power and ground may not, take turns and stay in cache
            bounds, owner, meet = bounds[:, [0, -1, -1]], 0 * owner, False
        self._bounds, self._meet, self._parts = np.ascontiguousarray(bounds, np.int64), meet, bounds.shape[1] - 2
        self._pool = ThreadPoolExecutor(self._parts - 1) if threaded and self._parts > 1 else None
        self.C, self.Gamma = self._rows(factors.system.C), self._rows(factors.system.Gamma)
        self._work = self._zeros(self._parts + (layout is None), size * 2 * runs)
        self.state = time_loop.State(
            solution=self._zeros(size, 2 * runs),
            differences=self._zeros(size, 2 * runs),
            truncation=self._zeros(size, runs),
            weights=self._zeros(0, runs),
            kept=self._kept(size),
        )
        self._pair_order = np.argsort(pairs[:, 0], kind="stable")
        first = np.searchsorted(owner[self._pair_order, 0], np.arange(self._parts + 1))
        first[-1] = len(pairs)
        ends = np.ascontiguousarray(pairs[self._pair_order].T, np.uint32)
        self._pairs = KeptPairs(first, ends[0], ends[1], self._kept(len(pairs)), self._zeros(len(pairs), 3, runs))
        self._idle: np.ndarray = np.tile(rule.IDLE[:, None], runs).astype(dtype)

    def _zeros(self, *shape: int) -> np.ndarray:
        return aligned_zeros(shape, self.dtype)

    def _kept(self, count: int) -> Kept:
        return Kept(self._zeros(3, count, self.runs), self._zeros(4, count, self.runs))

    def _rows(self, matrix: sp.csr_array) -> time_loop.Rows:
        matrix = permuted(matrix, self.factors.order)
        rows = np.flatnonzero(np.diff(matrix.indptr))
        return time_loop.Rows(
            np.searchsorted(rows, self._bounds[0]).astype(np.uint64),
            rows.astype(np.uint32),
            np.append(matrix.indptr[rows], matrix.nnz).astype(np.uint64),
            matrix.indices.astype(np.uint32),
            np.ascontiguousarray(matrix.data, self.dtype),
            self._zeros(len(rows), 2 * self.runs),
        )

    def wire(self, B: sp.csr_array, watch: np.ndarray) -> Wiring:
        """A run's B and watched unknowns in the factor's order, split among its parts."""
        entries, channels = sp.coo_array(B), B.shape[1] + 1
        rows = self.where[entries.row]
        column = (np.searchsorted(self._bounds[0], rows, "right") - 1) * channels + entries.col
        by_part = sp.csc_array((entries.data, (rows, column)), (len(self.where), (self._parts + 1) * channels))
        starts = by_part.indptr[:-1].reshape(-1, channels).astype(np.uint64)
        watch, columns = np.unique(self.where[watch].astype(np.uint32), return_inverse=True)
        bounds = np.searchsorted(watch, self._bounds[0]).astype(np.uint64)
        return Wiring((starts, by_part.indices.astype(np.uint32), by_part.data.astype(float)), (bounds, watch), columns)

    def request(self, wiring: Wiring, schedule: Schedule, steps: slice, events: sp.csr_array) -> Request:
        """These steps of a run, with room for what they give."""
        count = steps.stop - steps.start
        watched: np.ndarray = np.empty((count, 2, len(wiring.watch[1])), self.dtype)
        return Request(
            wiring, schedule.sigma[steps], rule.coefficients(schedule, steps), events, watched, np.zeros(count)
        )

    def rest(self, run: int, *, judged: bool, weights: np.ndarray | None) -> None:
        """Put a lane at rest. With `judged`, that counts among its extremes. `weights` are those of its roughness."""
        state = self.state
        for array in (state.solution, state.differences, self.C.source, self.Gamma.source):
            array[:, run :: self.runs] = 0.0
        clear(state.kept, self._pairs, run, judged)
        if weights is not None and not len(state.weights):
            self.state = state._replace(weights=self._zeros(len(weights), self.runs))
            self.state.weights[:] = 1.0
        self.state.weights[:, run] = 1.0 if weights is None else weights[self.factors.order]

    def start_from(self, run: int, sigma: float, x: np.ndarray, currents: np.ndarray) -> None:
        """Have a lane at rest begin, with an Euler step of this sigma, from x and its inductors' nodal currents."""
        order = self.factors.order
        self.state.solution[:, run] = x[order]
        self.C.source[:, run] = sigma * (self.factors.system.C @ x)[order[self.C.rows]]
        self.Gamma.source[:, run] = currents[order[self.Gamma.rows]]

    def corrected_states(self, runs: int) -> np.ndarray:
        """For the first lanes, (runs, 2, unknowns): x and the inductors' companion sources, less their errors."""
        states: np.ndarray = np.zeros((len(self.where), 2, runs), self.dtype)
        for k, rows, kept in ((0, slice(None), self.state.solution), (1, self.Gamma.rows, self.Gamma.source)):
            states[rows, k] = kept[:, :runs] - kept[:, self.runs : self.runs + runs]
        return states[self.where].T

    @staticmethod
    def alike(waiting: dict[int, Request]) -> dict[int, Request]:
        """The lane with the fewest steps on its matrix, and those that share it. So one that strays soon rejoins."""
        leader = min(waiting.values(), key=lambda each: (each.steps_alike(), -each.sigma[each.taken]))
        return {run: each for run, each in waiting.items() if each.sigma[each.taken] == leader.sigma[leader.taken]}

    def advance(self, requests: dict[int, Request], most: int = MOST_STEPS) -> None:
        """Take as many steps as all these lanes have next with one sigma. The other lanes wait."""
        leader = next(iter(requests.values()))
        count = min(most, *(request.steps_alike() for request in requests.values()))
        table = np.repeat(self._idle[None], count, axis=0)
        for run, request in requests.items():
            table[:, :, run] = request.table[request.taken : request.taken + count]
        roughness: np.ndarray = np.zeros((self._parts, count, 8 // self.runs, self.runs), self.dtype)
        self._run_parts(
            self._bounds,
            self.factors.for_loop(float(leader.sigma[leader.taken]), self.dtype),
            self.C,
            self.Gamma,
            self.state,
            self._pairs,
            tuple(requests.get(run, leader).lane() for run in range(self.runs)),
            table,
            self._work,
            roughness,
            template(self.runs, self.dtype),
        )
        roughness = roughness.max(axis=(0, 2))
        for run, request in requests.items():
            request.roughness[request.taken : request.taken + count] = roughness[:, run]
            request.taken += count

    def _run_parts(self, *arguments: Any) -> None:
        advance = time_loop.advance
        if self._pool is None:
            for part in range(self._parts):
                advance(part, _NEVER_MEET, *arguments)
            return
        barrier = new_barrier() if self._meet else _NEVER_MEET
        try:
            jobs = [self._pool.submit(advance, part, barrier, *arguments) for part in range(1, self._parts)]
            advance(0, barrier, *arguments)
            for job in jobs:
                job.result()
        except BaseException:
            if self._meet:
                release(barrier)
            raise

    def tally(self, runs: slice, times: np.ndarray) -> Tally:
        """What these lanes together have kept, for a run with these times."""
        tally = gather(self.state.kept, self._pairs, runs, times, self.where, inverse(self._pair_order))
        # Comparisons pass over NaN, which must not hide it.
        broken = ~np.isfinite(self.state.solution[:, runs].sum(axis=1))[self.where]
        tally.extremes.low[broken] = tally.extremes.high[broken] = np.nan
        return tally
