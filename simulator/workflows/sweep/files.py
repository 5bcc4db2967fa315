"""The files of a sweep as a whole."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from simulator.names import Names
from simulator.progress import announce
from simulator.report.csv_files import write_table
from simulator.report.json_summary import judgement, summary_of, write_summary
from simulator.result_files import staged_results
from simulator.results import GridDrops
from simulator.workflows.sweep.results import ScenarioResult, SweepResult


def write_sweep(
    result: SweepResult, drops: GridDrops | None, *, report: bool, coordinates: str | Path | None, inputs: list[str]
) -> SweepResult:
    """Write sweep.csv, summary.json and the page, all or none. Returns the result with the notes made on the way."""
    with staged_results(result.folder, inputs) as staging:
        _write_table(staging / "sweep.csv", result)
        if report:
            announce("Drawing the report")
            from simulator.workflows.sweep.page import write_report

            result = replace(result, notes=result.notes + write_report(result, drops, staging, coordinates))
        write_summary(staging, sweep_summary(result))
    return result


def sweep_summary(result: SweepResult) -> dict[str, Any]:
    """What summary.json holds."""
    ranks = {scenario.name: rank for rank, scenario in enumerate(result.ranking, 1)}
    worst = zip(result.nets, result.worst_scenarios, strict=True)
    hardest = result.worst_for_loads
    fields = {
        "passed": result.passed,
        "nodes": result.nodes,
        "nets": [vars(net) | {"scenario": name} for net, name in worst],
        "loads": hardest and hardest.worst_load and vars(hardest.worst_load) | {"scenario": hardest.name},
        "scenarios": [_entry(scenario, ranks.get(scenario.name)) for scenario in result.scenarios],
        "seconds": result.seconds,
        "notes": result.notes,
    }
    return summary_of(result, fields)


def _entry(scenario: ScenarioResult, rank: int | None) -> dict[str, Any]:
    net, rom = scenario.worst_net, scenario.rom
    return {
        "name": scenario.name,
        "rank": rank,
        "passed": scenario.passed,
        **judgement(scenario),
        "net": net and net.name,
        "worst_drop": net and net.worst_drop,
        "worst_node": net and net.worst_node,
        "worst_time": net and net.worst_time,
        "rom": rom and rom.summary(),
        "measures": scenario.measures,
        "changes": scenario.changes,
        "resumed": scenario.resumed,
        "error": scenario.error,
    }


def _write_table(path: Path, result: SweepResult) -> None:
    rows = [(each.name, net) for each in result.scenarios for net in each.nets if net.worst_node is not None]
    scenarios, nets = Names.of(name for name, _ in rows), [net for _, net in rows]
    names, nodes = Names.of(net.name for net in nets), Names.of(str(net.worst_node) for net in nets)
    drops, times = np.array([net.worst_drop for net in nets], float), np.array([net.worst_time for net in nets], float)
    write_table(path, [scenarios, names, drops, nodes, times])
