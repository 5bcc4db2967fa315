"""The commands that describe one file, or make another of it."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import simulator
from simulator.cli import options as o
from simulator.cli.output import MISSED, show, showing_progress, tell, tell_of_compiling

if TYPE_CHECKING:
    from rich.console import Console

Reduced = Annotated[
    Path, typer.Option("--output", "-o", metavar="OUT", help="A netlist (.sp) or a model (.npz).", readable=False)
]
Design = Annotated[Path, typer.Argument(metavar="DESIGN", help="A design file.", readable=False)]


@o.takes(
    method=Annotated[str, o.option("--method", "METHOD", f"auto, {o.method_names('or')}.")],
    tol=Annotated[str, o.option("--tol", "SHARE", "The largest error at a port. Default: 1%.")],
    q=Annotated[int, o.option("--q", "Q", "Blocks in each model, in place of --tol.")],
    fmax=Annotated[
        str, o.option("--fmax", "F", "--tol holds up to this frequency. Default: 1 / fastest edge, else 10G.")
    ],
    shift=o.Shift,
    keep=Annotated[list[str], o.option("--keep", "PATTERN", "Keep the nodes that fit. Repeatable.")],
    nets=Annotated[list[str], o.option("--net", "PATTERN", "Take only the nets that fit. Repeatable.")],
    fold_loads=Annotated[bool, typer.Option("--fold-loads", help="Carry the loads to the nodes that stay, as PWLs.")],
    corner=o.Corner,
    plot=Annotated[Path, o.option("--plot", "PNG", "Draw the admittance, full against reduced.")],
    title=o.Title,
    dialect=o.Dialect,
    threads=o.Threads,
)
def reduce_command(file: o.File, output: Reduced, as_json: o.Json = False, **options: Any) -> None:
    """Write a reduced netlist or model of a SPICE deck, a design or a SPEF file."""
    from simulator.report.terminal import print_line, print_table

    def print_reduction(console: "Console") -> None:
        print_line(f"{file} -> {output}", console, "bold")
        print_table(result.table(), console)
        console.print()
        if result.folding:
            print_line(result.folding.line(), console)
        print_line(result.error_line(), console, "bold" if result.met else "bold red")

    tell_of_compiling()
    with showing_progress():
        result = simulator.reduce(file, output, **options)
    show(result.notes, result.summary() if as_json else print_reduction)
    if not result.met:
        is_fixed = "q" in options or not result.folding
        cure = "Raise --q, or leave it out to let --tol choose the order" if is_fixed else "Raise --fmax or --tol"
        tell(f"The tolerance was missed. {cure}.")
        raise typer.Exit(MISSED)


def extract_command(design: Design, output: o.Output) -> None:
    """Write a design's grid, package and loads as a SPICE deck."""
    from simulator.report.terminal import print_line

    with showing_progress():
        circuit = simulator.extract(design, output)
    line = f"Wrote {output}: {len(circuit.nodes) - 1:,} nodes and {len(circuit.loads):,} loads."
    show(circuit.notes, lambda console: print_line(line, console))


@o.takes(nets=o.Nets, corner=o.Corner, title=o.Title, dialect=o.Dialect)
def info_command(file: o.File, as_json: o.Json = False, **options: Any) -> None:
    """Say what a SPICE, SPEF or design file holds, without simulating."""
    from simulator.workflows.info.tables import print_inventory

    tell_of_compiling()
    with showing_progress():
        summary = simulator.info(file, **options)
    show(summary["notes"], summary if as_json else partial(print_inventory, summary))
