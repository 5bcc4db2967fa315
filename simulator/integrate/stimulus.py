"""The right-hand side of the equations as B u(t): a fixed sparse matrix, and channels that are sampled in windows.

Loads that share a waveform share a channel. A supply that moves drives the network through resistors, capacitors and
inductors, so its waveform has up to three: itself, its derivative and its integral. Initial conditions add their own.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from simulator.equations.start import Start
from simulator.equations.system import Equations
from simulator.integrate.rule import Calculus
from simulator.integrate.schedule import Schedule

WINDOW_VALUES = 1_000_000  # in any one array of a window; this is why memory does not grow with the steps


@dataclass(frozen=True, eq=False)
class Plan:
    """The steps of a run, and how the sources are sampled on them."""

    schedule: Schedule
    # For each waveform: a step that misses more than this share of its range has the missed charge added to its
    # last sample. None is the textbook rule, which only samples.
    restore_above: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Window:
    """Some consecutive steps. Each array has a row for the end of each."""

    steps: slice
    change: np.ndarray  # of each waveform since the start
    channels: np.ndarray
    errors: np.ndarray | None = None  # once the steps are taken: estimates for the watched unknowns

    @property
    def events(self) -> sp.csr_array:
        """The channels that are not zero."""
        return sp.csr_array(self.channels, dtype=float)


class Stimulus:
    def __init__(self, equations: Equations, start: Start) -> None:
        self.waveforms = equations.waveforms
        self.initial = self.waveforms.at(0.0)
        self.uic = start.slope is not None
        self.starts_off_balance = start.imbalance is not None

        self._rates, self._areas = equations.rates, equations.areas
        initial = [sp.csr_array(column[:, None]) for column in (start.imbalance, start.ramp) if column is not None]
        self.B = sp.hstack([equations.system.B, *initial], "csr")

        # What each waveform is worth: the amperes that it moves, and whether it moves a supply.
        self.amperes = abs(equations.loads.mix).sum(axis=0) * self.waveforms.range
        self.moves_supply = abs(equations.supplies.mix).sum(axis=0) > 0
        self.used = (self.amperes > 0) | self.moves_supply
        # The current of such a capacitor follows the source's slope, and so rings after any undamped corner.
        charged = equations.circuit.capacitors
        moving = np.diff(equations.moving_offsets.indptr) > 0
        self.differentiates = bool((moving[charged.a] | moving[charged.b]).any())

    def window_length(self, width: int) -> int:
        """Steps in a window whose widest array, the channels aside, has this many columns."""
        return max(8, WINDOW_VALUES // max(width, self.B.shape[1], 256))

    def windows(self, plan: Plan, length: int) -> Iterator[Window]:
        schedule = plan.schedule
        rate = Calculus(schedule, len(self._rates), integrate=False)
        area = Calculus(schedule, len(self._areas), integrate=True)
        clock = Calculus(schedule, 1, integrate=False)
        for steps in schedule.windows(length):
            times = schedule.times[steps.start : steps.stop + 1]
            samples = self.waveforms.sample(times)
            change = samples.values[1:] - self.initial
            if plan.restore_above is not None:
                missed = samples.missed_area * (samples.missed_height > plan.restore_above)
                if not schedule.memory[steps].all():  # an Euler step takes a rectangle for the trapezoid
                    halves = (1 - schedule.memory[steps]) * schedule.lengths[steps] / 2
                    missed -= halves[:, None] * np.diff(samples.values, axis=0) * (plan.restore_above == 0)
                change += missed / _sample_weights(schedule, steps)[:, None]
            channels = [change, rate(steps, change[:, self._rates]), area(steps, change[:, self._areas])]
            if self.uic:  # the rule's own derivative of time starts the capacitors with the current that they carry
                channels += [clock(steps, times[1:, None]), times[1:, None]]
            elif self.starts_off_balance:
                channels.append(np.ones((len(change), 1)))
            yield Window(steps, change, np.hstack(channels) if self.B.shape[1] > change.shape[1] else change)


def _sample_weights(schedule: Schedule, steps: slice) -> np.ndarray:
    """The seconds for which the sample at the end of each step counts, in that step and the next."""
    following = np.minimum(np.arange(steps.start, steps.stop) + 1, len(schedule) - 1)
    return 1 / schedule.sigma[steps] + schedule.memory[following] / schedule.sigma[following]
