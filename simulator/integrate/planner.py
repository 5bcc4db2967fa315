"""Time steps that fit the sources, chosen before anything is solved.

Steps are the printed step divided by powers of two, so that a few factors serve them all.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cache, cached_property

import numpy as np

from simulator.circuit import Tran
from simulator.equations.system import Equations
from simulator.errors import InputError
from simulator.integrate.schedule import MOST_STEPS, Schedule, fixed_steps, printed_steps
from simulator.integrate.stimulus import Plan, Stimulus
from simulator.waveforms import JUMP

# Work is counted in entries of a factor times steps; a billion take about a second.
_SMALL_RUN = 5e7  # so quick that it is always checked against a run with shorter steps
_FREE_WORK = 1e9  # what following the sources may cost, however small the circuit
_CHANGE_OF_STEP = 5e3  # what a step costs on top, among steps of mixed lengths
_MOST_CORNERS = 2e9
_STEPS_PER_PERIOD = 50
_DEEPEST = 14  # quarterings of a step
_MAJOR_LOAD = 0.01  # of the current that all loads move
_ROUGH = 0.02  # of a waveform's range


class Damping(IntEnum):
    """Where Euler steps stop the trapezoidal rule from ringing. They cost accuracy, so more are used only by need."""

    JUMPS = 0
    FOLLOWED_CORNERS = 1
    ALL_CORNERS = 2


@dataclass(frozen=True, eq=False)
class _Survey:
    """What a schedule misses of some waveforms."""

    height: np.ndarray  # by step: the most that any waveform strays from its chord, as a share of its range
    jump: np.ndarray  # by step
    disturbed: np.ndarray  # by step: a corner lies in it, or inside the step before
    height_by_shape: np.ndarray  # for every waveform, chosen or not
    step_by_shape: np.ndarray


class Planner:
    def __init__(self, equations: Equations, stimulus: Stimulus, tran: Tran, trapezoidal: bool) -> None:
        self._circuit, self._stimulus, self._tran = equations.circuit, stimulus, tran
        self.trapezoidal = trapezoidal
        fill = 1.3 * np.log2(equations.size + 2)  # as in a planar grid
        self.step_cost = equations.size * fill + equations.pattern.nnz + 10 * stimulus.B.shape[1] + 50
        self._fit = cache(self._fit_to_corners)
        counts = stimulus.waveforms.corner_counts(tran.stop)
        if counts.sum() > _MOST_CORNERS:
            raise self._too_fast(int(counts.argmax()), f"has {counts.max():.3g} corners")

    @cached_property
    def is_small(self) -> bool:
        return self.step_cost * len(self._base) <= _SMALL_RUN

    @property
    def first_damping(self) -> Damping:
        return Damping.FOLLOWED_CORNERS if self.is_small or self._stimulus.differentiates else Damping.JUMPS

    def fixed(self, step: float) -> tuple[Plan, list[str]]:
        """The textbook rule, and a note if it passes over a corner."""
        if self._tran.stop / step > MOST_STEPS:
            raise InputError(
                f"--step: {step:g} s takes {self._tran.stop / step:.3g} steps to reach tstop, and the limit is "
                f"{MOST_STEPS:,}. Use a longer step."
            )
        schedule = fixed_steps(self._tran.stop, step, self.trapezoidal)
        survey = self._survey(schedule, self._stimulus.used)
        missed = np.maximum(survey.height_by_shape, self._stimulus.waveforms.frequencies() * step - 0.1)
        missed = missed * self._stimulus.used
        if not (missed > 1e-3).any():
            return Plan(schedule), []
        worst = int(missed.argmax())
        return Plan(schedule), [
            f"{self._source_of(worst)} has an edge that the fixed step of {step:g} s passes over, near "
            f"{schedule.times[survey.step_by_shape[worst]]:.4g} s ({np.count_nonzero(missed > 1e-3):,} waveform(s) in "
            "all), so a peak or some charge may be lost. Leave out --step to have the steps follow the sources."
        ]

    def controlled(self, halvings: int, damping: Damping) -> Plan:
        """Steps that follow the sources, halved so many times."""
        schedule, followed, survey = self._fit(damping > Damping.JUMPS)
        if halvings:
            schedule = schedule.split(2**halvings)
            survey = self._survey(schedule, followed)
        disturbed = survey.jump if damping == Damping.JUMPS else survey.disturbed
        if damping == Damping.ALL_CORNERS:
            disturbed = self._survey(schedule, self._stimulus.used).disturbed
        restore_above = np.where(followed, 10 * self._resolution, 0.0)
        restore_above[self._stimulus.moves_supply] = np.inf  # a supply's value is a result too
        restores = (survey.height_by_shape > np.maximum(restore_above, 1e-9)).any()
        return Plan(schedule.damped(disturbed), restore_above if restores else None)

    def damps_cheaply(self) -> bool:
        """Whether corners are few enough for short damping steps at each."""
        return self.trapezoidal and any(self._fit(True)[1]) and len(self._fit(True)[0]) > len(self._fit(False)[0])

    def notes(self, plan: Plan) -> list[str]:
        """Say so where the loads' corners were too many to step onto."""
        sampled = self._stimulus.used & ~self._fit(self.first_damping > Damping.JUMPS)[1]
        if plan.restore_above is None or not sampled.any():
            return []
        missed = self._survey(plan.schedule, sampled).height_by_shape * sampled
        if missed.max() < _ROUGH / 4:
            return []
        return [
            f"{self._source_of(int(missed.argmax()))} is one of {np.count_nonzero(missed > 1e-9):,} waveforms with "
            "corners between the time steps, too many to step onto. Their charge is kept exactly, but a current's peak "
            f"is missed by up to {missed.max():.1%} of its range, and a load node's own peak drop may be a little low. "
            "To check, set a shorter tmax in .tran."
        ]

    @property
    def _resolution(self) -> float:
        return 2e-4 if self.is_small else 2e-3

    @cached_property
    def _base(self) -> Schedule:
        """The printed steps, cut evenly to obey tmax and to follow every sine."""
        schedule, tran = printed_steps(self._tran, self.trapezoidal), self._tran
        frequencies = self._stimulus.waveforms.frequencies() * self._stimulus.used
        for_sines = frequencies.max(initial=0) * _STEPS_PER_PERIOD * schedule.lengths.max()
        for_tmax = schedule.lengths.max() / tran.max_step if tran.max_step else 1.0
        if for_sines * len(schedule) > MOST_STEPS:
            raise self._too_fast(int(frequencies.argmax()), f"has {frequencies.max() * tran.stop:.3g} periods")
        if for_tmax * len(schedule) > MOST_STEPS:
            raise InputError(
                f"{self._circuit.files[0]}: .tran needs {for_tmax * len(schedule):.3g} steps at its tmax, and the "
                f"limit is {MOST_STEPS:,}. Raise tmax, or shorten tstop."
            )
        return schedule.split(int(np.ceil(max(for_sines, for_tmax, 1.0) - 1e-9)))

    def _fit_to_corners(self, graded: bool) -> tuple[Schedule, np.ndarray, _Survey]:
        """Step onto the corners of every waveform if that is affordable, or else of the major ones.

        Returns the waveforms that the steps follow. The rest have their charge restored, step by step.
        """
        stimulus = self._stimulus
        major = stimulus.moves_supply | (stimulus.amperes > _MAJOR_LOAD * stimulus.amperes.sum())
        affordable = min(max(3 * len(self._base), _FREE_WORK / (self.step_cost + _CHANGE_OF_STEP)), MOST_STEPS / 4)
        grading = (3 if self.is_small else 2) * graded
        attempts = [(stimulus.used, grading), (stimulus.used, 0), (major, grading), (major, 0)]
        for followed, depth in attempts if graded else attempts[1::2]:
            if fitted := self._quarter(followed, depth, affordable):
                break
        else:  # a supply's edge cannot be made up for with charge, so it is followed at any price
            followed = stimulus.moves_supply
            if not (fitted := self._quarter(followed, 0, MOST_STEPS / 2)):
                counts = stimulus.waveforms.corner_counts(self._tran.stop) * followed
                raise self._too_fast(int(counts.argmax()), f"has {counts.max():.3g} corners")
        schedule, survey = fitted
        most = min(max(2 * len(self._base), _FREE_WORK / self.step_cost), 16 * len(self._base), MOST_STEPS / 4)
        rough = stimulus.used & ~followed
        while 2 * len(schedule) <= max(most, 2.5 * len(self._base)) and (survey.height_by_shape[rough] > _ROUGH).any():
            schedule = schedule.split(2)
            survey = self._survey(schedule, followed)
        return schedule, followed, survey

    def _quarter(self, followed: np.ndarray, grading: int, most_steps: float) -> tuple[Schedule, _Survey] | None:
        """Quarter the steps that miss part of a waveform until none does; those at corners `grading` times at least."""
        schedule, depth = self._base, 0
        jump_depth = 6 if self.is_small else 3
        while True:
            survey = self._survey(schedule, followed)
            cut = np.where(survey.jump, depth < jump_depth, survey.height > self._resolution)
            cut |= survey.disturbed & (depth < grading)
            if not cut.any() or depth == _DEEPEST:
                return schedule, survey
            if len(schedule) + 3 * cut.sum() > most_steps:
                return None
            schedule, depth = schedule.split(1 + 3 * cut), depth + 1

    def _survey(self, schedule: Schedule, chosen: np.ndarray) -> _Survey:
        height, corners = np.zeros(len(schedule)), np.zeros(len(schedule), np.int8)
        by_shape, where = np.zeros(len(chosen)), np.zeros(len(chosen), int)
        for steps in schedule.windows(self._stimulus.window_length(0)):
            samples = self._stimulus.waveforms.sample(schedule.times[steps.start : steps.stop + 1])
            height[steps] = samples.missed_height.max(axis=1, initial=0, where=chosen)
            corners[steps] = np.bitwise_or.reduce(samples.corners, axis=1, where=chosen)
            highest = samples.missed_height.max(axis=0)
            worse = np.flatnonzero(highest > by_shape)
            by_shape[worse], where[worse] = highest[worse], steps.start + samples.missed_height[:, worse].argmax(axis=0)
        corners[0] |= JUMP if self._stimulus.starts_off_balance else 0
        inside = np.r_[False, ((corners > 0) & (height > 1e-9))[:-1]]
        disturbed = (corners > 0) | inside
        disturbed[0] = True  # a source may already be moving as the operating point ends
        return _Survey(height, corners & JUMP > 0, disturbed, by_shape, where)

    def _source_of(self, shape: int) -> str:
        for sources in (self._circuit.supplies, self._circuit.loads):
            if len(users := np.flatnonzero(sources.shape == shape)):
                return f"{self._circuit.place(sources, users[0])}: source {sources.names[users[0]]}"
        return f"{self._circuit.files[0]}: a source"

    def _too_fast(self, shape: int, fact: str) -> InputError:
        return InputError(
            f"{self._source_of(shape)} {fact} before .tran's tstop, more than {MOST_STEPS:,} time steps can follow. "
            "Check the units of its times, or shorten tstop."
        )
