"""Up to eight runs of one network, stepping together as the lanes of a block of right-hand sides.

Each run is the ordinary code of a single run, with its own plan and its own step control. It has a thread only so that
it can be paused: the runs take turns, and when all of them wait for steps, the block takes some. Lanes need not be at
the same time, or use the same rule. They step together whenever their next steps have the same matrix.
"""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from reduction.linalg.cholesky import aligned_zeros
from reduction.linalg.kernels.triangular import BLOCK_LANES as LANES
from reduction.memory import require_memory
from simulator.integrate.schedule import Schedule
from simulator.integrate.stepper import Factors, Stepper
from simulator.integrate.stimulus import Window
from simulator.integrate.time_loop import HIGH, LOW, VOLTAGE, Rows
from simulator.workflows.sweep import block_loop


@dataclass(eq=False)
class _Request:
    """The steps that a lane waits for. The arrays have a row for each that is still to be taken."""

    B: Rows
    watch: np.ndarray
    schedule: Schedule
    step: int
    channels: np.ndarray
    watched: np.ndarray
    error: Exception | None = None

    @property
    def is_open(self) -> bool:
        return len(self.channels) > 0 and self.error is None

    @property
    def sigma(self) -> float:
        return float(self.schedule.sigma[self.step])

    def steps_alike(self) -> int:
        """How many of the next steps have one matrix."""
        differs = self.schedule.sigma[self.step : self.step + len(self.channels)] != self.sigma
        return int(differs.argmax()) or len(differs)


class _State:
    """What block_loop keeps between steps."""

    def __init__(self, factors: Factors, C: Rows, Gamma: Rows) -> None:
        layout, size = factors.layout, len(factors.layout.order)
        require_memory(
            8 * LANES * (5 * size + 3 * len(C[1]) + 3 * len(Gamma[1])),
            f"Stepping {LANES} scenarios of {size:,} unknowns together",
            "Use fewer --threads, or a machine with more memory.",
        )
        self.factors, self.C, self.Gamma = factors, C, Gamma
        self._bounds = np.array([layout.column_bounds, layout.panel_bounds], np.int64)
        # Parts that do not meet, as power and ground often do not, take their steps in turn: each then stays in cache.
        apart = layout.column_bounds[-2] == size
        self._pieces = [(k, k + 1) for k in range(layout.parts)] if apart else [(0, layout.parts + 1)]
        self.charges, self.fluxes = (aligned_zeros(3 * len(M[1]), LANES).reshape(-1, 3, LANES) for M in (C, Gamma))
        by_unknown = aligned_zeros(5 * size, LANES).reshape(5, size, LANES)  # in one piece, it gets large pages
        self.x, self.extremes, self.when = by_unknown[0], by_unknown[1:3], by_unknown[3:]

    def clear(self, lane: int) -> None:
        for block in (self.charges, self.fluxes, self.extremes, self.when):
            block[..., lane] = 0.0

    def advance(self, sigma: float, requests: dict[int, _Request]) -> None:
        """Take as many steps of this sigma as all these lanes have next."""
        count = min(request.steps_alike() for request in requests.values())
        first_steps, (memory, constants) = np.zeros(LANES), np.zeros((2, count, LANES))
        for lane, request in requests.items():
            first_steps[lane] = request.step + 1
            memory[:, lane] = request.schedule.memory[request.step : request.step + count]
            constants[:, lane] = request.schedule.error_constants[request.step : request.step + count]
        unread = next(iter(requests.values()))
        by_lane = [requests.get(lane, unread) for lane in range(LANES)]
        B, channels, watch, watched = zip(*((r.B, r.channels, r.watch, r.watched) for r in by_lane), strict=True)
        for parts in self._pieces:
            block_loop.advance(
                parts, self._bounds, self.factors[sigma].packed, self.C, self.Gamma, self.charges, self.fluxes, self.x,
                self.extremes, self.when, sigma, first_steps, memory, constants, B, channels, watch, watched,
            )  # fmt: skip
        for request in requests.values():
            request.step += count
            request.channels, request.watched = request.channels[count:], request.watched[count:]


class Block:
    def __init__(self) -> None:
        self._turn = threading.Condition()
        self._running = 0
        self._waiting: dict[int, _Request] = {}
        self._state: _State | None = None

    def run(self, jobs: Sequence[Callable[[], None]]) -> None:
        """Run the jobs to their ends. Job k may step in lane k."""

        def take_turns(job: Callable[[], None]) -> None:
            with self._turn:
                try:
                    job()
                finally:
                    self._running -= 1
                    self._turn.notify_all()

        self._running = len(jobs)
        with ThreadPoolExecutor(len(jobs)) as pool:
            for started in [pool.submit(copy_context().run, take_turns, job) for job in jobs]:
                started.result()

    def enter(self, lane: int, factors: Factors, C: Rows, Gamma: Rows) -> _State:
        """Put a lane at rest."""
        self._state = self._state or _State(factors, C, Gamma)
        self._state.clear(lane)
        return self._state

    def take_steps(self, lane: int, request: _Request) -> None:
        """Return when the steps have been taken. The block does not move again before the lane's next request."""
        self._waiting[lane] = request
        while request.is_open:
            if sum(other.is_open for other in self._waiting.values()) == self._running:
                self._advance()
            else:
                self._turn.wait()
        del self._waiting[lane]
        if request.error:
            raise request.error

    def _advance(self) -> None:
        assert self._state
        # The lane with the farthest to go leads, and those that need its matrix come along.
        sigma = max(self._waiting.values(), key=lambda request: len(request.schedule) - request.step).sigma
        chosen = {lane: request for lane, request in self._waiting.items() if request.sigma == sigma}
        try:
            self._state.advance(sigma, chosen)
        except Exception as error:  # a matrix that cannot be factored ends only the runs that need it
            for request in chosen.values():
                request.error = error
        if not all(request.is_open for request in chosen.values()):
            self._turn.notify_all()


class LaneStepper(Stepper):
    """One run from rest, whose steps a block takes."""

    def __init__(
        self, block: Block, lane: int, factors: Factors, B: sp.csr_array, schedule: Schedule, watch: np.ndarray
    ) -> None:
        super().__init__(factors, B, schedule, watch)
        self._block, self._lane = block, lane

    def _advance(self, windows: Iterable[Window]) -> Iterator[tuple[Window, np.ndarray]]:
        lane, schedule = self._lane, self._schedule
        state = self._block.enter(lane, self._factors, self._C, self._Gamma)
        for window in windows:
            channels = np.ascontiguousarray(window.channels)
            watched = np.empty((len(channels), len(self._watch)))
            self._block.take_steps(
                lane, _Request(self._B, self._watch, schedule, window.steps.start, channels, watched)
            )
            self._state[VOLTAGE], self._fluxes[:] = state.x[:, lane], state.fluxes[..., lane]
            if window.steps.stop == len(schedule):
                self._state[[LOW, HIGH]], self._when[:] = state.extremes[..., lane], state.when[..., lane]
                self._charges[:] = state.charges[..., lane]
            yield window, watched
