"""What `info` found, on a terminal."""

from typing import Any

from simulator.report.design_tables import facts_table
from simulator.report.tables import table_of
from simulator.report.terminal import print_line, print_table
from simulator.report.text import counted, format_si

_MOST_NETS = 20


def print_inventory(summary: dict[str, Any]) -> None:
    nets = summary["nets"]
    if "elements" in summary:
        print_line(summary["title"], "bold")
        kinds = [counted(count, kind[:-1].replace("_", " ")) for kind, count in summary["elements"].items() if count]
        print_line(", ".join([counted(summary["nodes"], "node"), *kinds]))
        print_line(f"Nets: {len(nets):,}. Supplies: {summary['supplies']:,}.")
        print_line(f"Total load: {format_si(summary['load_current'], 'A', 4)} at its peak.")
        print_line(f"Total capacitance: {format_si(summary['capacitance'], 'F', 4)}.")
        print_line(f"Rank of the loads: {summary['load_rank']:,} (their independent waveforms).")
        rows = [_spice_row(net) for net in sorted(nets, key=lambda net: -net["nodes"])[:_MOST_NETS]]
    elif "subcircuits" in summary:
        rows = [
            {"Subcircuit": name} | {kind.title(): f"{count:,}" for kind, count in counts.items()}
            for name, counts in summary["subcircuits"].items()
        ]
    else:
        pins, farads = sum(len(net["pins"]) for net in nets), sum(net["capacitance"] for net in nets)
        print_line(f"{counted(len(nets), 'net')}, {counted(pins, 'pin')}, {format_si(farads, 'F', 4)} in all")
        rows = [
            {"Net": net["name"], "Pins": f"{len(net['pins']):,}", "Capacitance": format_si(net["capacitance"], "F", 4)}
            for net in sorted(nets, key=lambda net: -net["capacitance"])[:_MOST_NETS]
        ]
    caption = f"The largest {len(rows)} of {len(nets):,} nets. --json lists all." if len(rows) < len(nets) else ""
    print_table(table_of("", rows, ("Net", "Kind", "Subcircuit"), caption=caption))
    if "design" in summary:
        print_table(facts_table(summary["design"]))


def _spice_row(net: dict[str, Any]) -> dict[str, str]:
    return {
        "Net": net["name"],
        "Kind": net["kind"],
        "Nominal": format_si(net["nominal"], "V"),
        "Nodes": f"{net['nodes']:,}",
        "Supplies": f"{net['supplies']:,}",
        "Peak load": format_si(net["load_current"], "A", 4),
        "Capacitance": format_si(net["capacitance"], "F", 4),
    }
