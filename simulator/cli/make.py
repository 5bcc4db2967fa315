"""make grid, make bus and make design."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import simulator
from simulator.cli.options import Output, option
from simulator.cli.output import showing_progress, tell
from simulator.quantities import count

Seed = Annotated[int, option("--seed", "N", "The same seed gives the same deck.")]


def grid_command(
    output: Output,
    nodes: Annotated[str, option("--nodes", "N", "About this many nodes, such as 200k.")] = "50000",
    loads: Annotated[
        str, option("--loads", "blocks|independent", "Loads switch together in blocks, or each by its own PWL.")
    ] = "blocks",
    kind: Annotated[
        str, option("--kind", "ibm|dense", "Rails and straps, or a full mesh whose loads each have their own pulses.")
    ] = "ibm",
    steps: Annotated[int, option("--steps", "N", "Printed steps of 10 ps.")] = 1000,
    pulses: Annotated[
        int | None, option("--pulses", "N", "Pulses in each load of a dense mesh. Default: one in 250 steps.")
    ] = None,
    seed: Seed = 0,
) -> None:
    """A two-layer power and ground grid, with package inductors, decaps and switching loads."""
    with showing_progress():
        choices: dict[str, Any] = {"loads": loads, "kind": kind, "steps": steps, "pulses": pulses, "seed": seed}
        simulator.make_grid(output, nodes=count(nodes, "--nodes"), **choices)
    tell(f"Wrote {output}")


def bus_command(
    output: Output,
    lines: Annotated[int, option("--lines", "N", "Lines, each with a port at either end.")] = 16,
    segments: Annotated[int, option("--segments", "N", "RC segments in each line.")] = 300,
    seed: Seed = 0,
) -> None:
    """A bus of coupled RC lines, with drivers and receivers."""
    with showing_progress():
        simulator.make_bus(output, lines=lines, segments=segments, seed=seed)
    tell(f"Wrote {output}")


def design_command(
    output: Annotated[Path, Option("-o", "--output", metavar="DIR", help="The folder for the design's files.")],
    bits: Annotated[int, option("--bits", "N", "The accumulator's width. Each bit takes 7 logic cells.")] = 16,
    cycles: Annotated[int, option("--cycles", "N", "Clock cycles in the VCD.")] = 12,
    seed: Seed = 0,
) -> None:
    """A small placed design: a design file with its LEF, Liberty, DEF and VCD."""
    with showing_progress():
        simulator.make_design(output, bits=bits, cycles=cycles, seed=seed)
    tell(f"Wrote {output / 'design.toml'}")
