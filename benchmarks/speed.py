"""Whole runs as a share of the baseline's time on the same deck, against their targets. Exits 1 on a miss."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import BASELINE, DATA, GRIDMOR, HERE, Targets, alternate, deck_named, run, sim, summary_in, table

SHARES = {"dense200": 0.12, "dense400": 0.3, "dense1265": 0.2, "ibmpg2t": 0.2}
FULL, REDUCED, RESISTANCE, AES = "sim", "sim --rom auto --tol 1m", "op --resistance", "sim, all of aes"
PHASES = ("read", "equations", "order", "operating_point", "factor", "reduce", "simulate")
SUBSTEPS = 8  # of the reference, whose own error is then a 64th of the baseline's


def commands_for(name: str, deck: Path, folder: Path) -> dict[str, tuple]:
    commands = {FULL: sim(deck, folder / FULL)}
    if name == "ibmpg2t":
        commands[REDUCED] = sim(deck, folder / REDUCED, "--rom", "auto", "--tol", "1m")
        commands[RESISTANCE] = (*GRIDMOR, "op", deck, "--resistance", "--out", folder / RESISTANCE, "--no-report")
        if (aes := DATA / "designs" / "aes" / "design.toml").exists():
            commands[AES] = sim(aes, folder / AES)
    return commands


def error_share(deck: Path, folder: Path) -> float:
    """The largest error in any node's extremes, over the largest swing, against the baseline at shorter steps."""
    run(sys.executable, HERE / "peer_loop.py", "cholmod", deck, folder / "fine.npz", SUBSTEPS)
    dc, low, high = np.loadtxt(folder / FULL / "nodes.csv", delimiter=",", skiprows=1, usecols=(3, 4, 5)).T
    fine = np.load(folder / "fine.npz")
    swing = max((dc - fine["low"]).max(), (fine["high"] - dc).max())
    return max(abs(low - fine["low"]).max(), abs(high - fine["high"]).max()) / swing


def measure(name: str, deck: Path, folder: Path, options: argparse.Namespace, targets: Targets) -> None:
    commands = commands_for(name, deck, folder)
    alternate(commands, 1)  # compiles what this deck needs
    found = alternate({"baseline": (*BASELINE, deck)} | commands, options.rounds)
    share = {label: process.seconds / found["baseline"].seconds for label, process in found.items()}
    rows = []
    for label, process in found.items():
        summary = summary_in(folder / label) if label in commands else {"seconds": {}, "steps": ""}
        phases = {phase.replace("_", " "): summary["seconds"].get(phase) for phase in PHASES}
        row = {name: label, "Seconds": f"{process.seconds:.2f}", "Share": f"{share[label]:.2f}"}
        row |= {phase: f"{seconds:.2f}" if seconds else "" for phase, seconds in phases.items()}
        rows.append(row | {"Steps": summary["steps"], "Peak": process.megabytes})
    print(table(rows), flush=True)
    for label, limit in {FULL: SHARES[name], REDUCED: 0.15, AES: 1.0}.items():
        if label in share:
            targets.check(f"{name}, {label}: share of the baseline", share[label], limit)
    if RESISTANCE in share:
        targets.check(f"{name}, {RESISTANCE}: against sim", share[RESISTANCE] / share[FULL], 2)
    if name == "dense1265":
        targets.check(f"{name}: peak GB", found[FULL].peak / 1e9, 2.5)
    if options.errors:
        targets.check(f"{name}: error in % of the swing", 100 * error_share(deck, folder), 0.5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("decks", nargs="*", default=list(SHARES), help=f"of {', '.join(SHARES)}")
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--errors", action="store_true", help=f"check every node, in {SUBSTEPS} more baseline runs")
    options, targets = parser.parse_args(), Targets()
    for name in options.decks:
        with tempfile.TemporaryDirectory() as folder:
            if deck := deck_named(name, Path(folder)):
                measure(name, deck, Path(folder), options, targets)
    targets.conclude()


if __name__ == "__main__":
    main()
