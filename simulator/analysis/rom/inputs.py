"""The inputs of a model: ports, or the few directions that correlated loads span."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from reduction.memory import require_memory
from reduction.methods import grow, reduce_network
from reduction.model import ReducedModel
from reduction.network import Network
from simulator.analysis.problem import Problem
from simulator.integrate.stimulus import Plan, Stimulus
from simulator.quantities import Voltage

CHUNK = 2048  # steps of a model that are held at once
_OVERSAMPLING = 10
_FIRST_SKETCH = 64
_ROUNDING = 1e-9  # of the strongest direction
_TAILS = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)  # the shares of the loads that one may try to leave out
_SHARE_OF_TOLERANCE = 0.2  # that the part left out may use up


@dataclass(eq=False)
class Inputs:
    network: Network
    stimulus: Stimulus
    plan: Plan
    mix: Any  # (inputs, channels): the model's inputs are mix @ u(t)
    left_out: float = 0.0  # volts: a bound on the effect of the loads outside the inputs' span
    spread: Any = None  # (ports, inputs), where many ports share a few waveforms: those are then the inputs
    _kept: dict[Plan, np.ndarray] = field(default_factory=dict)

    def models(self, method: str, q: int | None, **options: Any) -> Iterator[ReducedModel]:
        """The model of q blocks or, without q, ever larger ones."""
        yield from [reduce_network(self.network, method, q, **options)] if q else grow(self.network, method, **options)

    def chunks(self, plan: Plan) -> Iterator[np.ndarray]:
        """The inputs in each CHUNK steps, a row for each step."""
        if plan in self._kept:
            yield self._kept[plan]
            return
        gathered = []
        for window in self.stimulus.windows(plan, window_within_chunk(self.stimulus, 0)):
            gathered.append((self.mix @ window.channels.T).T)
            if window.steps.stop % CHUNK == 0 or window.steps.stop == len(plan.schedule):
                chunk, gathered = np.vstack(gathered), []
                if len(plan.schedule) <= CHUNK:
                    self._kept[plan] = chunk
                yield chunk


def window_within_chunk(stimulus: Stimulus, width: int) -> int:
    """A window length that divides CHUNK."""
    return min(CHUNK, 1 << stimulus.window_length(width).bit_length() - 1)


def _network(problem: Problem, **inputs: Any) -> Network:
    equations = problem.equations
    return Network(equations.resistors.matrix, equations.capacitors.matrix, Gamma=equations.inductors.matrix, **inputs)


def port_inputs(problem: Problem, plan: Plan, ports: np.ndarray, watched: np.ndarray) -> Inputs:
    """Independent ports: the given nodes, and any other unknown that a source drives or a probe reads."""
    B = problem.stimulus.B
    unknowns = np.r_[problem.equations.merge.unknown[ports], np.unique(B.nonzero()[0]), watched]
    unknowns = unknowns[np.sort(np.unique(unknowns, return_index=True)[1])]
    unknowns = unknowns[unknowns >= 0]
    network = _network(problem, ports=unknowns)
    if B.shape[1] < len(unknowns):
        return Inputs(network, problem.stimulus, plan, np.eye(B.shape[1]), spread=B[unknowns])
    return Inputs(network, problem.stimulus, plan, B[unknowns])


def correlated_inputs(problem: Problem, plan: Plan, tolerance: Voltage, most: int | None = None) -> Inputs | None:
    """The fewest directions that carry the stimulus within a part of the tolerance; None if that is over `most`.

    They are the leading singular vectors of the sampled channels, found from random sums of the samples.
    """
    stimulus = problem.stimulus
    weights = np.sqrt(stimulus.B.power(2).sum(axis=0))
    ceiling = min(int(np.count_nonzero(weights)), len(plan.schedule))
    width = min(_FIRST_SKETCH if most is None else most, ceiling)
    while True:
        directions, strengths, mean = _sketch(stimulus, plan, weights, width + _OVERSAMPLING)
        tail = np.sqrt(np.cumsum(strengths[::-1] ** 2)[::-1])
        whole = int(np.count_nonzero(strengths > _ROUNDING * strengths.max(initial=0)))
        for rank in sorted({int(np.count_nonzero(tail > share * tail.max(initial=0))) for share in _TAILS} | {whole}):
            if rank > width and width < ceiling:
                break
            expand, mix = (
                directions[:, :rank] / np.where(weights, weights, 1)[:, None],
                directions[:, :rank].T * weights,
            )
            left_out = 0.0 if rank == whole else _effect_of_the_rest(problem, plan, expand, mix)
            if rank == whole or left_out <= _SHARE_OF_TOLERANCE * tolerance.volts(_static_effect(problem, mean)):
                require_memory(
                    16 * rank * stimulus.B.shape[0],
                    f"A model of loads with {rank:,} independent waveforms",
                    "Loads this uncorrelated have no small model: run the full network.",
                )
                return Inputs(_network(problem, B=stimulus.B @ expand), stimulus, plan, mix, left_out)
        if most is not None:
            return None
        width = min(4 * width, ceiling)


def _sketch(stimulus: Stimulus, plan: Plan, weights: np.ndarray, width: int) -> tuple[np.ndarray, ...]:
    """Orthonormal directions of the weighted channels, their strengths, and each channel's mean magnitude."""
    random, schedule = np.random.default_rng(0), plan.schedule
    require_memory(32 * len(weights) * width, "Finding the loads' correlation", "Run the full network.")
    sums, mean = np.zeros((len(weights), width)), np.zeros(len(weights))
    for window in stimulus.windows(plan, stimulus.window_length(width)):
        sums += window.channels.T @ random.standard_normal((len(window.channels), width))
        mean += schedule.lengths[window.steps] / schedule.times[-1] @ abs(window.channels)
    directions, strengths, _ = np.linalg.svd(sums * weights[:, None], full_matrices=False)
    return directions, strengths, mean


def _effect_of_the_rest(problem: Problem, plan: Plan, expand: np.ndarray, mix: np.ndarray) -> float:
    peak = np.zeros(len(expand))
    for window in problem.stimulus.windows(plan, problem.stimulus.window_length(0)):
        peak = np.maximum(peak, abs(window.channels - window.channels @ mix.T @ expand.T).max(axis=0))
    return _static_effect(problem, peak) if problem.start.solvers else np.inf


def _static_effect(problem: Problem, channels: np.ndarray) -> float:
    """The largest voltage if these channels all pulled one way for ever, which an RC network never exceeds."""
    if not problem.start.solvers:
        return 0.0
    injected = abs(sp.csr_array(problem.stimulus.B)) @ channels
    return float(abs(problem.start.solvers[0].effect_of(injected)).max(initial=0))
