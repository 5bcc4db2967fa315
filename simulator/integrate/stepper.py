"""Steps one run of C x' + G x + Gamma (integral of x) = B u, from rest, window by window."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from simulator.integrate.block import NO_PAIRS, Block, Request
from simulator.integrate.extremes import Tally
from simulator.integrate.factors import Factors
from simulator.integrate.schedule import Schedule
from simulator.integrate.stimulus import Window


@dataclass(frozen=True, eq=False)
class Run:
    """What drives one run and on which steps, what is kept of it, and its precision."""

    B: sp.csr_array
    schedule: Schedule
    watch: np.ndarray  # the unknowns whose values come back from every step
    pairs: np.ndarray = field(default_factory=NO_PAIRS.copy)  # (pairs, 2): unknowns whose difference has extremes kept
    weights: np.ndarray | None = None  # of each unknown in a step's roughness
    dtype: type = np.float64


class Stepper:
    """One run from rest, in a block of its own or in a lane of a shared one.

    `roughness` has each step's largest weighted truncation error, once it is taken.
    """

    def __init__(self, factors: Factors, run: Run, block: Block | None = None, lane: int = 0) -> None:
        self.schedule, self.roughness = run.schedule, np.zeros(len(run.schedule))
        self.block, self.lane = block or Block(factors, 1, run.dtype, run.pairs, threaded=True), lane
        self.block.rest(lane, judged=run.schedule.start_is_judged, weights=run.weights)
        self._wiring = self.block.wire(run.B, run.watch)

    def take_steps(self, request: Request) -> None:
        """Return when all the steps of the request are taken."""
        while request.left:
            self.block.advance({self.lane: request})

    def run(self, windows: Iterable[Window]) -> Iterator[tuple[Window, np.ndarray]]:
        """Step through each window, and yield it with the watched unknowns' values, a row for each step."""
        for window in windows:
            request = self.block.request(self._wiring, self.schedule, window.steps, window.events)
            self.take_steps(request)
            self.roughness[window.steps] = request.roughness
            values, errors = request.watched.take(self._wiring.columns, axis=2).swapaxes(0, 1)
            yield replace(window, errors=errors), values

    @property
    def tally(self) -> Tally:
        return self.block.tally(slice(self.lane, self.lane + 1), self.schedule.times)
