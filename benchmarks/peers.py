"""gridmor beside the same plain loop on CHOLMOD, SuperLU and MKL PARDISO, and on request ngspice. Exits 1 on a miss."""

import argparse
import bz2
import gzip
import json
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from harness import (
    BASELINE,
    GRIDMOR,
    HERE,
    Process,
    Targets,
    alternate,
    deck_named,
    run,
    sim,
    summary_in,
    table,
    warm_up,
)

FULL, REDUCED, REPORT = "gridmor", "gridmor --rom auto --tol 1m", "gridmor with the report"
PEERS = {"CHOLMOD, supernodal": "supernodal", "SciPy's SuperLU": "splu", "MKL PARDISO": "pardiso"}
DECKS = ("dense200", "dense400", "ibmpg1t", "ibmpg2t")
PHASES = ("read", "order", "operating_point", "reduce", "simulate")


def error_against(answers: Path | None, names: list[str], times: np.ndarray, columns: np.ndarray) -> float | None:
    if answers is None:
        return None
    text = (gzip if answers.suffix == ".gz" else bz2).decompress(answers.read_bytes()).decode().lower()
    blocks = (block.split("end")[0].split() for block in text.split("node:")[1:])
    published = {f"v({words[0]})": np.array(words[1:], float).reshape(-1, 2).T for words in blocks}
    return max(
        abs(np.interp(published[name][0], times, column) - published[name][1]).max()
        for name, column in zip(names, columns, strict=True)
    )


def gridmor_figures(folder: Path, answers: Path | None) -> dict:
    names = (folder / "waveforms.csv").read_text().split("\n", 1)[0].split(",")
    times, *columns = np.loadtxt(folder / "waveforms.csv", delimiter=",", skiprows=1).T
    return {
        "seconds": summary_in(folder)["seconds"],
        "error": error_against(answers, names[1:], times, np.array(columns)),
    }


def ngspice(deck: Path, answers: Path, folder: Path) -> tuple[Process, dict]:
    text = bz2.decompress(deck.read_bytes()).decode()
    probes = text[text.rindex(".print") :].split("\n")[0].lower().split()[2:]
    (folder / "grid.sp").write_text(text)
    (folder / "run.sp").write_text(f"run\n.control\nsource grid.sp\nrun\nwrdata out {' '.join(probes)}\nquit\n.endc\n")
    process, columns = run("ngspice", "-b", "run.sp", cwd=folder), np.loadtxt(folder / "out").T
    return process, {"seconds": {}, "error": error_against(answers, probes, columns[0], columns[1::2])}


def measure(name: str, deck: Path, folder: Path, options: argparse.Namespace, targets: Targets) -> None:
    answers = next(deck.parent.glob(f"{name}.output*"), None)
    variants = {FULL: (), "gridmor --threads 1": ("--threads", 1)}
    variants |= {REDUCED: ("--rom", "auto", "--tol", "1m")} if answers else {}
    commands = {"baseline": (*BASELINE, deck)}
    commands |= {label: sim(deck, folder / label, *flags) for label, flags in variants.items()}
    commands[REPORT] = (*GRIDMOR, "sim", deck, "--out", folder / REPORT)
    run(*commands[FULL])  # compiles what this deck needs
    found = alternate(commands, options.rounds)
    figures = {label: gridmor_figures(folder / label, answers) for label in (*variants, REPORT)}
    for label, solver in ({"baseline": "cholmod"} | PEERS).items():
        if solver == "pardiso" and not find_spec("pypardiso"):
            print("Skipping MKL PARDISO: install gridmor's `peers` extra.")
            continue
        process = run(sys.executable, HERE / "peer_loop.py", solver, deck, folder / "peer.npz")
        saved = np.load(folder / "peer.npz")
        error = error_against(answers, [f"v({node})" for node in saved["probes"]], saved["times"], saved["waves"].T)
        figures[label] = json.loads(process.output.splitlines()[-1]) | {"error": error}
        found.setdefault(label, process)
    if options.ngspice and name == "ibmpg1t":
        found["ngspice"], figures["ngspice"] = ngspice(deck, answers, folder)

    def row(label: str, process: Process) -> dict[str, str]:
        seconds = figures[label]["seconds"]
        return {
            name: label,
            "Seconds": f"{process.seconds:.2f}",
            "Share": f"{process.seconds / found['baseline'].seconds:.2f}",
            **{phase.replace("_", " "): f"{seconds[phase]:.2f}" if seconds.get(phase) else "" for phase in PHASES},
            "Peak": process.megabytes,
            "Error": f"{1e3 * figures[label]['error']:.3f} mV" if answers else "",
        }

    print(table(row(label, process) for label, process in found.items()), flush=True)
    fastest = min((label for label in found if not label.startswith("gridmor")), key=lambda label: found[label].seconds)
    targets.check(f"{name}: share of the fastest peer, {fastest}", found[FULL].seconds / found[fastest].seconds, 1)
    if name == "ibmpg2t":
        targets.check("ibmpg2t: peak MB", found[FULL].peak / 1e6, 600)
        targets.check("ibmpg2t: seconds that the report adds", found[REPORT].seconds - found[FULL].seconds, 4)
        targets.check("ibmpg2t: the page's MB", (folder / REPORT / "report.html").stat().st_size / 1e6, 5)
    if name == "ibmpg1t":
        first = run(*commands[FULL], env={"NUMBA_CACHE_DIR": str(folder / "empty cache")})
        targets.check("seconds that a first run adds", first.seconds - found[FULL].seconds, 20)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("decks", nargs="*", default=DECKS, help=f"default: {' '.join(DECKS)}")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--ngspice", action="store_true", help="run it on ibmpg1t, which takes minutes")
    options, targets = parser.parse_args(), Targets()
    with tempfile.TemporaryDirectory() as folder:
        warm_up(Path(folder))
        for name in options.decks:
            if deck := deck_named(name, Path(folder)):
                measure(name, deck, Path(folder), options, targets)
    targets.conclude()


if __name__ == "__main__":
    main()
