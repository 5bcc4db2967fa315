"""decap."""

from functools import partial
from typing import Annotated, Any

import typer

import simulator
from simulator.cli import options as o
from simulator.cli.deck import load
from simulator.cli.output import PLOTTED_NETS, exit_by_verdict, show, showing_progress, tell
from simulator.files import check_replaceable
from simulator.result_files import results_folder

Target = Annotated[str, o.option("--target", "DROP", "The largest drop and bounce: volts (90m) or a share (5%).")]
Budget = Annotated[str | None, o.option("--budget", "FARADS", "The most capacitance to add, in all.")]
At = Annotated[list[str], o.option("--at", "PATTERN", "Only nodes that fit, such as 'n1_*', take one. Repeatable.")]
AcrossLoads = Annotated[
    bool,
    typer.Option("--across-loads", help="Between each load's rails, against the drop across it. Always in a design."),
]
SeriesRc = Annotated[
    str | None, o.option("--series-rc", "SECONDS", "Give each capacitor C a series resistance of SECONDS / C.")
]
Cells = Annotated[list[str], o.option("--cell", "PATTERN", "For a design: only the decap cells that fit. Repeatable.")]


@o.takes(
    budget=Budget,
    at=At,
    across_loads=AcrossLoads,
    series_rc=SeriesRc,
    cells=Cells,
    integrator=o.Integrator,
    **o.READING,
    **o.MACHINE,
)
def decap_command(
    deck: o.Deck,
    target: Target,
    out: o.Out = None,
    coordinates: o.Coordinates = None,
    no_report: o.NoReport = False,
    as_json: o.Json = False,
    **options: Any,
) -> None:
    """Find the least decoupling capacitance, and its places, that brings the worst drop down to a target."""
    from simulator.report.coordinates import check_coordinates
    from simulator.workflows.decap.solution import NETLIST
    from simulator.workflows.decap.tables import print_decap

    folder = results_folder(deck, out)
    check_coordinates(coordinates)
    with showing_progress():
        circuit = load(deck, options)
        check_replaceable(folder / NETLIST, circuit.files)
        found = simulator.decap(circuit, target, worst_nodes=0 if no_report else PLOTTED_NETS, **options)
        notes = found.write(folder, report=not no_report, coordinates=coordinates)
    where = f"{folder / found.product}, {folder if no_report else folder / 'report.html'}"
    show([*found.after.notes, *notes], found.summary(notes) if as_json else partial(print_decap, found), where)
    if not found.met:
        tell(f"The target is not met. {found.reason}")
    exit_by_verdict(found.after)
