"""A model's response, mapped back to the nodes.

A trajectory has low rank. Only its leading directions are lifted, and the voltages, nodes times steps, are never held.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from operator import is_
from typing import Any

import numpy as np
import scipy.sparse as sp

from reduction.linalg.tall import spans
from reduction.linalg.threads import blas_threads, map_threads
from reduction.memory import require_memory
from reduction.model import ReducedModel
from simulator.analysis.measure.recorder import Record, Recorder
from simulator.analysis.rom.inputs import CHUNK, Inputs, window_within_chunk
from simulator.integrate.extremes import Extremes
from simulator.integrate.modal import model_stepper
from simulator.integrate.schedule import Schedule
from simulator.integrate.stimulus import Plan, Window

SINGLE_PRECISION_ERROR = 5e-6  # of the swing, with the directions that are dropped counted in
DOUBLE_PRECISION_ERROR = 1e-10
_SNAPSHOTS = 16
_ROWS = 512  # nodes whose voltages are formed at once; they stay in cache
_LIFTED_VALUES = 32_000_000  # in one call
_SUSPECTS = 4000


class Response:
    """One model on one plan. Without a basis the model's nodes are its ports."""

    def __init__(self, model: ReducedModel, inputs: Inputs, plan: Plan) -> None:
        self.model, self.inputs, self.plan = model, inputs, plan
        self.single_precision = False  # enough where the model's own error is far larger, and twice as fast
        self._ports = None if model.basis is not None else inputs.network.ports
        self._columns = model.basis.columns if model.basis else ()
        self._nodes = inputs.network.size if self._ports is None else len(self._ports)
        # States differ in their units. Scaled by their admittance, each counts as the energy that it stands for.
        s = 2 * np.pi * np.sqrt(len(plan.schedule)) / plan.schedule.times[-1]
        self._units = np.sqrt(model.G.diagonal() + s * model.C.diagonal()).clip(min=np.finfo(float).tiny ** 0.25)
        outputs = sp.diags_array(self._units, shape=model.G.shape) if self._ports is None else model.B.T
        driven = model if inputs.spread is None else replace(model, B=model.B @ inputs.spread)
        self._stepper = model_stepper(driven, plan.schedule, outputs)
        self._kept: dict[str, list] = {}

    def states(self, plan: Plan | None = None) -> Iterator[np.ndarray]:
        """A row for each step, chunk by chunk."""
        if plan is not None:
            return self._stepper.run(plan.schedule, self.inputs.chunks(plan))
        return self._once("states", lambda: self.states(self.plan))

    def lift(self, states: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        """Node voltages, a column for each row of states."""
        if self._ports is not None:
            return states.T.astype(dtype)
        size = np.dtype(dtype).itemsize * self._nodes * len(states)
        require_memory(size, "Mapping the model back to every node", "Use a smaller q, or run the full network.")
        voltages: np.ndarray = np.empty((self._nodes, len(states)), dtype)
        if self._columns:
            return _multiply(self._columns, (states / self._units).T.astype(dtype), voltages)
        width = max(8, _LIFTED_VALUES // max(self._nodes, 1))
        for first in range(0, len(states), width):
            voltages[:, first : first + width] = self.model.lift((states[first : first + width] / self._units).T)
        return voltages

    @cached_property
    def snapshots(self) -> np.ndarray:
        """A sample of the voltages, the same for every model: all nodes at a few steps, or the reverse if cheaper."""
        count = 16 * _SNAPSHOTS if self._columns else _SNAPSHOTS
        steps = _scattered(count, len(self.plan.schedule))
        states = np.vstack([chunk[steps[steps // CHUNK == k] % CHUNK] for k, chunk in enumerate(self.states())])
        if not self._columns:
            return self.lift(states)
        nodes = _scattered(_SUSPECTS // 2, self._nodes)
        return np.hstack([block[nodes] for block in self._columns]) @ (states / self._units).T

    def factored(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each chunk, U and T with voltages U @ T. Where the trajectory is compressed, T has orthonormal rows."""
        return self._once("factored", lambda: map(self._factor, self.states()))

    def record(self, recorder: Recorder) -> Record:
        return recorder.record(self.plan.schedule, self._watched(recorder))

    @cached_property
    def extremes(self) -> Extremes:
        extremes = Extremes(*np.zeros((4, self._nodes)))
        for k, (U, T) in enumerate(self.factored()):
            _take_extremes(extremes, self.plan.schedule.times[k * CHUNK + 1 :], U, T)
        return extremes

    @property
    def swing(self) -> float:
        """The farthest that any node moves from its start."""
        return float(np.maximum(self.extremes.high, -self.extremes.low).max(initial=0))

    def distance_to(self, other: "Response") -> float:
        """The largest difference between the two models, at any node and step."""
        largest = 0.0
        for mine, theirs in zip(self.states(), other.states(), strict=True):
            if not self.single_precision or self._ports is not None:
                for rows in range(0, len(mine), _ROWS):
                    gap = self.lift(mine[rows : rows + _ROWS]) - other.lift(theirs[rows : rows + _ROWS])
                    largest = max(largest, abs(gap).max(initial=0))
                continue
            if other._columns and all(map(is_, other._columns, self._columns)):  # one basis, so one rough lift will do
                gap = mine - np.pad(theirs, [(0, 0), (0, mine.shape[1] - theirs.shape[1])])
                T = _time_basis(gap, 1e-3)
                U = self.lift(T @ gap, np.float32)
            else:
                T = _time_basis(np.hstack([mine, theirs]), 1e-6)
                U = self.lift(T @ mine, np.float32)
                U -= other.lift(T @ theirs, np.float32)
            largest = max(largest, _peak(U, T.astype(np.float32)))
        return float(largest)

    def step_error(self) -> np.ndarray:
        """An estimate of the rule's error in each node, from steps half as long, which cost a model little."""
        schedule = self.plan.schedule
        halves = (chunk[1::2] for chunk in self.states(Plan(schedule.split(2), self.plan.restore_above)))
        worst = np.zeros((0, len(self._units)))
        for chunk in self.states():
            fine = np.vstack([next(halves) for _ in range(-(-2 * len(chunk) // CHUNK))])
            worst = np.vstack([worst, chunk - fine])
            worst = worst[np.argsort(np.linalg.norm(worst, axis=1))[-_SNAPSHOTS:]]
        return _richardson_factor(schedule) * abs(self.lift(worst)).max(axis=1, initial=0)

    def _factor(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        dtype = np.float32 if self.single_precision else np.float64
        if self.single_precision:
            T = _time_basis(states, 3e-7)
            return self.lift(T @ states, dtype), T.astype(dtype)
        if states.shape[1] <= len(states):
            return self.lift(np.eye(states.shape[1])), states.T
        return self.lift(states), np.eye(len(states))

    def _watched(self, recorder: Recorder) -> Iterator[tuple[Window, np.ndarray]]:
        stimulus = self.inputs.stimulus
        if self._ports is None:
            chunks = ((U[recorder.watch].astype(float), T) for U, T in self.factored())
        else:
            by_number = np.argsort(self._ports)
            columns = by_number[np.searchsorted(self._ports[by_number], recorder.watch)]
            chunks = ((sp.eye_array(len(columns)), states[:, columns].T) for states in self.states())
        for window in stimulus.windows(self.plan, window_within_chunk(stimulus, recorder.width)):
            if (first := window.steps.start % CHUNK) == 0:
                U, T = next(chunks)
            yield window, (U @ T[:, first : first + len(window.change)]).T

    def _once(self, name: str, compute: Callable[[], Iterator[Any]]) -> Iterator[Any]:
        """A run of one chunk is kept. A longer one is computed again, so that memory does not grow with the steps."""
        if len(self.plan.schedule) > CHUNK:
            return compute()
        if name not in self._kept:
            self._kept[name] = list(compute())
        return iter(self._kept[name])


def _scattered(count: int, size: int) -> np.ndarray:
    """Up to `count` indices below `size`, spread by the golden ratio so that they fit no period."""
    return np.unique((np.arange(1, count + 1) * (np.sqrt(5) - 1) / 2 % 1 * size).astype(int))


def _multiply(blocks: tuple[np.ndarray, ...], W: np.ndarray, product: np.ndarray) -> np.ndarray:
    """product = (the blocks side by side) @ W, in W's precision."""

    def job(rows: slice) -> None:
        np.matmul(np.concatenate([block[rows] for block in blocks], axis=1, dtype=W.dtype), W, out=product[rows])

    _by_rows(len(product), job)
    return product


def _by_rows(count: int, job: Callable[[slice], None]) -> None:
    def run(rows: slice) -> None:
        for few in spans(rows.start, rows.stop, _ROWS):
            job(few)

    with blas_threads(1):
        map_threads(run, spans(0, count, 32 * _ROWS))


def _richardson_factor(schedule: Schedule) -> float:
    return 4 / 3 if schedule.memory.any() else 2.0


def _time_basis(states: np.ndarray, cutoff: float) -> np.ndarray:
    """Orthonormal rows that span the states' waveforms, down to this share of the strongest."""
    by_time = len(states) < states.shape[1]
    squares, vectors = np.linalg.eigh(states @ states.T if by_time else states.T @ states)
    kept = vectors[:, squares > cutoff**2 * squares.max(initial=0)]
    return kept.T if by_time else np.linalg.qr(states @ kept)[0].T


def _take_extremes(extremes: Extremes, times: np.ndarray, U: np.ndarray, T: np.ndarray) -> None:
    def take(rows: slice) -> None:
        Extremes(*(values[rows] for values in vars(extremes).values())).take(times, (U[rows] @ T).T)

    _by_rows(len(U), take)


def _peak(U: np.ndarray, T: np.ndarray) -> float:
    """The largest entry of U @ T, for orthonormal rows of T. A row's norm bounds it, so most rows are passed over."""
    norms, reach = np.sqrt(np.einsum("ij,ij->i", U, U)), np.linalg.norm(T, axis=0).max(initial=0)
    by_norm, peak = np.argsort(-norms), 0.0
    for first in range(0, len(U), _SUSPECTS):
        if norms[by_norm[first]] * reach <= peak:
            break
        peak = max(peak, float(abs(U[by_norm[first : first + _SUSPECTS]] @ T).max()))
    return peak
