"""ac."""

from functools import partial
from typing import Annotated, Any

import simulator
from simulator.cli import options as o
from simulator.cli.deck import reading
from simulator.cli.output import exit_by_verdict, show, showing_progress, tell_of_compiling
from simulator.result_files import results_folder

MaxImpedance = Annotated[
    str | None, o.option("--max-impedance", "OHMS", "Exit 1 if a probe's impedance is past this at any frequency.")
]


@o.takes(probes=o.Probes, max_impedance=MaxImpedance, **o.READING, **o.MACHINE)
def ac_command(
    deck: o.Deck, out: o.Out = None, no_report: o.NoReport = False, as_json: o.Json = False, **options: Any
) -> None:
    """Run the deck's .ac. Without one, find the impedance that the probes, or else the worst loads, see."""
    folder = results_folder(deck, out)
    with showing_progress():
        tell_of_compiling()
        how = reading(options)
        found = simulator.ac(deck, **how, **options)
        found.write(folder, report=not no_report)
    from simulator.workflows.ac.tables import print_ac

    where = folder if no_report else folder / "report.html"
    show(found.notes, found.summary() if as_json else partial(print_ac, found), where)
    exit_by_verdict(found)
