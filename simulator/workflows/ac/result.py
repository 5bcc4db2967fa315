"""What `ac` returns, and the files that it is written to."""

from pathlib import Path

import numpy as np

from simulator.progress import announce
from simulator.report.csv_files import write_csv
from simulator.report.json_summary import write_summary
from simulator.result_files import staged_results
from simulator.workflows.ac.spectra import Spectra
from simulator.workflows.ac.touchstone import write_touchstone


class AcResult(Spectra):
    def write(self, folder: str | Path, *, report: bool = True) -> list[str]:
        """Write ac.csv, the Touchstone file and summary.json, and with `report` the page: all of them, or none."""
        with staged_results(folder, self.files) as staging:
            announce("Writing the results")
            _write_numbers(self, staging)
            for name, run in self.runs.items():
                (staging / name).mkdir()
                _write_numbers(run, staging / name)
            if report:
                announce("Drawing the report")
                from simulator.workflows.ac.page import write_ac_page

                write_ac_page(self, staging)
        return []


def _write_numbers(found: Spectra, folder: Path) -> None:
    header = [f"{part}({name})" for name in found.responses for part in ("mag", "phase")]
    columns = [part for values in found.responses.values() for part in (abs(values), np.angle(values + 0, deg=True))]
    write_csv(folder / "ac.csv", ["frequency", *header], [found.frequency, *columns])
    if found.matrix is not None:
        write_touchstone(folder, list(found.impedance), found.frequency, found.matrix)
    write_summary(folder, found.summary())
