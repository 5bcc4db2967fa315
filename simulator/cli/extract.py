"""extract."""

from pathlib import Path
from typing import Annotated

from typer import Argument

import simulator
from simulator.cli.make import Output
from simulator.cli.output import show, showing_progress

Design = Annotated[Path, Argument(metavar="DESIGN", help="A design file.", readable=False)]


def extract_command(design: Design, output: Output) -> None:
    """Write a design's grid, package and loads as a SPICE deck."""
    from simulator.report.terminal import print_line

    with showing_progress():
        circuit = simulator.extract(design, output)
    line = f"Wrote {output}: {len(circuit.nodes) - 1:,} nodes and {len(circuit.loads):,} loads."
    show(circuit.notes, lambda console: print_line(line, console))
