"""`gridmor ac` on ibmpg2t from 1 MHz to 10 GHz: its time against the baseline's, and its error against direct solves.

python benchmarks/ac.py [--rounds N]      exits 1 if a target is missed
"""

import argparse
import tempfile
from pathlib import Path

import baseline
import numpy as np
from harness import BASELINE, GRIDMOR, Targets, alternate, ibm_deck, run, summary_in, table
from scipy.sparse.linalg import splu

CHECKED = 10  # frequencies


def direct_impedances(deck: Path, frequencies: np.ndarray) -> np.ndarray:
    """What each printed node sees, from the baseline's own matrices and a factorization at each frequency."""
    grid = baseline.load(deck)
    rows = (np.cumsum(grid.free) - 1)[grid.group[[grid.index[name] for name in grid.probes]]]
    ports = (np.arange(grid.free.sum())[:, None] == rows).astype(complex)
    found = []
    for s in 2j * np.pi * frequencies:
        Y = (grid.G + s * grid.C + grid.Gamma / s)[grid.free][:, grid.free].tocsc()
        found.append(splu(Y, "MMD_AT_PLUS_A", 0.1, 1, options={"SymmetricMode": True}).solve(ports)[rows].diagonal())
    return np.array(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args().rounds
    if not (original := ibm_deck("ibmpg2t")):
        return
    with tempfile.TemporaryDirectory() as folder:
        deck, out = Path(folder, "ibmpg2t.sp"), Path(folder, "out")
        deck.write_text(baseline.text(original).replace("\n.tran", "\n.ac dec 50 1e6 1e10\n.tran", 1))
        command = (*GRIDMOR, "ac", deck, "--out", out, "--no-report")
        run(*command)  # compiles the kernels
        runs = alternate({"baseline": (*BASELINE, deck), "gridmor ac": command}, rounds)
        rows, model = np.loadtxt(out / "ac.csv", delimiter=",", skiprows=1), summary_in(out)["rom"]
        checked = rows[np.linspace(0, len(rows) - 1, CHECKED).astype(int)]
        ohms = checked[:, 1::2] * np.exp(1j * np.radians(checked[:, 2::2]))
        error = abs(ohms / direct_impedances(deck, checked[:, 0]) - 1).max()
    print(table({"Run": name, "Seconds": f"{each.seconds:.2f}", "Peak": each.megabytes} for name, each in runs.items()))
    print(f"{len(rows)} frequencies, {ohms.shape[1]} probes, models of order {model['order']} in all\n")
    targets = Targets()
    targets.check("Time, in baseline runs", runs["gridmor ac"].seconds / runs["baseline"].seconds, 1)
    targets.check(f"Largest error at {CHECKED} frequencies", error, 0.01)
    targets.conclude()


if __name__ == "__main__":
    main()
