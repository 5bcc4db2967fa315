"""`gridmor decap` on an IBM-style deck: its capacitance, its time, and the drop that baseline.py then finds.

python -m benchmarks.decap DECK [--target VOLTS] [--most FARADS] [--runs N]      exits 1 if a target is missed
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import baseline


def baseline_drop(deck: Path, netlist: str, folder: Path) -> float:
    """The worst drop or bounce of the deck with these lines added."""
    joined = folder / "with-decap.sp"
    joined.write_text(netlist + baseline.text(deck))
    grid = baseline.load(joined)
    _, _, _, low, high = baseline.transient(grid)
    nominal = baseline.operating_point(grid, np.zeros(len(grid.shapes)))[grid.group]
    return float(np.where(nominal > 1e-6, nominal - low, np.maximum(high, -low)).max())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("deck", type=Path)
    parser.add_argument("--target", type=float, default=0.2)
    parser.add_argument("--most", type=float, default=13.7e-9, help="default: what a greedy search needs on ibmpg1t")
    parser.add_argument("--runs", type=float, default=np.inf, help="the most time, in runs of the baseline")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        command = ["decap", options.deck, "--target", options.target, "--json", "--out", folder]
        began = time.perf_counter()
        done = subprocess.run([sys.executable, "-m", "simulator", *map(str, command)], capture_output=True, text=True)
        seconds = time.perf_counter() - began
        if done.returncode:
            sys.exit(done.stderr)
        began = time.perf_counter()
        drop = baseline_drop(options.deck, Path(folder, "decap.sp").read_text(), Path(folder))
        yardstick = time.perf_counter() - began
    summary = json.loads(done.stdout)
    total, places = summary["decap"]["total"], len(summary["decap"]["places"])
    print(f"{total * 1e9:.3f} nF at {places} nodes; baseline.py then finds a worst drop of {drop * 1e3:.3f} mV")
    print(f"{seconds:.1f} s ({summary['seconds']['search']:.1f} s searching), {seconds / yardstick:.1f} baseline runs")
    return int(drop > options.target or total > options.most or seconds > options.runs * yardstick)


if __name__ == "__main__":
    sys.exit(main())
