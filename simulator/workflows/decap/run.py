"""From a deck and a target to capacitors that a full run has confirmed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from simulator.analysis.problem import Problem, Setting
from simulator.analysis.transient import Reporting, run_full
from simulator.circuit import Circuit
from simulator.entry import Number, Path, as_circuit, computing
from simulator.integrate.planner import Refinement
from simulator.integrate.stimulus import Plan
from simulator.progress import announce
from simulator.quantities import Voltage, positive
from simulator.results import Result
from simulator.workflows.decap import obstacles
from simulator.workflows.decap.allocation import Allocation
from simulator.workflows.decap.budget import allocate
from simulator.workflows.decap.goal import Goal, make_goal, matching_nodes
from simulator.workflows.decap.result import DecapResult
from simulator.workflows.decap.solution import Capacitor

MARGIN = 4e-4  # of the target, so that a simulator with other time steps agrees that it is met
_SECOND_OPINION = 5e-3  # of the target: a run at fixed steps that is further off is not heeded
_TINY = 100  # unknowns: a circuit so small is a package or a board, whose ringing needs finer steps than a grid
_DIGITS = 6  # of a capacitance in decap.sp; rounding moves a drop by far less than the margin
_MOST_ATTEMPTS = 4  # a bound on the time: each ends with a confirming run


def decap(
    circuit: Circuit | Path,
    target: Number,
    *,
    budget: Number | None = None,
    at: Sequence[str] | str = (),
    integrator: str = "trap",
    worst_nodes: int = 0,
    backend: str = "auto",
    threads: int | None = None,
) -> DecapResult:
    """The least capacitance to ground that could be found, and where, for every drop and bounce to be within `target`.

    `target` is volts, or text such as "5%". `budget` bounds the total in farads, and `at` holds patterns for the nodes
    that may take a capacitor. A target that is not met is no error: the result's `reason` says why.
    """
    reporting = Reporting(Voltage.of(target, "--target"), worst_nodes=worst_nodes)
    most = None if budget is None else positive(budget, "--budget")
    with computing(backend, threads):
        circuit = as_circuit(circuit)
        chosen = matching_nodes(circuit, [at] if isinstance(at, str) else at)
        setting = Setting(integrator=integrator).symmetric(circuit, "decap", "Put a passive model in its place.")
        study = _Study(circuit, setting, reporting)
        after, reason = study.before, None
        if after.result.missed:
            after, reason = (after, study.obstacle) if study.obstacle else study.search(chosen, most or np.inf)
        return DecapResult(study.capacitors(after), study.before.result, study.annotated(after), most, reason)


@dataclass(frozen=True, eq=False)
class _Run:
    """The deck as `sim` runs it, with capacitors at these nodes."""

    nodes: np.ndarray
    farads: np.ndarray
    result: Result
    plan: Plan


class _Study:
    def __init__(self, circuit: Circuit, setting: Setting, reporting: Reporting) -> None:
        self._circuit, self._setting, self._reporting = circuit, setting, reporting
        self._problem = problem = Problem(circuit, setting)
        self._limits = np.r_[np.nan, problem.drops.limits(reporting.limit)[problem.drops.net]]
        self.obstacle = obstacles.static_obstacle(problem, self._limits)
        outcome = run_full(problem, reporting)
        self.before = _Run(np.zeros(0, np.int64), np.zeros(0), outcome.result, outcome.trace.plan)

    def search(self, chosen: np.ndarray, budget: float) -> tuple[_Run, str | None]:
        """The confirming run, and why it misses the target if it does.

        The search keeps to one set of time steps, and the confirming run chooses its own. Where the two differ,
        each node's limit is lowered by the difference, and the sizes are corrected.
        """
        problem, goal = self._problem, make_goal(self._problem, self._limits, chosen)
        bare, spendable = self._excess(self.before), budget * (1 - 10.0 ** (1 - _DIGITS))  # rounding may go up
        plan, start, allowance, passed = self._first_plan(), Allocation(np.zeros(len(bare)), bare), 0 * goal.limit, None
        for attempt in range(_MOST_ATTEMPTS):
            with problem.phases("search"):
                found, needed = allocate(
                    problem, goal.tightened(allowance), plan, bare + allowance, start, -MARGIN, spendable
                )
            farads, searched = found.farads, found.excess - allowance
            last = self._run_with(goal, farads, self._setting)
            passed, excess = passed if last.result.missed else last, self._excess(last)
            if needed is None or needed > spendable:
                break
            is_slack = False
            if self._is_quick and not attempt:  # the finer steps cost little here, so go on with them
                plan, searched, is_slack = last.plan, excess, excess.max() < -2 * MARGIN
            excess = np.fmax(excess, self._excess_at_tstep(goal, farads, plan, excess))
            if excess.max() < -MARGIN / 20 and not is_slack:
                break
            # The difference moves with the sizes. On a large grid a little to spare costs less than another run.
            spare = 0.0 if self._is_quick else abs(excess - searched) / 4 + MARGIN / 2
            allowance = np.fmax(excess - searched + spare, allowance)
            start = Allocation(farads, searched + allowance)
        if passed:
            return passed, None
        costs = (budget, needed) if needed is not None and needed > spendable else None
        return last, obstacles.shortfall(problem, goal, last.result, self._limits, costs, not chosen.all())

    def capacitors(self, run: _Run) -> list[Capacitor]:
        prefix = "Cdecap"
        while f"\n{prefix.lower()}".encode() in b"\n" + self._circuit.capacitors.names.text:
            prefix += "x"
        places = zip(run.nodes.tolist(), run.farads.tolist(), strict=True)
        return [
            Capacitor(f"{prefix}{k}", self._circuit.nodes[node], farads) for k, (node, farads) in enumerate(places, 1)
        ]

    def annotated(self, run: _Run) -> Result:
        """The run's result, with the timings and notes of the whole."""
        notes = obstacles.late_peak_notes(self._problem, run.result, self._limits) if len(run.nodes) else []
        seconds = {"search": 0.0} | self._problem.phases.summary()
        return replace(run.result, seconds=seconds, notes=run.result.notes + notes)

    @property
    def _is_quick(self) -> bool:
        """Whether a run takes some 50 ms or less."""
        return self._problem.planner.step_cost * len(self._problem.rows) <= 5e7

    def _first_plan(self) -> Plan:
        """Very fine steps change the best places little, so they are left to the corrections."""
        planner, fine = self._problem.planner, self.before.plan
        is_grid = self._problem.equations.size > _TINY
        plain = planner.plan(Refinement() if is_grid else Refinement(pieces=4, grading=4))
        return plain if plain and 2 * len(plain.schedule) < len(fine.schedule) else fine

    def _run_with(self, goal: Goal, farads: np.ndarray, setting: Setting) -> _Run:
        if not farads.any():
            return self.before
        announce("Confirming")
        places = np.argsort(-farads, kind="stable")[: np.count_nonzero(farads)]
        nodes, rounded = goal.node[places], np.array([float(f"{value:.{_DIGITS}g}") for value in farads[places]])
        with self._problem.phases("confirm"):
            outcome = run_full(Problem(self._circuit.with_capacitors(nodes, rounded), setting), self._reporting)
        return _Run(nodes, rounded, outcome.result, outcome.trace.plan)

    def _excess_at_tstep(self, goal: Goal, farads: np.ndarray, searched: Plan, excess: np.ndarray) -> np.ndarray:
        """As a simulator that steps by tstep sees it, unless that is too coarse to be a second opinion."""
        step, lengths = self._problem.tran.step, searched.schedule.lengths
        if np.allclose(lengths[:-1], step, rtol=1e-9, atol=0) or self._problem.tran.stop / step > len(lengths):
            return excess
        plain = self._excess(self._run_with(goal, farads, replace(self._setting, step=step)))
        return plain if plain.max() < _SECOND_OPINION else excess

    def _excess(self, run: _Run) -> np.ndarray:
        """For each unknown, as the search counts it."""
        equations = self._problem.equations
        excess = np.full(equations.size + 1, -np.inf)
        np.fmax.at(excess, equations.merge.unknown[1:], run.result.nodes.worst_drop / self._limits[1:] - 1)
        return excess[:-1]
