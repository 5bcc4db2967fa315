"""sweep."""

from pathlib import Path
from typing import Annotated

import typer

import simulator
from simulator.cli import options as o
from simulator.cli.deck import assignment
from simulator.cli.output import (
    MISSED,
    REFUSED,
    console,
    print_json,
    print_notes,
    showing_progress,
    tell,
    tell_of_compiling,
)


def sweep_command(
    deck: o.Deck,
    scenarios: Annotated[
        Path, typer.Argument(metavar="SCENARIOS", help="A TOML file of [[scenario]] tables.", readable=False)
    ],
    out: o.Out = None,
    scheduler: Annotated[str | None, o.option("--scheduler", "ADDRESS", "Run on this Dask cluster.")] = None,
    workers: Annotated[int | None, o.option("--workers", "N", "Start a Dask cluster of N processes here.")] = None,
    probe: o.Probes = None,
    max_drop: o.MaxDrop = None,
    rom: Annotated[
        str | None, o.option("--rom", "METHOD", "Run a model: auto, turbomor, turbomor-part, prima, sparserc or sip.")
    ] = None,
    tol: o.Tolerance = None,
    q: Annotated[str | None, o.option("--q", "Q", "Blocks in the model, in place of --tol.")] = None,
    shift: o.Shift = "auto",
    integrator: o.Integrator = "trap",
    step: o.Step = None,
    coords: o.Coordinates = None,
    no_report: o.NoReport = False,
    as_json: o.Json = False,
    param: o.Params = None,
    title: o.Title = "auto",
    backend: o.Backend = "auto",
    threads: o.Threads = None,
) -> None:
    """Run many scenarios of a deck, and rank them. Run again, it does only what is missing or has changed."""
    from simulator.workflows.sweep.files import sweep_summary
    from simulator.workflows.sweep.tables import print_sweep

    tell_of_compiling()
    with showing_progress():
        result = simulator.sweep(
            deck,
            scenarios,
            out=out,
            scheduler=scheduler,
            workers=workers,
            probes=probe or (),
            integrator=integrator,
            step=step,
            rom=rom,
            q=q,
            tol=tol,
            shift=shift,
            max_drop=max_drop,
            report=not no_report,
            coordinates=coords,
            params=dict(map(assignment, param or [])),
            title=title,
            backend=backend,
            threads=threads,
        )
    print_notes(result.notes)
    if as_json:
        print_json(sweep_summary(result))
    else:
        print_sweep(result, console())
        tell(f"Results: {result.folder if no_report else result.folder / 'report.html'}")
    for scenario in result.failed:
        tell(f"error: {scenarios}: scenario '{scenario.name}' failed: {scenario.error}")
    if not result.passed:
        raise typer.Exit(REFUSED if result.failed else MISSED)
