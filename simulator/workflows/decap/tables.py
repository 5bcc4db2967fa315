"""The files, tables and verdict of a search for decoupling capacitance."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from simulator.errors import InputError
from simulator.printable import printable
from simulator.progress import announce
from simulator.report.folder import fill_folder
from simulator.report.json_summary import plain, summary, write_json
from simulator.report.nets import NetGroup, group_of, leading, with_drops, worst_first, worst_of_kind
from simulator.report.tables import Table, run_line, table_of
from simulator.report.terminal import print_heading, print_table, print_verdict
from simulator.report.text import NO_VALUE, counted, format_si
from simulator.report.verdict import Finding, Verdict, drop_findings
from simulator.result_files import staged_results
from simulator.results import Result

if TYPE_CHECKING:
    from rich.console import Console

    from simulator.workflows.decap.result import DecapResult

NETLIST = "decap.sp"
_MOST_NET_ROWS = 10


def check_not_included(folder: Path, files: Iterable[str]) -> None:
    """Refuse, before the search, to replace a decap.sp that the deck includes."""
    path = folder / NETLIST
    if path.is_file() and any(Path(file).exists() and path.samefile(file) for file in files):
        raise InputError(
            f"Cannot write {path}: the deck reads it, so its capacitors would be lost. "
            "Choose another folder with --out, or take it out of the deck."
        )


def write_decap(found: "DecapResult", folder: str | Path, report: bool, coordinates: str | Path | None) -> list[str]:
    with staged_results(folder, [*found.files, coordinates]) as staging:
        notes = fill_folder(found.after, staging)
        (staging / NETLIST).write_text(found.netlist, encoding="utf-8")
        if report:
            announce("Drawing the report")
            from simulator.workflows.decap.page import write_decap_page

            notes += write_decap_page(found, staging, coordinates)
        write_json(staging / "summary.json", decap_summary(found, notes))
    return notes


def decap_summary(found: "DecapResult", notes: Iterable[str]) -> dict[str, Any]:
    decap = {
        "met": found.met,
        "reason": found.reason,
        "total": found.total,
        "budget": found.budget,
        "before": _extremes(found.before),
        "after": _extremes(found.after),
        "places": [vars(capacitor) for capacitor in found.capacitors],
    }
    return summary(found.after, [*notes, *filter(None, [found.reason])]) | {"decap": plain(decap)}


def _extremes(result: Result) -> dict[str, Any]:
    drop, bounce = (worst_of_kind(result.nets, kind) for kind in ("power", "ground"))
    over = sum(net.nodes_over_limit for net in result.nets)
    return {"worst_drop": drop, "worst_bounce": bounce, "nodes_over_target": over}


def print_decap(found: "DecapResult", console: "Console") -> None:
    print_heading(found.after, run_line(found.after), console)
    print_table(replace(nets_table(found), title=""), console)
    print_table(capacitors_table(found, 10), console)
    print_verdict(decap_verdict(found), console)


def decap_verdict(found: "DecapResult") -> Verdict:
    budget = f", of a budget of {format_si(found.budget, 'F', 4)}" if found.budget else ""
    added = Finding("Added", format_si(found.total, "F", 4), f"at {counted(len(found.capacitors), 'node')}{budget}")
    was = {finding.label: f", was {finding.value}" for finding in drop_findings(found.before.nets) if found.capacitors}
    findings = [added] + [
        replace(finding, detail=finding.detail + was.get(finding.label, ""))
        for finding in drop_findings(found.after.nets)
    ]
    if not found.met:
        over = sum(net.nodes_over_limit for net in found.after.nets)
        return Verdict(
            "fail", f"FAIL: {counted(over, 'node')} {'is' if over == 1 else 'are'} over the target.", findings
        )
    if found.capacitors:
        return Verdict("pass", "PASS: with decap.sp included, every node is within the target.", findings)
    if all(net.worst_drop is None for net in found.after.nets):
        return Verdict("unchecked", "No power or ground net, so there is no drop to lower.", findings)
    return Verdict("pass", "PASS: every node is within the target already, so decap.sp is empty.", findings)


def placed(found: "DecapResult") -> tuple[np.ndarray, np.ndarray]:
    """Each capacitor's node, as an index into the results' nodes, and its farads."""
    names = found.after.nodes.names
    nodes = np.array([names.find(capacitor.node) for capacitor in found.capacitors], np.int64)
    return nodes, np.array([capacitor.farads for capacitor in found.capacitors])


def nets_table(found: "DecapResult") -> Table:
    nodes, farads = placed(found)
    groups, rows = _net_groups(found.before), []
    for group in groups:
        before, after = group.total, group_of(found.after.nets, group.members).total
        own = farads[np.isin(found.after.nodes.net[nodes], group.members)]
        rows.append(
            {
                "Net": printable(before.name, 60),
                "Target": format_si(before.limit, "V"),
                "Before": format_si(before.worst_drop, "V"),
                "After": format_si(after.worst_drop, "V"),
                "Added": format_si(own.sum(), "F", 4) if len(own) else NO_VALUE,
                "Places": f"{len(own):,}" if len(own) else NO_VALUE,
                "Over before": f"{before.nodes_over_limit:,}",
                "Over after": f"{after.nodes_over_limit:,}",
            }
        )
    failed = [k for k, row in enumerate(rows) if row["Over after"] != "0"]
    return table_of("Nets", rows, ("Net",), failed)


def _net_groups(result: Result) -> list[NetGroup]:
    """A row for each net where they are few, or else for each nominal voltage."""
    groups = with_drops(result.nets)
    if sum(len(group.members) for group in groups) <= _MOST_NET_ROWS:
        return worst_first([group_of(result.nets, [net]) for group in groups for net in group.members])
    return leading(groups, _MOST_NET_ROWS)


def capacitors_table(found: "DecapResult", count: int) -> Table:
    shown, before, after = found.capacitors[:count], found.before.nodes, found.after.nodes
    rows = [
        {
            "Node": printable(capacitor.node, 60),
            "Net": printable(found.after.nets[after.net[k]].name, 60),
            "Capacitance": format_si(capacitor.farads, "F", 4),
            "Drop before": format_si(before.worst_drop[k], "V"),
            "Drop after": format_si(after.worst_drop[k], "V"),
        }
        for capacitor, k in zip(shown, placed(found)[0], strict=False)
    ]
    caption = f"The largest {count} of {len(found.capacitors):,}. {NETLIST} has them all."
    return table_of("Capacitors", rows, ("Node", "Net"), caption=caption * (len(found.capacitors) > count))
