"""The body of a subcircuit, or of the deck's top level."""

from collections import ChainMap
from dataclasses import dataclass, field
from typing import NamedTuple

from simulator.netlist.spice.elements import Model
from simulator.netlist.spice.parameters import Declarations
from simulator.netlist.spice.statements import Statement

Rows = tuple[int, int]  # [first, last + 1] of the table: a run of elements that the scanner read


class Instance(NamedTuple):
    name: str
    pins: list[str]
    subcircuit: str
    parameters: str  # as written
    position: int  # how many elements of the same body come before it
    place: str


@dataclass(eq=False)
class Definition:
    name: str = ""  # empty at the top level
    pins: list[str] = field(default_factory=list)
    place: str = ""
    declarations: Declarations = field(default_factory=Declarations)
    # What the body can name: its own first, then those of the bodies that it is written in.
    subcircuits: ChainMap[str, "Definition"] = field(default_factory=ChainMap)
    models: ChainMap[str, Model] = field(default_factory=ChainMap)
    runs: list[list[int]] = field(default_factory=list)  # its elements in order, as [first, last + 1] rows of the table
    element_count: int = 0
    instances: list[Instance] = field(default_factory=list)
    # K, .ic and .print statements, with their positions: they name things that exist only once it is flattened.
    references: list[tuple[Statement, int]] = field(default_factory=list)
    fault: Exception | None = None  # the first statement that cannot be simulated; harmless in an unused subcircuit
    # All from its first .if on, in order: what an instance takes of it depends on its parameters.
    script: list[Statement | Rows] = field(default_factory=list)

    def add_rows(self, first: int, end: int) -> None:
        if self.runs and self.runs[-1][1] == first:
            self.runs[-1][1] = end
        else:
            self.runs.append([first, end])
        self.element_count += end - first
