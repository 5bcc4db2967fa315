"""The files of a run or a comparison."""

from pathlib import Path

from simulator.progress import announce
from simulator.report import csv_files
from simulator.report.design_results import write_design_tables
from simulator.report.json_summary import summary, write_summary
from simulator.report.nets import full_run
from simulator.report.raw import write_raw
from simulator.result_files import staged_results
from simulator.results import Comparison, Result


def write_results(
    outcome: Result | Comparison,
    folder: str | Path,
    *,
    report: bool = True,
    raw: bool = False,
    coordinates: str | Path | None = None,
) -> list[str]:
    """Write a run's files, all of them or none, and remove those of an earlier run that this one does not replace.

    `report` adds the pictures and the page, and `raw` the waveforms as a SPICE raw file. `coordinates` places the
    nodes on the maps: a regular expression with groups x, y and perhaps layer, or a file of node,x,y rows.
    Returns the notes made on the way, which summary.json and the page hold too.
    """
    result, notes = full_run(outcome), []
    with staged_results(folder, [result.deck, *result.files, coordinates]) as staging:
        write_tables(outcome, staging)
        if raw:
            write_raw(staging / "waveforms.raw", result)
        if report:
            announce("Drawing the report")
            from simulator.report.run_page import write_report

            notes = write_report(outcome, staging, coordinates)
        write_summary(staging, summary(outcome, notes))
    return notes


def write_tables(outcome: Result | Comparison, folder: Path) -> None:
    """Write a run's CSV files straight into a folder, which the caller has staged."""
    result = full_run(outcome)
    announce("Writing the results")
    csv_files.write_waveforms(folder / "waveforms.csv", result.time, result.waveforms)
    for model in outcome.models if isinstance(outcome, Comparison) else []:
        csv_files.write_waveforms(folder / f"waveforms-{model.method}-q{model.q}.csv", result.time, model.waveforms)
    csv_files.write_nodes(folder / "nodes.csv", result)
    if result.loads:
        csv_files.write_loads(folder / "loads.csv", result.loads, result.nodes.names)
    csv_files.write_currents(folder / "supplies.csv", result.supplies, result.nodes.names)
    if result.resistors is not None:
        csv_files.write_currents(folder / "resistors.csv", result.resistors, result.nodes.names)
    if any(net.limit is not None for net in result.nets):
        csv_files.write_violations(folder / "violations.csv", result)
    if result.resistance is not None:
        csv_files.write_table(folder / "resistance.csv", [result.nodes.names, result.resistance.ohms])
    write_design_tables(result, folder)
