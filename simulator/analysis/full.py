"""A transient run of the full network."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from reduction.errors import NotPositiveDefinite, Singular
from simulator.analysis.measure.recorder import Recorder
from simulator.analysis.problem import Problem
from simulator.analysis.step_control import Trace
from simulator.equations.islands import place_of_node
from simulator.errors import InputError
from simulator.integrate.factors import Factors, LostDigits
from simulator.integrate.stepper import Tracking
from simulator.integrate.stimulus import Plan
from simulator.progress import announce
from simulator.timing import clock

_WINDOW_WORK = 5e8  # in the planner's units: how long the progress bar and Ctrl-C may have to wait
_WORTH_A_NOTE = 1e-4  # of a voltage, in one solve
_WORTH_BRANCH_CURRENTS = 1e-8  # likewise: it adds up over as many as 100,000 steps of a ring


class NeedsGeneralForm(Exception):
    """At these short steps the capacitors swamp the coils, unless the coils' currents are unknowns."""


class FullNetwork:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._coils_as_conductances = problem.equations.system.Gamma.nnz > 0

    @cached_property
    def factors(self) -> Factors:
        return self._problem.machinery.factors(self._problem.equations)

    def run(self, recorder: Recorder, plan: Plan) -> Trace:
        """One pass: in single precision if the plan allows it and the factors bear it."""
        try:
            trace = self._pass(recorder, replace(plan, single=plan.single and self.factors.layout is not None))
        except (NotPositiveDefinite, Singular, LostDigits) as error:
            if plan.single and isinstance(error, LostDigits):
                return self.run(recorder, replace(plan, single=False))
            if self._coils_as_conductances:
                raise NeedsGeneralForm from None
            raise InputError(f"{self._spread_of_values(error.row or 0)} to be solved. {_CURE}") from None
        if self._coils_as_conductances and self.factors.worst_rounding[0] > _WORTH_BRANCH_CURRENTS:
            raise NeedsGeneralForm
        return trace

    def _pass(self, recorder: Recorder, plan: Plan) -> Trace:
        problem, stimulus, began = self._problem, self._problem.stimulus, clock()
        tracking = Tracking(recorder.pairs.unknowns, plan.weights, np.float32 if plan.single else np.float64)
        announce("Factoring")
        self.factors.for_loop(float(plan.schedule.sigma[0]), tracking.dtype)
        problem.phases.add("factor", clock() - began)
        length = min(
            4 + int(_WINDOW_WORK / problem.planner.step_cost), stimulus.window_length(recorder.width, sparse=True)
        )
        stepper = problem.machinery.stepper(self.factors, stimulus.B, plan.schedule, recorder.watch, tracking)
        record = recorder.record(plan.schedule, stepper.run(stimulus.windows(plan, length, sparse=True)))
        extremes, errors = stepper.extremes_and_errors()
        seconds = clock() - began - record.seconds
        return Trace(plan, record, extremes, lambda: errors, seconds, stepper.roughness, stepper.pair_extremes())

    def notes(self) -> list[str]:
        share, row = self.factors.worst_rounding
        if share < _WORTH_A_NOTE:
            return []
        return [f"{self._spread_of_values(row)} for full precision: expect errors of {share:.2%}. {_CURE}"]

    def _spread_of_values(self, unknown: int) -> str:
        circuit, node = self._problem.circuit, self._problem.equations.node_of(unknown)
        return (
            f"{place_of_node(circuit, node)}: the elements around node {circuit.nodes[node]} span too many orders "
            "of magnitude"
        )


_CURE = "Write 0 for resistors that are shorts, or give that part of the circuit a stronger path to ground."
