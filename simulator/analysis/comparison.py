"""The full network and its models, on one stimulus and the same time steps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from reduction.errors import NotEnoughMemory
from simulator.analysis.measure.recorder import Wanted
from simulator.analysis.problem import Problem
from simulator.analysis.rom.request import ModelRequest
from simulator.analysis.rom.stage import check_request, choose_inputs, fit_model, missed_tolerance_note, respond
from simulator.analysis.rom.tolerance import Fit
from simulator.analysis.transient import Reporting, run_full
from simulator.results import Comparison, ModelRun
from simulator.timing import clock


def run_comparison(problem: Problem, requests: Sequence[ModelRequest], reporting: Reporting) -> Comparison:
    for request in requests:
        check_request(problem, request)
    reference = Reference(problem, requests[0], reporting)
    runs, refusals = [], []
    for request in requests:
        try:
            runs.append(reference.measure(request))
        except NotEnoughMemory as refusal:  # the other models still stand
            refusals.append(refusal)
    if not runs:
        raise refusals[0]
    full = reference.full
    notes = full.result.notes + reference.notes + [f"A model was left out: {refusal}" for refusal in refusals]
    problem.phases.add("reduce", sum(run.reduce_seconds for run in runs))
    seconds = problem.phases.summary() | {"simulate": full.trace.seconds}
    return Comparison(replace(full.result, notes=notes, seconds=seconds), runs)


class Reference:
    """The full run, and the inputs that all models share. `request` gives the tolerance that these are chosen for."""

    def __init__(self, problem: Problem, request: ModelRequest, reporting: Reporting) -> None:
        self.problem = problem
        self.notes: list[str] = []
        self.full = run_full(problem, reporting, keep_static_factor=problem.ports is None)
        every_node = Wanted(self.full.probes, pairs=problem.drops.pairs())
        self._recorder = problem.recorder(
            every_node if problem.ports is None else Wanted(self.full.probes, moving_nodes=False)
        )
        began = clock()
        self._inputs = choose_inputs(problem, request, self.full.trace.plan, self._recorder.watch)
        self._input_seconds = clock() - began
        problem.release_static_factor()

    def measure(self, request: ModelRequest) -> ModelRun:
        """A speedup is against the full run's last pass alone, without the passes that step control threw away."""
        problem, inputs, recorder, full = self.problem, self._inputs, self._recorder, self.full
        every_node, began = problem.ports is None, clock()
        made = fit_model(problem, request, inputs, basis=every_node, reuse=False)
        reduce_seconds, fit = self._input_seconds + clock() - began, made if isinstance(made, Fit) else None
        model = made.response.model if isinstance(made, Fit) else made
        if fit and fit.obstacle:
            self.notes.append(missed_tolerance_note(fit))

        began = clock()
        response = respond(model, replace(inputs, _kept={}), full.trace.plan)
        response.single_precision &= fit is None or fit.response.single_precision
        record = response.record(recorder)
        extremes = response.extremes if every_node else None
        simulate_seconds = clock() - began

        drop_error = worst_drop = None
        if extremes:
            drop = np.nan_to_num(problem.drops.of_nodes(extremes, record, record.pairs(extremes, None)).worst_drop)
            drop_error = float(abs(drop - np.nan_to_num(full.result.nodes.worst_drop)).max(initial=0))
            worst_drop = float(drop.max(initial=0))
        waveforms = {probe.name: record.waveforms[:, k] for k, probe in enumerate(full.probes)}
        return ModelRun(
            method=model.method,
            q=request.q or model.q,
            order=model.order,
            nonzeros=model.nonzeros,
            waveforms=waveforms,
            max_error=max(
                (float(abs(v - full.result.waveforms[name]).max()) for name, v in waveforms.items()), default=0.0
            ),
            max_drop_error=drop_error,
            reduce_seconds=reduce_seconds,
            simulate_seconds=simulate_seconds,
            speedup=full.trace.seconds / simulate_seconds,
            speedup_with_reduction=full.trace.seconds / (simulate_seconds + reduce_seconds),
            worst_drop=worst_drop,
            error_estimate=fit.estimate if fit else None,
            met_tolerance=not (fit and fit.obstacle),
        )
