"""sim, op and compare."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import simulator
from simulator.cli import options as o
from simulator.cli import sweep
from simulator.cli.deck import load
from simulator.cli.output import PLOTTED_NETS, exit_by_verdict, show, showing_progress
from simulator.result_files import results_folder

Currents = Annotated[bool, typer.Option("--currents", help="Find the resistors with the most current.")]
Methods = Annotated[str, o.option("--methods", "A,B", f"From {o.method_names('and')}. Default: turbomor,prima.")]
BlockCounts = Annotated[str | None, o.option("--q", "Q,Q", "Blocks in each model, such as 1,2,3, in place of --tol.")]
_MODELS = {"methods": Methods, "tol": o.Tolerance, "q": BlockCounts, "shift": o.Shift, "probes_only": o.ProbesOnly}


@o.takes(
    **o.JUDGING,
    **o.MODEL,
    **o.PAPER,
    **o.STEPPING,
    max_em=o.MaxEm,
    currents=Currents,
    raw=o.Raw,
    **o.CLUSTER,
    **o.EVERY_RUN,
)
def sim_command(deck: o.Deck, **options: Any) -> None:
    """Run the deck's .tran, in full or on a reduced model. Without .tran it gets `op`; with .step, `sweep`."""
    _run("simulate", deck, **options)


@o.takes(**o.JUDGING, max_em=o.MaxEm, resistance=o.Resistance, raw=o.Raw, **o.EVERY_RUN)
def op_command(deck: o.Deck, **options: Any) -> None:
    """Static IR drop."""
    _run("operating_point", deck, **options)


@o.takes(**o.JUDGING, **_MODELS, **o.PAPER, **o.STEPPING, raw=o.Raw, **o.EVERY_RUN)
def compare_command(deck: o.Deck, **options: Any) -> None:
    """Run the full network and its reduced models, and give errors and speedups."""
    _run("compare", deck, **options)


def _run(
    function: str,
    deck: Path,
    out: Path | None = None,
    coordinates: str | None = None,
    no_report: bool = False,
    as_json: bool = False,
    raw: bool = False,
    **options: Any,
) -> None:
    """Call a function of the library on the deck, then write and show what it returns."""
    folder = results_folder(deck, out)
    if coordinates:
        from simulator.report.coordinates import check_coordinates

        check_coordinates(coordinates)
    given = options | {"out": out, "coordinates": coordinates, "no_report": no_report, "as_json": as_json}
    with showing_progress():
        circuit = load(deck, options)
    is_sweep = function == "simulate" or (function == "operating_point" and not circuit.tran)
    if circuit.variants and is_sweep and not raw and given.keys() <= sweep.OPTIONS.keys():
        del circuit
        sweep.sweep_command(deck=deck, **given)
        return
    if function != "operating_point" and not no_report:
        options["worst_nodes"] = PLOTTED_NETS
    if function == "compare":
        options["impedance"] = not no_report
    with showing_progress():
        outcome = getattr(simulator, function)(circuit, **options)
        del circuit  # its memory is free for the report
        from reduction.linalg.threads import limit_threads

        with limit_threads(options.get("threads")):
            notes = simulator.write_results(outcome, folder, report=not no_report, raw=raw, coordinates=coordinates)
    from simulator.report.nets import full_run
    from simulator.report.terminal import print_result

    where = folder if no_report else folder / "report.html"
    answer = simulator.summary(outcome, notes) if as_json else partial(print_result, outcome)
    show(full_run(outcome).notes + notes, answer, where)
    exit_by_verdict(outcome)
