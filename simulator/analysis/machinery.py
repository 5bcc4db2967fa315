"""The costly parts of a run, which depend on its network and not on its loads."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from reduction.linalg.supernodes import lay_out
from reduction.linalg.threads import thread_count
from simulator.circuit import Circuit
from simulator.equations.static import StaticSolver
from simulator.equations.system import Equations, build_equations
from simulator.integrate.factors import Factors
from simulator.integrate.schedule import Schedule
from simulator.integrate.stepper import Stepper

if TYPE_CHECKING:
    from reduction.model import ReducedModel
    from simulator.analysis.rom.inputs import Inputs


class Machinery:
    """Makes each part anew. A sweep has a subclass that shares them among its scenarios."""

    runs_at_once = 1

    def equations(self, circuit: Circuit) -> Equations:
        return build_equations(circuit)

    def static_solver(
        self, equations: Equations, supply_volts: np.ndarray, pinned: np.ndarray, pinned_volts: np.ndarray
    ) -> StaticSolver:
        return StaticSolver(equations, supply_volts, pinned, pinned_volts)

    def factors(self, equations: Equations) -> Factors:
        layout = lay_out(equations.pattern, equations.order, thread_count())
        return Factors(equations.resistors.matrix, equations.capacitors.matrix, equations.inductors.matrix, layout)

    def stepper(self, factors: Factors, B: sp.csr_array, schedule: Schedule, watch: np.ndarray) -> Stepper:
        return Stepper(factors, B, schedule, watch)

    def models(self, inputs: "Inputs", method: str, q: int | None, options: dict[str, Any]) -> Iterator["ReducedModel"]:
        """The model of q blocks or, without q, ever larger ones."""
        from reduction.methods import grow, reduce_network

        if q:
            return iter([reduce_network(inputs.network, method, q, **options)])
        return grow(inputs.network, method, **options)
