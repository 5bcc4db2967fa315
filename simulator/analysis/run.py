"""One run of one circuit: static, transient on the full network, or transient on a model."""

from dataclasses import replace
from typing import TYPE_CHECKING

from reduction.methods import METHODS
from simulator.analysis.dc import run_static
from simulator.analysis.factory import Factory
from simulator.analysis.measure.judge import Reporting
from simulator.analysis.problem import Problem, Setting
from simulator.analysis.transient import run_full
from simulator.circuit import Circuit
from simulator.errors import InputError
from simulator.quantities import choice
from simulator.results import Result

if TYPE_CHECKING:  # the models' code is imported only by a run that wants one
    from simulator.analysis.rom.request import ModelRequest


def model_request(
    rom: str | None, q: int | str | None, tol: float | str | None, shift: float | str, probes_only: bool
) -> "ModelRequest | None":
    """The model that these options ask for, or None for the full network. `probes_only` alone means auto."""
    if rom is not None or probes_only:
        from simulator.analysis.rom.request import ModelRequest

        return ModelRequest.of(
            choice("auto" if rom is None else rom, (*METHODS, "auto"), "--rom"), q, tol, shift, probes_only
        )
    if q is not None or tol is not None or shift != "auto":
        raise InputError("--q, --tol and --shift describe a reduced model. Add --rom METHOD, or leave them out.")
    return None


def analyse(
    circuit: Circuit,
    setting: Setting,
    reporting: Reporting,
    request: "ModelRequest | None",
    factory: Factory | None = None,
) -> Result:
    """Run the analysis that the deck asks for: its .tran, or else its operating point."""
    if circuit.ac:
        ignored = f"{circuit.files[0]}: .ac was ignored; `gridmor ac` runs it."
        if circuit.tran or circuit.has_op:
            circuit = replace(circuit, notes=(*circuit.notes, ignored))
        else:
            circuit = replace(circuit, doubts=(*circuit.doubts, f"{ignored} The deck asks for nothing else."))
    if circuit.tran is None:
        unused = ("The deck has no .tran, so this is its operating point, which is exact and needs no model.",)
        circuit = replace(circuit, notes=circuit.notes + unused * bool(request))
        return run_static(circuit, setting, reporting, factory)
    if request and request.method == "auto" and len(circuit.controlled):
        note = "--rom auto ran the full network: a model needs a passive one, and this has controlled sources."
        circuit, request = replace(circuit, notes=(*circuit.notes, note)), None
    if request:
        setting = setting.symmetric(circuit, "a reduced model", "Leave out --rom to run the full network.")
    problem = Problem(circuit, setting, factory)
    if request is None:
        return run_full(problem, reporting).result
    from simulator.analysis.rom.stage import run_reduced

    return run_reduced(problem, request, reporting).result
