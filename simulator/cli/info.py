"""info."""

from pathlib import Path
from typing import Annotated

from typer import Argument

import simulator
from simulator.cli import options as o
from simulator.cli.output import console, print_json, print_notes, showing_progress, tell_of_compiling


def info_command(
    file: Annotated[Path, Argument(metavar="FILE", help="A SPICE or SPEF file, plain or compressed.", readable=False)],
    as_json: o.Json = False,
    net: o.Nets = None,
    corner: o.Corner = "typ",
    title: o.Title = "auto",
) -> None:
    """Say what a SPICE or SPEF file holds, without simulating."""
    from simulator.workflows.info.tables import print_inventory

    tell_of_compiling()
    with showing_progress():
        summary = simulator.info(file, title=title, corner=corner, nets=net or ())
    print_notes(summary["notes"])
    if as_json:
        print_json(summary)
    else:
        print_inventory(summary, console())
