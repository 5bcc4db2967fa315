"""The tables and the verdict of a search for decoupling capacitance."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from simulator.printable import printable
from simulator.report.nets import group_of
from simulator.report.tables import Table, net_groups, run_line, table_of
from simulator.report.terminal import print_heading, print_table, print_verdict
from simulator.report.text import NO_VALUE, counted, format_si
from simulator.report.verdict import Finding, Verdict, drop_findings
from simulator.workflows.decap.solution import Solution

if TYPE_CHECKING:
    from rich.console import Console

NETLIST = "decap.sp"


def print_decap(found: Solution, console: "Console") -> None:
    print_heading(found.after, run_line(found.after), console)
    print_table(replace(nets_table(found), title=""), console)
    print_table(capacitors_table(found, 10), console)
    print_verdict(decap_verdict(found), console)


def decap_verdict(found: Solution) -> Verdict:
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


def placed(found: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Each capacitor's node, as an index into the results' nodes, and its farads."""
    names = found.after.nodes.names
    nodes = np.array([names.find(capacitor.node) for capacitor in found.capacitors], np.int64)
    return nodes, np.array([capacitor.farads for capacitor in found.capacitors])


def nets_table(found: Solution) -> Table:
    nodes, farads = placed(found)
    (groups, caption), rows = net_groups(found.before.nets), []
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
    return table_of("Nets", rows, ("Net",), failed, caption)


def capacitors_table(found: Solution, count: int) -> Table:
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
