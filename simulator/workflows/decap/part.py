"""Full runs, forward and adjoint, of a part of the network that no element joins to the rest."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from reduction.linalg.supernodes import inverse, lay_out
from reduction.linalg.threads import blas_threads, thread_count
from simulator.analysis.problem import Problem
from simulator.equations.graph import membership
from simulator.integrate.factors import Factors
from simulator.integrate.rule import Calculus
from simulator.integrate.schedule import Schedule
from simulator.integrate.stepper import Stepper
from simulator.integrate.stimulus import Plan, Window
from simulator.workflows.decap.goal import Goal

_KEPT_VOLTAGES = 40_000_000  # of one run, in single precision
_THREADED_SIZE = 8000  # unknowns; below this a step is too short to share


@dataclass(frozen=True, eq=False)
class Trial:
    """A full run with some capacitance added. Arrays have an entry for each of the part's unknowns."""

    farads: np.ndarray
    excess: np.ndarray
    peak_step: np.ndarray  # the row of `history` at which the excess is reached
    direction: np.ndarray  # the derivative of the excess by the voltage then
    kept: np.ndarray  # the unknowns in `history`, ascending
    history: np.ndarray  # (steps + 1, kept); the first row is where a new capacitor starts
    factors: Factors

    @cached_property
    def worst(self) -> float:
        return float(self.excess.max())

    def voltages(self, unknowns: np.ndarray) -> np.ndarray:
        return self.history[:, np.searchsorted(self.kept, unknowns)].astype(float)

    def at_peaks(self, weights: np.ndarray) -> sp.csr_array:
        """As (steps + 1, unknowns), the derivative by the voltages of the excesses' sum with these weights."""
        which = np.flatnonzero(weights)
        entries = (weights * self.direction)[which], (self.peak_step[which], which)
        return sp.csr_array(entries, (len(self.history), len(weights)))


class Part:
    def __init__(self, problem: Problem, goal: Goal, unknowns: np.ndarray, plan: Plan) -> None:
        equations, self.plan = problem.equations, plan
        self.unknowns, self.goal, self.size = unknowns, goal[unknowns], len(unknowns)
        self.G, self.C, self.Gamma, self.pattern = (
            sp.csr_array(matrix[unknowns][:, unknowns])
            for matrix in (
                equations.resistors.matrix,
                equations.capacitors.matrix,
                equations.inductors.matrix,
                equations.pattern,
            )
        )
        self.order = np.argsort(inverse(equations.order)[unknowns])
        self.allowed = self.goal.node >= 0
        self._stimulus, self.B = problem.stimulus, problem.stimulus.B[unknowns]
        self._layout = lay_out(self.pattern, self.order, thread_count() if self.size > _THREADED_SIZE else 1)

    @property
    def schedule(self) -> Schedule:
        return self.plan.schedule

    @property
    def room(self) -> int:
        """How many unknowns' waveforms a trial keeps."""
        return max(_KEPT_VOLTAGES // len(self.schedule), 16)

    def factors(self, farads: np.ndarray) -> Factors:
        return Factors(self.G, sp.csr_array(self.C + sp.diags_array(farads)), self.Gamma, self._layout)

    def run(self, farads: np.ndarray, last_excess: np.ndarray) -> Trial:
        """Where not every waveform can be kept, the excesses of an earlier run choose them."""
        factors, kept = self.factors(farads), self._worth_keeping(farads, last_excess)
        B = sp.hstack([self.B, sp.csr_array((farads * self.goal.precharge)[:, None])], "csr")
        stepper = Stepper(factors, B, self.schedule, kept)
        history = np.empty((len(self.schedule) + 1, len(kept)), np.float32)
        history[0] = self.goal.precharge[kept]
        with blas_threads(1):
            for window, voltages in stepper.run(self._forward_windows(len(kept))):
                history[window.steps.start + 1 : window.steps.stop + 1] = voltages
        reach = stepper.extremes()
        sinks = self.goal.floor - reach.low >= reach.high - self.goal.ceiling
        peak_step = np.searchsorted(self.schedule.times, np.where(sinks, reach.low_time, reach.high_time))
        direction = np.where(sinks, -1.0, 1.0) / self.goal.limit
        return Trial(farads, self.goal.excess(reach.low, reach.high), peak_step, direction, kept, history, factors)

    def gains(self, trial: Trial, weights: sp.csr_array) -> np.ndarray:
        """How much a farad at each unknown lowers the sum of weights[step, unknown] * voltage. One adjoint run.

        A capacitor draws C v'. The network is its own adjoint, so the weights, fed in as charges with time running
        backward, raise a voltage w at each node that says what a current drawn there is worth: the gain is the
        integral of w v'.
        """
        gains = np.zeros(self.size)
        if not (last := int(np.flatnonzero(np.diff(weights.indptr)).max(initial=0))):
            return gains
        # Backward step j ends at the time of row last - j. The first only brings in the charge of the last row.
        mirrored = np.r_[last - 1, np.arange(last)[::-1]]
        lengths, memory = self.schedule.lengths[mirrored], self.schedule.memory[mirrored]
        backward = Schedule(np.r_[0, np.cumsum(lengths)], lengths, memory)
        seconds = 1 / backward.sigma + np.append((memory / backward.sigma)[1:], 0)
        fed = np.unique(weights.indices)
        currents = sp.csr_array(sp.diags_array(1 / seconds) @ weights[:, fed][np.arange(last, -1, -1)])

        def windows() -> Iterator[Window]:
            for steps in backward.windows(self._stimulus.window_length(len(trial.kept))):
                yield Window(steps, channels := currents[steps].toarray(), channels)

        stepper = Stepper(trial.factors, sp.csr_array(membership(fed, self.size).T), backward, trial.kept)
        later_share = np.r_[0, 1 - self.schedule.memory[:last] / 2]  # of each row's w, in the step that it ends
        earlier_share = np.r_[self.schedule.memory[:last] / 2, 0]  # and in the one that it begins
        with blas_threads(1):
            for window, w in stepper.run(windows()):
                first, end = last + 1 - window.steps.stop, last + 1 - window.steps.start
                rises = np.diff(trial.history[np.arange(first - 1, end + 1).clip(0, last)], axis=0)
                shared = later_share[first:end, None].astype(np.float32) * rises[:-1]
                shared += earlier_share[first:end, None].astype(np.float32) * rises[1:]
                gains[trial.kept] += np.einsum("ij,ij->j", w[::-1], shared)
        return gains

    def _forward_windows(self, width: int) -> Iterator[Window]:
        """The stimulus, and one more channel: a unit of charge at the start."""
        impulse = Calculus(self.schedule, 1, integrate=False)
        for window in self._stimulus.windows(self.plan, self._stimulus.window_length(width)):
            extra = impulse(window.steps, np.ones((len(window.change), 1)))
            yield Window(window.steps, window.change, np.hstack([window.channels, extra]))

    def _worth_keeping(self, farads: np.ndarray, excess: np.ndarray) -> np.ndarray:
        if self.size <= self.room:
            return np.arange(self.size)
        worst_first = np.argsort(-excess, kind="stable")
        places = np.argsort(-farads, kind="stable")[: np.count_nonzero(farads)]
        places = np.r_[places, worst_first[(self.allowed & (farads == 0))[worst_first]]]
        return np.union1d(places[: self.room // 2], worst_first[: self.room // 2])
