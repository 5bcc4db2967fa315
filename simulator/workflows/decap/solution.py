"""The capacitors that a search found, and the runs without and with them."""

from dataclasses import dataclass

from simulator.results import Result


@dataclass(frozen=True)
class Capacitor:
    """From a node to ground."""

    name: str
    node: str
    farads: float


@dataclass(frozen=True, eq=False)
class Solution:
    """Both runs are of the full network, with the target as their drop limit."""

    capacitors: list[Capacitor]  # the largest first
    before: Result
    after: Result  # with exactly these capacitors; it holds the notes and timings of the whole
    budget: float | None
    reason: str | None  # why the target is not met

    @property
    def met(self) -> bool:
        return not self.after.missed

    @property
    def total(self) -> float:
        return sum((capacitor.farads for capacitor in self.capacitors), 0.0)

    @property
    def netlist(self) -> str:
        """The text of decap.sp."""
        return "".join(f"{each.name} {each.node} 0 {each.farads!r}\n" for each in self.capacitors)
