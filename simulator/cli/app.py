"""The commands, by name."""

from typing import Annotated

import typer

from simulator.cli.analyses import (
    ac_command,
    compare_command,
    decap_command,
    op_command,
    sim_command,
    sweep_command,
    why_command,
)
from simulator.cli.files import bus_command, design_command, extract_command, grid_command, info_command, reduce_command
from simulator.cli.output import guarded

_STYLE = {
    "no_args_is_help": True,
    "rich_markup_mode": None,
    "context_settings": {"help_option_names": ["-h", "--help"]},
}

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, **_STYLE)  # type: ignore[arg-type]
make = typer.Typer(help="Generate a test deck or design.", **_STYLE)  # type: ignore[arg-type]


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"gridmor {version('gridmor')}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """IR drop of power grids, with model order reduction built in.

    Numbers take SPICE suffixes. Exit 0: done. 1: done, but a limit, target or tolerance was missed. 2: refused.
    """


app.command("sim")(guarded(sim_command))
app.command("op")(guarded(op_command))
app.command("ac")(guarded(ac_command))
app.command("compare")(guarded(compare_command))
app.command("reduce")(guarded(reduce_command))
app.command("sweep")(guarded(sweep_command))
app.command("why")(guarded(why_command))
app.command("decap")(guarded(decap_command))
app.command("extract")(guarded(extract_command))
app.command("info")(guarded(info_command))
make.command("grid")(guarded(grid_command))
make.command("bus")(guarded(bus_command))
make.command("design")(guarded(design_command))
app.add_typer(make, name="make")
