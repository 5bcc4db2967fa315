"""Models of the outputs against the full run and the baseline, and what `--rom auto` costs where it cannot pay."""

import argparse
import csv
import tempfile
from pathlib import Path

import numpy as np
from harness import (
    BASELINE,
    DATA,
    GRIDMOR,
    Targets,
    alternate,
    deck_named,
    make_dense,
    run,
    sim,
    summary_in,
    table,
    warm_up,
)

from simulator import make_grid

_PROBES = 20


def probing(names: list[str]) -> list[str]:
    return [word for name in names for word in ("--probe", name)]


def compared(deck: Path, out: Path, probes: list[str]) -> tuple[dict, float]:
    """Print each method's row. Returns TurboMOR's, and the probes' largest swing."""
    methods = ("--methods", "turbomor,prima,turbomor-part")
    run(*GRIDMOR, "compare", deck, "--probes-only", *methods, *probing(probes), "--out", out, "--no-report")
    summary = summary_in(out)
    waveforms = np.genfromtxt(out / "waveforms.csv", delimiter=",", skip_header=1)[:, 1:]
    swing = float(np.ptp(waveforms, axis=0).max())
    seconds = summary["seconds"]["simulate"]
    print(f"{deck.name}: full run {seconds:.2f} s, {summary['steps']:,} steps, swing {swing:.3g} V\n")
    keys = [
        "order",
        "max_error",
        "error_estimate",
        "reduce_seconds",
        "simulate_seconds",
        "speedup",
        "speedup_with_reduction",
    ]
    print(
        table(
            {"method": row["method"], "q": row["q"]} | {key: f"{row[key]:.3g}" for key in keys}
            for row in summary["models"]
        )
    )
    return summary["models"][0], swing


def mesh(folder: Path, rounds: int, targets: Targets) -> None:
    deck = deck_named("dense200", folder)
    assert deck
    probes = [f"n1_{x}_{y}" for x, y in np.random.default_rng(1).integers(0, 200, (_PROBES - 4, 2))]  # it prints four
    model, swing = compared(deck, folder / "compare", probes)
    targets.check("mesh: error, in % of the swing", 100 * model["max_error"] / swing, 0.5)
    targets.check("mesh: error, against the estimate", model["max_error"] / model["error_estimate"], 1)
    targets.check("mesh: simulating, against the full run", 1 / model["speedup"], 1 / 8)
    targets.check("mesh: with reducing, against the full run", 1 / model["speedup_with_reduction"], 1 / 2)
    command = sim(deck, folder / "out", "--probes-only", "--rom", "turbomor", *probing(probes))
    process = alternate({"model": command}, rounds)["model"]
    targets.check("mesh: whole process, against the baseline", process.seconds / run(*BASELINE, deck).seconds, 0.06)


def aes(folder: Path, rounds: int, targets: Targets) -> None:
    if not (design := DATA / "designs" / "aes" / "design.toml").exists():
        print(f"Skipping aes: {design} is absent. Set GRIDMOR_DATA to the folder that holds designs/.")
        return
    full = run(*sim(design, folder / "aes"))
    with (folder / "aes" / "loads.csv").open(newline="") as file:
        loads = sorted(csv.DictReader(file), key=lambda row: -float(row["worst_drop"] or 0))
    worst = [row["load"] for row in loads[:_PROBES]]
    compared(design, folder / "compare", worst)
    model = run(*sim(design, folder / "out", "--probes-only", "--rom", "turbomor", *probing(worst)))
    print(f"aes, whole process: {full.seconds:.1f} s in full, {model.seconds:.1f} s with TurboMOR\n")


def auto(folder: Path, rounds: int, targets: Targets) -> None:
    decks = {
        "own loads": make_dense(folder / "own.sp", 10_000, 4000, 16),
        "blocks of loads": make_grid(folder / "blocks.sp", nodes=60_000),
        "RLC mesh": rlc_mesh(folder / "rlc.sp", 40),
    }
    for name, deck in decks.items():
        flags = {"full": (), "--rom auto": ("--rom", "auto"), "--probes-only": ("--probes-only",)}
        found = alternate({k: sim(deck, folder / "out", *more) for k, more in flags.items()}, rounds)
        for k in list(flags)[1:]:
            targets.check(f"{name}: {k}, against the full run", found[k].seconds / found["full"].seconds, 1.3)


def rlc_mesh(path: Path, side: int) -> Path:
    """Every wire has an inductance, so that a model converges slowly. The loads share three waveforms."""
    lines = ["RLC mesh", "vdd s 0 1", ".tran 5p 5n", f".print tran v(n_{side // 2}_{side // 2})"]
    for x, y in np.ndindex(side, side):
        at = f"{x}_{y}"
        lines.append(f"c{at} n_{at} 0 1p")
        for way, (u, v) in zip("xy", [(x + 1, y), (x, y + 1)], strict=True):
            if max(u, v) < side:
                lines += [f"r{way}{at} n_{at} {way}_{at} 0.1", f"l{way}{at} {way}_{at} n_{u}_{v} 50p"]
        if x % 20 == y % 20 == 10:
            lines.append(f"rp{at} s n_{at} 0.2")
        if (7 * x + 3 * y) % 11 == 0:
            lines.append(f"i{at} n_{at} 0 pulse(0 1m {x % 3 * 200}p 100p 100p 100p 1n)")
    path.write_text("\n".join(lines) + "\n")
    return path


def main() -> None:
    parts = {part.__name__: part for part in (mesh, aes, auto)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--rounds", type=int, default=3)
    options, targets = parser.parse_args(), Targets()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        warm_up(folder)
        run(*GRIDMOR, "compare", make_dense(folder / "w.sp", 4096, 3000, 12), "--probes-only", "--out", folder / "w")
        for part in options.parts or parts:
            parts[part](folder, options.rounds, targets)
    targets.conclude()


if __name__ == "__main__":
    main()
