"""info."""

from functools import partial
from typing import Any

import simulator
from simulator.cli import options as o
from simulator.cli.output import show, showing_progress, tell_of_compiling


@o.takes(nets=o.Nets, corner=o.Corner, title=o.Title, dialect=o.Dialect)
def info_command(file: o.File, as_json: o.Json = False, **options: Any) -> None:
    """Say what a SPICE, SPEF or design file holds, without simulating."""
    from simulator.workflows.info.tables import print_inventory

    tell_of_compiling()
    with showing_progress():
        summary = simulator.info(file, **options)
    show(summary["notes"], summary if as_json else partial(print_inventory, summary))
