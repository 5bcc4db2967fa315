"""A transient run of the full network."""

from functools import cached_property

from reduction.errors import NotPositiveDefinite
from simulator.analysis.measure.recorder import Recorder
from simulator.analysis.problem import Problem
from simulator.analysis.step_control import Trace
from simulator.equations.islands import place_of_node
from simulator.errors import InputError
from simulator.integrate.factors import Factors, LostDigits
from simulator.integrate.stimulus import Plan
from simulator.progress import announce
from simulator.timing import clock

_WINDOW_WORK = 5e8  # in the planner's units: how long the progress bar and Ctrl-C may have to wait
_WORTH_A_NOTE = 1e-4  # of a voltage, in one solve


class FullNetwork:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @cached_property
    def factors(self) -> Factors:
        return self._problem.machinery.factors(self._problem.equations)

    def run(self, recorder: Recorder, plan: Plan) -> Trace:
        problem, began = self._problem, clock()
        length = 4 + int(_WINDOW_WORK / problem.planner.step_cost)
        length = min(length, problem.stimulus.window_length(recorder.width))
        try:
            announce("Factoring")
            _ = self.factors[float(plan.schedule.sigma[0])]
            problem.phases.add("factor", clock() - began)
            stepper = problem.machinery.stepper(self.factors, problem.stimulus.B, plan.schedule, recorder.watch)
            record = recorder.record(plan.schedule, stepper.run(problem.stimulus.windows(plan, length)))
        except (NotPositiveDefinite, LostDigits) as error:
            raise InputError(f"{self._spread_of_values(error.row or 0)} to be solved. {_CURE}") from None
        extremes, errors = stepper.extremes_and_errors()
        return Trace(plan, record, extremes, lambda: errors, clock() - began - record.seconds)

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
