"""What the scenarios of one network have in common: its equations, its ordering, its factors and its models."""

import threading
from collections.abc import Callable, Hashable, Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import tee
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import scipy.sparse as sp

from reduction.linalg.supernodes import lay_out
from simulator.analysis.machinery import Machinery
from simulator.circuit import Circuit
from simulator.equations.static import StaticSolver
from simulator.equations.system import Equations, SourceValues
from simulator.integrate.block import RUNS
from simulator.integrate.factors import Factors
from simulator.integrate.schedule import Schedule
from simulator.integrate.stepper import Stepper
from simulator.waveforms import Waveforms
from simulator.workflows.sweep.turns import LaneStepper, Turns

if TYPE_CHECKING:
    from reduction.model import ReducedModel
    from reduction.network import Network
    from simulator.analysis.rom.inputs import Inputs

Part = TypeVar("Part")

_SAME_SPAN = 1e-9  # of each input's norm
_MODELS_KEPT = 2
_BLOCK_PARTS = 2  # power and ground


class Shared(Machinery):
    """Makes each part for the first scenario that needs it. Threads may share it."""

    def __init__(self) -> None:
        self._parts: dict[Hashable, Any] = {}
        self._lock = threading.Lock()

    def equations(self, circuit: Circuit) -> Equations:
        def build() -> Equations:
            equations = Machinery.equations(self, circuit)
            _ = equations.order
            return equations

        return _with_loads_of(circuit, self._once("equations", build))

    def static_solver(
        self, equations: Equations, supply_volts: np.ndarray, pinned: np.ndarray, pinned_volts: np.ndarray
    ) -> StaticSolver:
        key = supply_volts.tobytes(), pinned.tobytes(), pinned_volts.tobytes()
        return self._once(key, partial(super().static_solver, equations, supply_volts, pinned, pinned_volts))

    def factors(self, equations: Equations) -> Factors:
        return self._once("factors", partial(super().factors, equations))

    def in_lane(self, turns: Turns, lane: int) -> "Shared":
        """The same parts, for a run that steps in a block."""
        return _InLane(self, turns, lane)

    def models(self, inputs: "Inputs", method: str, q: int | None, options: dict[str, Any]) -> Iterator["ReducedModel"]:
        """A model depends on the span of its inputs alone, which scaling or delaying whole waveforms leaves as it is.

        Where an earlier scenario had the same span, `inputs` is rewritten in terms of that one's.
        """
        # Models grow as they are used, so each thread has its own.
        known: list[_Models] = self._once(("models", threading.get_ident()), list)
        key = method, q, float(f"{options['shift']:.12g}")
        if not any((found := models).adopt(inputs, key) for models in known):
            del known[: max(len(known) + 1 - _MODELS_KEPT, 0)]
            known.append(found := _Models(key, inputs.network, super().models(inputs, method, q, options)))
        return found.from_the_first()

    def _once(self, key: Hashable, make: Callable[[], Part]) -> Part:
        with self._lock:
            if key not in self._parts:
                self._parts[key] = make()
            return self._parts[key]


class _InLane(Shared):
    runs_at_once = RUNS

    def __init__(self, shared: Shared, turns: Turns, lane: int) -> None:
        self._parts, self._lock, self._turns, self._lane = shared._parts, shared._lock, turns, lane

    def factors(self, equations: Equations) -> Factors:
        def make() -> Factors:
            matrices = equations.resistors.matrix, equations.capacitors.matrix, equations.inductors.matrix
            return Factors(*matrices, lay_out(equations.pattern, equations.order, _BLOCK_PARTS))

        return self._once("factors of blocks", make)

    def stepper(self, factors: Factors, B: sp.csr_array, schedule: Schedule, watch: np.ndarray) -> Stepper:
        return LaneStepper(self._turns, self._lane, factors, B, schedule, watch)


class _Models:
    """The models of one network and inputs, which can be gone through again and again."""

    def __init__(self, key: Hashable, network: "Network", models: Iterator["ReducedModel"]) -> None:
        self._key, self._network, self._failed = key, network, False
        self._models = tee(models, 1)[0]

    def adopt(self, inputs: "Inputs", key: Hashable) -> bool:
        """Have the inputs drive these models, if they span the same space."""
        mine, theirs = self._network.B, inputs.network.B
        if self._failed or key != self._key or mine.shape != theirs.shape or sp.issparse(mine) or sp.issparse(theirs):
            return False
        driven = np.flatnonzero(mine.any(axis=1) | theirs.any(axis=1))
        mine, theirs = mine[driven], theirs[driven]
        change = np.linalg.lstsq(mine, theirs)[0]
        if (np.linalg.norm(mine @ change - theirs, axis=0) > _SAME_SPAN * np.linalg.norm(theirs, axis=0)).any():
            return False
        inputs.network, inputs.mix = self._network, change @ inputs.mix
        return True

    def from_the_first(self) -> Iterator["ReducedModel"]:
        try:
            yield from copy(self._models)
        except Exception:  # such as a lack of memory: these models cannot grow any more
            self._failed = True
            raise


def _with_loads_of(circuit: Circuit, equations: Equations) -> Equations:
    """The equations of a circuit that differs from theirs in its loads' values and waveforms alone."""
    waveforms, offsets = Waveforms(circuit.shapes), equations.moving_offsets
    renumbered = np.zeros(len(equations.waveforms) + 1, offsets.indices.dtype)
    renumbered[equations.circuit.supplies.shape] = circuit.supplies.shape
    changed = replace(
        equations,
        circuit=circuit,
        waveforms=waveforms,
        supplies=SourceValues.of(circuit.supplies, waveforms),
        loads=SourceValues.of(circuit.loads, waveforms),
        moving_offsets=sp.csr_array(
            (offsets.data, renumbered[offsets.indices], offsets.indptr), (len(circuit.nodes), len(waveforms)), copy=True
        ),
    )
    vars(changed).update(pattern=equations.pattern, order=equations.order)  # cached properties
    return changed
