"""What the benchmarks share: running a process, finding the data, and printing a table."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent.absolute()
DATA = Path(os.environ.get("GRIDMOR_DATA", HERE.parent.parent / "shared" / "data")).absolute()
GRIDMOR = (sys.executable, "-m", "simulator")
BASELINE = (sys.executable, HERE / "baseline.py")
DENSE = {"dense200": (200, 10_000, 40), "dense400": (400, 1000, 3), "dense1265": (1265, 200, 1)}  # side, steps, pulses


@dataclass(frozen=True)
class Process:
    seconds: float
    peak: float  # bytes
    output: str

    @property
    def megabytes(self) -> str:
        return f"{self.peak / 1e6:,.0f} MB"


def run(*command: object, cwd: Path | None = None, env: Mapping[str, str] | None = None) -> Process:
    """Time a whole process. Its peak memory counts from the caller's, so the caller should hold little."""
    began = time.perf_counter()
    with tempfile.TemporaryFile("w+") as log:
        words = list(map(str, command))
        process = subprocess.Popen(words, cwd=cwd, stdout=log, stderr=log, env=os.environ | dict(env or {}))
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        seconds = time.perf_counter() - began
        log.seek(0)
        output = log.read()
    if process.returncode:
        sys.exit(f"{' '.join(words)} failed:\n{output[-2000:]}")
    return Process(seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024), output)


def alternate(commands: Mapping[str, Sequence[object]], rounds: int) -> dict[str, Process]:
    """Run the commands in turn, so that a drift of the machine hits all alike. Gives median time and highest peak."""
    runs = [{name: run(*command) for name, command in commands.items()} for _ in range(rounds)]
    return {
        name: replace(
            runs[-1][name],
            seconds=statistics.median(each[name].seconds for each in runs),
            peak=max(each[name].peak for each in runs),
        )
        for name in commands
    }


def sim(deck: Path, out: Path, *options: object) -> tuple[object, ...]:
    return (*GRIDMOR, "sim", deck, "--out", out, "--no-report", *options)


def summary_in(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "summary.json").read_text())


def warm_up(folder: Path) -> None:
    """Compile and cache every kernel that a full or a reduced run uses."""
    run(*GRIDMOR, "make", "grid", "--nodes", 20_000, "-o", folder / "warm.sp")
    run(*GRIDMOR, "compare", folder / "warm.sp", "--out", folder / "warm")


def ibm_deck(name: str) -> Path | None:
    path = DATA / "ibmpg" / f"{name}.spice.bz2"
    if not path.exists():
        print(f"Skipping {name}: {path} is absent. Set GRIDMOR_DATA to the folder that holds ibmpg/.")
        return None
    return path


def make_dense(deck: Path, nodes: int, steps: int, pulses: int) -> Path:
    run(*GRIDMOR, "make", "grid", "--kind", "dense", "--nodes", nodes, "--steps", steps, "--pulses", pulses, "-o", deck)
    return deck


def deck_named(name: str, folder: Path) -> Path | None:
    """One of DENSE, written into the folder, or one of IBM's grids."""
    if name not in DENSE:
        return ibm_deck(name)
    side, steps, pulses = DENSE[name]
    return make_dense(folder / f"{name}.sp", side**2, steps, pulses)


def table(rows: Iterable[Mapping[str, object]]) -> str:
    """Markdown, with the first row's keys as the heading."""
    rows = list(rows)
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(list(row.values()) for row in rows)] if rows else []
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


class Targets:
    """Figures that must stay at or below a limit."""

    def __init__(self) -> None:
        self._rows: list[dict[str, str]] = []

    def check(self, what: str, measured: float, limit: float) -> None:
        met = "met" if measured <= limit else "MISSED"
        self._rows.append({"Target": what, "Measured": f"{measured:.3g}", "At most": f"{limit:.3g}", "": met})

    def conclude(self) -> None:
        print(table(self._rows))
        sys.exit(any(row[""] != "met" for row in self._rows))
