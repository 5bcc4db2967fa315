"""decap."""

from typing import Annotated

import typer

import simulator
from simulator.cli import options as o
from simulator.cli.deck import load, results_folder
from simulator.cli.output import MISSED, console, print_json, print_notes, showing_progress, tell

_PLOTTED_NETS = 6


def decap_command(
    deck: o.Deck,
    target: Annotated[str, o.option("--target", "DROP", "The largest drop and bounce: volts (90m) or a share (5%).")],
    budget: Annotated[str | None, o.option("--budget", "FARADS", "The most capacitance to add, in all.")] = None,
    at: Annotated[
        list[str] | None, o.option("--at", "PATTERN", "Only nodes that fit, such as 'n1_*', take one. Repeatable.")
    ] = None,
    out: o.Out = None,
    integrator: o.Integrator = "trap",
    coords: o.Coordinates = None,
    no_report: o.NoReport = False,
    as_json: o.Json = False,
    param: o.Params = None,
    title: o.Title = "auto",
    backend: o.Backend = "auto",
    threads: o.Threads = None,
) -> None:
    """Find the least decoupling capacitance, and its places, that brings the worst drop down to a target."""
    from simulator.report import check_coordinates
    from simulator.workflows.decap.tables import NETLIST, check_not_included, print_decap

    folder = results_folder(deck, out)
    check_coordinates(coords)
    with showing_progress():
        circuit = load(deck, title, param)
        check_not_included(folder, circuit.files)
        found = simulator.decap(
            circuit,
            target,
            budget=budget,
            at=at or (),
            integrator=integrator,
            worst_nodes=0 if no_report else _PLOTTED_NETS,
            backend=backend,
            threads=threads,
        )
        notes = found.write(folder, report=not no_report, coordinates=coords)
    print_notes([*found.after.notes, *notes])
    if as_json:
        print_json(found.summary(notes))
    else:
        print_decap(found, console())
        tell(f"Results: {folder / NETLIST}, {folder if no_report else folder / 'report.html'}")
    if not found.met:
        tell(f"The target is not met. {found.reason}")
        raise typer.Exit(MISSED)
