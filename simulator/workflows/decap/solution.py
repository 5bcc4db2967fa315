"""The capacitors that a search found, and the runs without and with them."""

from dataclasses import dataclass, field

from simulator.results import Result

NETLIST, SCRIPT = "decap.sp", "decap.tcl"


@dataclass(frozen=True)
class Capacitor:
    """From `node`, through `ohms`, to `minus`."""

    name: str
    node: str
    farads: float
    minus: str = "0"
    ohms: float = 0.0


@dataclass(frozen=True)
class PlacedCell:
    """A decap cell, with its lower left corner in µm and its orientation as DEF spells it."""

    name: str
    cell: str
    x: float
    y: float
    orientation: str
    farads: float


@dataclass(frozen=True)
class Edit:
    """What changes in a design."""

    cells: list[PlacedCell] = field(default_factory=list)
    removed: list[str] = field(default_factory=list)  # the fillers, and smaller decap cells, that make room
    script: str = ""  # the text of decap.tcl


@dataclass(frozen=True, eq=False)
class Solution:
    """Both runs are of the full network, with the target as their limit."""

    capacitors: list[Capacitor]  # the largest first. In a design: what the cells add between each two nodes
    before: Result
    after: Result  # with exactly these capacitors; it holds the notes and timings of the whole
    budget: float | None
    reason: str | None  # why the target is not met
    netlist: str  # the text of decap.sp
    across_loads: bool
    edit: Edit | None  # for a design

    @property
    def met(self) -> bool:
        return not self.after.missed

    @property
    def total(self) -> float:
        return sum((capacitor.farads for capacitor in self.capacitors), 0.0)

    @property
    def product(self) -> str:
        """The name of the file that holds the answer."""
        return NETLIST if self.edit is None else SCRIPT
