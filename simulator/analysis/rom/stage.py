"""Puts a model in the network's place."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from reduction.errors import NotEnoughMemory, NotPositiveDefinite
from reduction.model import ReducedModel
from simulator.analysis.measure.recorder import Record, Wanted
from simulator.analysis.problem import Problem
from simulator.analysis.rom.inputs import Inputs, correlated_inputs, port_inputs
from simulator.analysis.rom.request import ModelRequest
from simulator.analysis.rom.response import Response
from simulator.analysis.rom.reuse import models_of_span
from simulator.analysis.rom.tolerance import Fit, grow_to_tolerance
from simulator.analysis.step_control import Trace
from simulator.analysis.transient import Outcome, Reporting, conclude, run_full, wanted_for
from simulator.equations.islands import place_of_node
from simulator.errors import InputError
from simulator.integrate.stimulus import Plan
from simulator.progress import announce
from simulator.results import RomSummary

_LARGE_RESPONSE = 1e7  # nodes times steps
_USUAL_BLOCKS = 8
_HUGE_NETWORK = 1_000_000


class _DoesNotPay(Exception):
    """`auto` has found that the full solver is quicker. The message says why."""


def check_request(problem: Problem, request: ModelRequest) -> None:
    if request.method in ("prima", "auto") and request.shift == 0 and problem.equations.inductors.matrix.nnz:
        raise InputError(
            f"{problem.circuit.files[0]}: PRIMA cannot expand at --shift 0 while the network has inductors, which "
            "are shorts there. Leave out --shift, or short them with --rc."
        )


def expansion_point(problem: Problem) -> float:
    """The geometric mean of the slowest and the fastest rate that the run can show."""
    stop, edges = problem.tran.stop, problem.stimulus.waveforms.fastest_edges()[problem.stimulus.used]
    edge = 0.0 if problem.stimulus.starts_off_balance else edges.min(initial=stop)
    return float(np.sqrt(2 * np.pi / (stop * max(edge, min(problem.tran.step, stop) / 2))))


def respond(model: ReducedModel, inputs: Inputs, plan: Plan) -> Response:
    response = Response(model, inputs, plan)
    response.single_precision = model.basis is not None and inputs.network.size * len(plan.schedule) > _LARGE_RESPONSE
    return response


def fit_model(
    problem: Problem,
    request: ModelRequest,
    inputs: Inputs,
    *,
    basis: bool = True,
    reuse: bool = True,
    too_costly: Callable[[ReducedModel], bool] = lambda _: False,
) -> Fit | ReducedModel:
    """The model of the given q, or the fit of the first that meets the tolerance."""
    shift = expansion_point(problem) if request.shift is None else request.shift
    options = {"shift": shift, "order": problem.equations.order, "basis": basis}
    announce(f"Reducing with {request.method}")
    try:
        models = inputs.models(request.method, request.q, **options)
        if reuse:
            key = request.method, request.q, float(f"{shift:.12g}")
            models = iter(models_of_span(problem.machinery, key, inputs, models))
        if request.q:
            return next(models)
        return grow_to_tolerance(models, lambda each: respond(each, inputs, inputs.plan), request.tolerance, too_costly)
    except NotPositiveDefinite as error:
        raise NotPositiveDefinite(_in_the_decks_words(problem, error)) from None


def _in_the_decks_words(problem: Problem, error: NotPositiveDefinite) -> str:
    """`reduction` knows a node only by its row, and to a user node 0 is ground."""
    circuit = problem.circuit
    if error.row is None or f"node {error.row}" not in str(error):
        return f"{circuit.files[0]}: {error}"
    node = problem.equations.merge.first_node(error.row)
    return f"{place_of_node(circuit, node)}: " + str(error).replace(f"node {error.row}", f"node {circuit.nodes[node]}")


def missed_tolerance_note(fit: Fit) -> str:
    model = fit.response.model
    return (
        f"The tolerance of {fit.tolerance:.3g} V cannot be met with {model.method}: {fit.obstacle}. At q={model.q} the "
        f"estimated error is {fit.estimate:.3g} V. Raise --tol, try another method, or run the full network."
    )


def run_reduced(problem: Problem, request: ModelRequest, reporting: Reporting) -> Outcome:
    check_request(problem, request)
    wanted = wanted_for(problem, reporting)
    try:
        fit, trace = _reduce_and_run(problem, request, wanted)
    except _DoesNotPay as reason:
        problem.notes.append(f"--rom auto ran the full network: {reason}.")
        return run_full(problem, reporting)
    model = fit.response.model
    if fit.obstacle:
        problem.notes.append(missed_tolerance_note(fit))
    elif request.q and not model.exact:
        problem.notes.append(
            f"The error of this {model.method} model with q={request.q} is not known. "
            "--tol in place of --q bounds it, and `gridmor compare` measures it."
        )

    problem.notes += _quiet_probe_notes(problem, fit, trace)

    def record_again(more: Wanted) -> Record:
        return fit.response.record(problem.recorder(more))

    estimate = 0.0 if model.exact and fit.estimate is None else fit.estimate
    summary = RomSummary(model.method, request.q or model.q, model.order, estimate, fit.tolerance)
    return conclude(problem, reporting, trace, wanted, record_again, summary)


def _quiet_probe_notes(problem: Problem, fit: Fit, trace: Trace) -> list[str]:
    """The tolerance is in volts, the same for every node, so it promises little of a probe that hardly moves."""
    if fit.estimate is None or fit.response.model.exact:
        return []
    swings, probes = np.ptp(trace.record.waveforms, axis=0), problem.circuit.probes
    loose = [
        p.name for p, swing in zip(probes, swings, strict=True) if p.kind != "voltage" or 0 < swing < 10 * fit.estimate
    ]
    if not loose:
        return []
    return [
        f"The model's error estimate of {fit.estimate:.3g} V says little of {len(loose):,} probe(s) that are currents "
        f"or move by less than ten times that, such as {loose[0]}. `gridmor compare` gives their waveforms both ways."
    ]


def _reduce_and_run(problem: Problem, request: ModelRequest, wanted: Wanted) -> tuple[Fit, Trace]:
    with problem.phases("reduce"):
        fit = _fit_on(problem, request, problem.first_plan)
    recorder = problem.recorder(wanted)

    def run(plan: Plan) -> Trace:
        response = fit.response
        if plan is not response.plan:
            response = respond(response.model, response.inputs, plan)
        return Trace(plan, response.record(recorder), response.extremes, response.step_error, 0.0)

    with problem.phases("simulate"):
        trace = problem.run_to_accuracy(run)
    if trace.plan is not fit.response.plan:  # shorter steps show the loads, and the model's error, in more detail
        with problem.phases("reduce"):
            fit = _fit_on(problem, request, trace.plan)
        with problem.phases("simulate"):
            trace = run(trace.plan)
    return fit, trace


def _fit_on(problem: Problem, request: ModelRequest, plan: Plan) -> Fit:
    if request.method == "auto":
        return _fit_if_it_pays(problem, request, plan)
    inputs = choose_inputs(problem, request, plan, np.zeros(0, int))
    _make_room(problem)
    made = fit_model(problem, request, inputs)
    return made if isinstance(made, Fit) else Fit(respond(made, inputs, plan))


def choose_inputs(problem: Problem, request: ModelRequest, plan: Plan, watched: np.ndarray) -> Inputs:
    announce("Finding the model's inputs")
    if problem.ports is not None:
        return port_inputs(problem, plan, problem.ports, watched)
    inputs = correlated_inputs(problem, plan, request.tolerance)
    assert inputs is not None  # no ceiling was given
    return inputs


def _make_room(problem: Problem) -> None:
    if problem.equations.size > _HUGE_NETWORK:
        problem.release_static_factor()


def _fit_if_it_pays(problem: Problem, request: ModelRequest, plan: Plan) -> Fit:
    """PRIMA on the loads' directions is the smallest model that there is, so it is the one to weigh."""
    nodes, steps, step_cost = problem.equations.size, len(plan.schedule), problem.planner.step_cost

    def pays(order: float, leeway: float = 1.0) -> bool:
        """In the planner's units: block solves, orthogonalizing, and mapping back, against the time loop."""
        solving, orthogonalizing = 0.6 * order * step_cost, 0.12 * nodes * order**2
        mapping = nodes * steps * (1 + 0.02 * min(order, steps))
        return 1e8 + solving + orthogonalizing + mapping < leeway * steps * step_cost

    most = int(np.count_nonzero([pays(_USUAL_BLOCKS * rank) for rank in range(1, 200)]))
    if not most:
        raise _DoesNotPay("the run is too short for a model to pay")
    try:
        inputs = correlated_inputs(problem, plan, request.tolerance, most)
        if inputs is None:
            raise _DoesNotPay(f"the loads are too uncorrelated for a model to pay (their rank is above {most})")
        _make_room(problem)
        prima = replace(request, method="prima")
        fit = fit_model(problem, prima, inputs, too_costly=lambda model: not pays(model.order, leeway=2))
    except NotEnoughMemory:
        raise _DoesNotPay("a model would not fit in memory") from None
    except NotPositiveDefinite:
        raise _DoesNotPay("part of the network is too weakly grounded for a model") from None
    assert isinstance(fit, Fit)  # auto has no q
    if fit.obstacle:
        raise _DoesNotPay(f"at q={fit.response.model.q} a model still missed the tolerance, and {fit.obstacle}")
    return fit
