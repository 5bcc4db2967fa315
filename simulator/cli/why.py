"""why."""

from functools import partial
from typing import Annotated, Any

import simulator
from simulator.cli import options as o
from simulator.cli.deck import load
from simulator.cli.output import exit_by_verdict, show, showing_progress
from simulator.result_files import results_folder

Node = Annotated[str | None, o.option("--node", "NAME", "A node, a load or an instance. Default: the worst drop's.")]


@o.takes(node=Node, coordinates=o.Coordinates, **o.STEPPING, **o.READING, **o.MACHINE)
def why_command(
    deck: o.Deck, out: o.Out = None, no_report: o.NoReport = False, as_json: o.Json = False, **options: Any
) -> None:
    """Say which loads cause the worst drop, and which resistors cost it most."""
    from simulator.workflows.why.tables import print_why

    folder = results_folder(deck, out)
    with showing_progress():
        found = simulator.why(load(deck, options), **options)
        notes = found.write(folder, report=not no_report)
    where = ", ".join(str(folder / name) for name in ("causes.csv", "fixes.csv", *["report.html"] * (not no_report)))
    show([*found.run.notes, *notes], found.summary(notes) if as_json else partial(print_why, found), where)
    exit_by_verdict(found.run)
