"""Full runs, forward and adjoint, of a part of the network that no element joins to the rest."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from reduction.linalg.supernodes import inverse, lay_out
from reduction.linalg.threads import blas_threads, thread_count
from simulator.analysis.adjoint import run_adjoint
from simulator.analysis.problem import Problem
from simulator.integrate.factors import Factors
from simulator.integrate.rule import Calculus
from simulator.integrate.stepper import Stepper
from simulator.integrate.stimulus import Plan, Window
from simulator.workflows.decap.allocation import Allocation
from simulator.workflows.decap.goal import Goal

_KEPT_VOLTAGES = 40_000_000  # of one run, in single precision: 160 MB
_THREADED_SIZE = 8000  # unknowns; below this a step is too short to share


@dataclass(frozen=True, eq=False)
class Trial(Allocation):
    """A full run with some capacitance added. Arrays have an entry for each of the part's unknowns."""

    peak_step: np.ndarray  # the row of `history` at which the excess is reached
    direction: np.ndarray  # the derivative of the excess by the voltage then
    kept: np.ndarray  # the unknowns in `history`, ascending
    history: np.ndarray  # (steps + 1, kept); the first row is where a new capacitor starts
    factors: Factors

    def voltages(self, unknowns: np.ndarray) -> np.ndarray:
        return self.history[:, np.searchsorted(self.kept, unknowns)].astype(float)

    def at_peaks(self, weights: np.ndarray) -> sp.csr_array:
        """As (steps + 1, unknowns), the derivative by the voltages of the excesses' sum with these weights."""
        which = np.flatnonzero(weights)
        entries = (weights * self.direction)[which], (self.peak_step[which], which)
        return sp.csr_array(entries, (len(self.history), len(weights)))


class Part:
    """The equations of these unknowns, and the steps of `plan`."""

    def __init__(self, problem: Problem, goal: Goal, unknowns: np.ndarray, plan: Plan) -> None:
        equations, system, self.plan, self.schedule = problem.equations, problem.equations.system, plan, plan.schedule
        self.goal, self.size, self.shift = goal[unknowns], len(unknowns), problem.stimulus.expansion_point
        self.G, self.C, self.Gamma, self.pattern = (
            sp.csr_array(matrix[unknowns][:, unknowns])
            for matrix in (system.G, system.C, system.Gamma, equations.pattern)
        )
        self.order = np.argsort(inverse(equations.order)[unknowns])
        self.allowed = self.goal.node >= 0
        self._stimulus, self.B = problem.stimulus, problem.stimulus.B[unknowns]
        self._layout = lay_out(self.pattern, self.order, thread_count() if self.size > _THREADED_SIZE else 1)
        self.room = max(_KEPT_VOLTAGES // len(self.schedule), 16)  # how many unknowns' waveforms a trial keeps

    def run(self, farads: np.ndarray, last_excess: np.ndarray) -> Trial:
        """Simulate with these capacitances. Where not every waveform can be kept, `last_excess` chooses them."""
        factors = Factors(self.G, sp.csr_array(self.C + sp.diags_array(farads)), self.Gamma, self._layout)
        kept = self._worth_keeping(farads, last_excess)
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
        """How much a farad at each unknown lowers the sum of weights[step, unknown] * voltage.

        A capacitor draws C v', so that is the adjoint times v', summed over the steps.
        """
        gains, ahead = np.zeros(self.size), np.append(self.schedule.memory, 0) / 2
        with blas_threads(1):
            for steps, adjoint in run_adjoint(trial.factors, self.schedule, weights, trial.kept):
                # The rule's own derivative rings on stiff nodes, so v' is a chord over the time that a sample counts.
                rows = np.arange(steps.start, steps.stop + 2).clip(max=len(self.schedule))
                rises, lengths = np.diff(trial.history[rows], axis=0), np.diff(self.schedule.times[rows])
                before, after = 1 - ahead[steps], ahead[steps.start + 1 : steps.stop + 1]
                seconds = before * lengths[:-1] + after * lengths[1:]
                for share, rise in ((before, rises[:-1]), (after, rises[1:])):
                    gains[trial.kept] += np.einsum("k,ki,ki->i", share / seconds, adjoint, rise)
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
