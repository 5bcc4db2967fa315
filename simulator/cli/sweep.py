"""sweep."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import simulator
from simulator.cli import options as o
from simulator.cli.deck import reading
from simulator.cli.output import REFUSED, exit_by_verdict, show, showing_progress, tell, tell_of_compiling

Scenarios = Annotated[
    Path | None,
    typer.Argument(
        metavar="[SCENARIOS]",
        help="A TOML file of [[scenario]] tables. Default: the deck's .step and .alter.",
        readable=False,
    ),
]


OPTIONS = {
    **o.CLUSTER,
    **o.JUDGING,
    "max_em": o.MaxEm,
    **o.MODEL,
    **o.STEPPING,
    **o.EVERY_RUN,
}


@o.takes(**OPTIONS)
def sweep_command(deck: o.Deck, scenarios: Scenarios = None, **options: Any) -> None:
    """Run many scenarios of a deck, and rank them. Run again, it does only what is missing or has changed."""
    from simulator.workflows.sweep.files import sweep_summary
    from simulator.workflows.sweep.tables import print_sweep

    report, as_json, how = not options.pop("no_report", False), options.pop("as_json", False), reading(options)
    tell_of_compiling()
    with showing_progress():
        result = simulator.sweep(deck, scenarios, report=report, **how, **options)
    where = result.folder / "report.html" if report else result.folder
    show(result.notes, sweep_summary(result) if as_json else partial(print_sweep, result), where)
    for scenario in result.failed:
        tell(f"error: {scenarios or deck}: scenario '{scenario.name}' failed: {scenario.error}")
    if result.failed:
        raise typer.Exit(REFUSED)
    exit_by_verdict(result)
