"""The files and the summary of an analysis over frequency."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from simulator.progress import announce
from simulator.report.csv_files import write_csv
from simulator.report.json_summary import summary_of, write_summary
from simulator.result_files import staged_results
from simulator.workflows.ac.result import Spectra
from simulator.workflows.ac.touchstone import write_touchstone


def write_ac(found: Spectra, folder: str | PathLike[str], report: bool) -> list[str]:
    """Write the results, all of them or none. Returns the notes made on the way."""
    with staged_results(Path(folder), found.files) as staging:
        announce("Writing the results")
        _write_numbers(found, staging)
        for name, run in found.runs.items():
            (staging / name).mkdir()
            _write_numbers(run, staging / name)
        if report:
            announce("Drawing the report")
            from simulator.workflows.ac.page import write_ac_page

            write_ac_page(found, staging)
    return []


def _write_numbers(found: Spectra, folder: Path) -> None:
    header = [f"{part}({name})" for name in found.responses for part in ("mag", "phase")]
    columns = [part for values in found.responses.values() for part in (abs(values), np.angle(values + 0, deg=True))]
    write_csv(folder / "ac.csv", ["frequency", *header], [found.frequency, *columns])
    if found.matrix is not None:
        write_touchstone(folder, list(found.impedance), found.frequency, found.matrix)
    write_summary(folder, ac_summary(found, ()))


def ac_summary(found: Spectra, notes: Iterable[str]) -> dict[str, Any]:
    fields = {
        "passed": found.passed,
        "unknowns": found.unknowns,
        "frequencies": len(found.frequency),
        "band": found.frequency[[0, -1]].tolist(),
        "driven": found.driven,
        "limit": found.limit,
        "highest": [vars(peak) for peak in found.highest],
        "resonances": [vars(peak) for peak in found.resonances],
        "measures": found.measures,
        "runs": list(found.runs),
        "rom": found.model and vars(found.model),
        "seconds": found.seconds,
        "doubts": found.doubts,
        "notes": [*found.notes, *notes],
    }
    return summary_of(found, fields)
