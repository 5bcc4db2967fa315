"""What `decap` returns, and the files that it is written to."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from simulator.progress import announce
from simulator.report.folder import fill_folder
from simulator.report.json_summary import plain, summary, write_json
from simulator.report.nets import worst_of_kind
from simulator.result_files import staged_results
from simulator.results import Result
from simulator.workflows.decap.solution import Solution
from simulator.workflows.decap.tables import NETLIST


class DecapResult(Solution):
    @property
    def files(self) -> tuple[str, ...]:
        """Those that the deck is made of."""
        return self.before.files

    def summary(self, notes: Iterable[str] = ()) -> dict[str, Any]:
        """As strict JSON values. With the notes that `write` returned, it equals summary.json."""
        decap = {
            "met": self.met,
            "reason": self.reason,
            "total": self.total,
            "budget": self.budget,
            "before": _extremes(self.before),
            "after": _extremes(self.after),
            "places": [vars(capacitor) for capacitor in self.capacitors],
        }
        return summary(self.after, [*notes, *filter(None, [self.reason])]) | {"decap": plain(decap)}

    def write(self, folder: str | Path, *, report: bool = True, coordinates: str | Path | None = None) -> list[str]:
        """Write decap.sp and the files of the run after, as `write_results` does. Returns the notes made on the way."""
        with staged_results(folder, [*self.files, coordinates]) as staging:
            notes = fill_folder(self.after, staging)
            (staging / NETLIST).write_text(self.netlist, encoding="utf-8")
            if report:
                announce("Drawing the report")
                from simulator.workflows.decap.page import write_decap_page

                notes += write_decap_page(self, staging, coordinates)
            write_json(staging / "summary.json", self.summary(notes))
        return notes


def _extremes(result: Result) -> dict[str, Any]:
    drop, bounce = (worst_of_kind(result.nets, kind) for kind in ("power", "ground"))
    over = sum(net.nodes_over_limit for net in result.nets)
    return {"worst_drop": drop, "worst_bounce": bounce, "nodes_over_target": over}
