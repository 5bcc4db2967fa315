"""Steps one run of C x' + G x + Gamma (integral of x) = B u, from rest, window by window."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from simulator.integrate.block import NO_PAIRS, Block, Request
from simulator.integrate.factors import Factors
from simulator.integrate.schedule import Schedule
from simulator.integrate.stimulus import Window
from simulator.integrate.tally import Tally


@dataclass(frozen=True, eq=False)
class Tracking:
    """What a run keeps track of beside its unknowns, and in which precision it steps."""

    pairs: np.ndarray  # (pairs, 2): unknowns whose difference has its extremes kept
    weights: np.ndarray | None = None  # of each unknown in a step's roughness
    dtype: type = np.float64


PLAIN = Tracking(NO_PAIRS)


class Stepper:
    """One run from rest. `roughness` has each step's largest weighted truncation error, once it is taken."""

    def __init__(
        self, factors: Factors, B: sp.csr_array, schedule: Schedule, watch: np.ndarray, tracking: Tracking = PLAIN
    ) -> None:
        self.schedule, self.roughness = schedule, np.zeros(len(schedule))
        self.block, self.lane = self.find_lane(factors, tracking)
        self.block.rest(self.lane, judged=schedule.start_is_judged, weights=tracking.weights)
        self._wiring = self.block.wire(B, watch)

    def find_lane(self, factors: Factors, tracking: Tracking) -> tuple[Block, int]:
        """The block that takes this run's steps, and the run's lane in it."""
        return Block(factors, 1, tracking.dtype, tracking.pairs, threaded=True), 0

    def take_steps(self, request: Request) -> None:
        while request.left:
            self.block.advance({self.lane: request})

    def run(self, windows: Iterable[Window]) -> Iterator[tuple[Window, np.ndarray]]:
        """Step through each window, and yield it with the watched unknowns' values, a row for each step."""
        for window in windows:
            request = self.block.request(self._wiring, self.schedule, window.steps, window.events)
            self.take_steps(request)
            self.roughness[window.steps] = request.roughness
            values, errors = (request.watched[:, half].take(self._wiring.columns, axis=1) for half in (0, 1))
            yield replace(window, errors=errors), values

    @property
    def tally(self) -> Tally:
        return self.block.tally(slice(self.lane, self.lane + 1), self.schedule.times)
