"""From a request to a model: what drives it, where it expands, and how large it has to be."""

import numpy as np

from reduction.errors import NotPositiveDefinite
from reduction.methods import method_named
from reduction.model import ReducedModel
from simulator.analysis.problem import Problem
from simulator.analysis.rom.inputs import Drive, Inputs, correlated_inputs, port_inputs
from simulator.analysis.rom.outputs import Outputs
from simulator.analysis.rom.request import ModelRequest
from simulator.analysis.rom.residual import ErrorEquation
from simulator.analysis.rom.response import NodeResponse, PortResponse, Response
from simulator.analysis.rom.reuse import Replay, models_of_span
from simulator.analysis.rom.tolerance import Fit, TooCostly, grow_to_tolerance
from simulator.equations.graph import diagonal
from simulator.equations.islands import place_of_node
from simulator.errors import InputError
from simulator.integrate.stimulus import Plan
from simulator.progress import announce


def check_request(problem: Problem, request: ModelRequest) -> None:
    """Refuse a model that this circuit cannot have."""
    has_coils = problem.equations.system.Gamma.nnz
    if request.method in ("prima", "auto") and request.shift == 0 and has_coils and not request.probes_only:
        raise InputError(
            f"{problem.circuit.files[0]}: PRIMA cannot expand at --shift 0 while the network has inductors, which "
            "are shorts there. Leave out --shift, or short them with --rc."
        )


def error_equation(problem: Problem) -> ErrorEquation:
    """The one that all models of this network share."""
    stop, step = problem.tran.stop, min(problem.step or problem.tran.step, problem.tran.stop)
    return problem.factory.once(("errors", stop, step), lambda: ErrorEquation(problem.equations, stop, step))


def choose_drive(problem: Problem, request: ModelRequest, plan: Plan, watched: np.ndarray | None = None) -> Drive:
    """With --ports and some `watched` unknowns, the model answers for those and the ports alone."""
    announce("Finding the model's inputs")
    if request.probes_only:
        return Outputs(problem)
    if problem.ports is not None:
        return port_inputs(problem, problem.ports, problem.ports[:0] if watched is None else watched, watched is None)
    inputs = correlated_inputs(problem, plan, request.tolerance, error_equation(problem).effect_of)
    assert inputs is not None  # no ceiling was given
    return inputs


def respond(model: ReducedModel, drive: Drive, plan: Plan) -> Response:
    """The model's response, at as many nodes as it answers for."""
    if isinstance(drive, Outputs):
        return drive.respond(model, plan)
    assert isinstance(drive, Inputs)
    if (ports := drive.network.ports) is None or drive.basis:
        return NodeResponse(model, drive, plan)
    each = diagonal(np.ones(len(ports)))
    return PortResponse(model, drive, plan, drive.driving(model.B), model.B.T, ports, each, len(ports))


def fit_model(
    problem: Problem,
    request: ModelRequest,
    drive: Drive,
    plan: Plan,
    *,
    reuse: bool = True,
    first_q: int = 1,
    too_costly: TooCostly | None = None,
) -> Fit | ReducedModel:
    """The model of the given q, or the fit of the first from `first_q` on that meets the tolerance.

    With `reuse`, the models of an earlier call or scenario serve again where they can.
    """
    shift = problem.stimulus.expansion_point if request.shift is None else request.shift
    models, key = (
        drive.models(request.method, request.q, shift * method_named(request.method).grows),
        (request.method, request.q),
    )
    announce(f"Reducing with {request.method}")
    if reuse and isinstance(drive, Outputs):  # the first scenario's shift serves all, since it matters little
        models = iter(problem.factory.once((*key, request.shift, drive.key), lambda: Replay(models)))
    elif reuse and isinstance(drive, Inputs):
        models = iter(models_of_span(problem.factory, (*key, float(f"{shift:.12g}")), drive, models))
    try:
        if request.q:
            return next(models)
        first_q = max(first_q, 2 * request.probes_only)  # one block never serves under loads that are not its ports
        models = (model for model in models if model.q >= first_q or model.exact)
        return grow_to_tolerance(
            models, lambda each: respond(each, drive, plan), request.tolerance, error_equation(problem), too_costly
        )
    except NotPositiveDefinite as error:
        raise NotPositiveDefinite(_in_the_decks_words(problem, error)) from None


def _in_the_decks_words(problem: Problem, error: NotPositiveDefinite) -> str:
    """`reduction` knows a node only by its row, and to a user node 0 is ground."""
    circuit = problem.circuit
    if error.row is None or f"node {error.row}" not in str(error):
        return f"{circuit.files[0]}: {error}"
    node = problem.equations.node_of(error.row)
    return f"{place_of_node(circuit, node)}: " + str(error).replace(f"node {error.row}", f"node {circuit.nodes[node]}")


def missed_tolerance_note(fit: Fit) -> str:
    model = fit.response.model
    return (
        f"The tolerance of {fit.tolerance:.3g} V cannot be met with {model.method}: {fit.obstacle}. At q={model.q} the "
        f"estimated error is {fit.estimate:.3g} V. Raise --tol, try another method, or run the full network."
    )
