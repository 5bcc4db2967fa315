"""What the search for decoupling capacitance returns."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from simulator.results import Result


@dataclass(frozen=True)
class Capacitor:
    """From a node to ground."""

    name: str
    node: str
    farads: float


@dataclass(frozen=True, eq=False)
class DecapResult:
    """Both runs are of the full network, with the target as their drop limit."""

    capacitors: list[Capacitor]  # the largest first
    before: Result
    after: Result  # with exactly these capacitors; it holds the notes and timings of the whole
    budget: float | None
    reason: str | None  # why the target is not met
    files: tuple[str, ...]  # that the deck is made of

    @property
    def met(self) -> bool:
        return self.after.passed

    @property
    def total(self) -> float:
        return sum((capacitor.farads for capacitor in self.capacitors), 0.0)

    @property
    def netlist(self) -> str:
        """The text of decap.sp."""
        return "".join(f"{each.name} {each.node} 0 {each.farads!r}\n" for each in self.capacitors)

    def summary(self, notes: Iterable[str] = ()) -> dict[str, Any]:
        """As strict JSON values. With the notes that `write` returned, it equals summary.json."""
        from simulator.workflows.decap.tables import decap_summary

        return decap_summary(self, notes)

    def write(self, folder: str | Path, *, report: bool = True, coordinates: str | Path | None = None) -> list[str]:
        """Write decap.sp and the files of the run after, as `write_results` does. Returns the notes made on the way."""
        from simulator.workflows.decap.tables import write_decap

        return write_decap(self, folder, report, coordinates)
