"""`gridmor reduce`: a coupled bus and a folded die in ngspice against their originals, and how SPEF files scale.

python benchmarks/export.py [bus] [fold] [spef]     exits 1 if a target is missed
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import GRIDMOR, run

from simulator.workflows.make import make_bus

LEAST_FOLDED_SPEEDUP, LARGEST_FOLDED_ERROR = 10, 0.02
LEAST_SPEEDUP, LARGEST_ERROR, LARGEST_GROWTH = 20, 0.01, 13


def reduce(source: Path, *options: str) -> tuple[float, float, Path]:
    output = source.with_name(f"{source.stem}-reduced.sp")
    process = run(*GRIDMOR, "reduce", source, "-o", output, *options, cwd=source.parent)
    with output.open() as file:
        print(
            *(
                line
                for line, _ in zip(file, range(6), strict=False)
                if line[2:8] in ("Method", "Order:", "Loads:", "Error:")
            ),
            sep="",
            end="",
        )
    return process.seconds, process.peak, output


def ngspice(deck: Path, probes: list[str], times: np.ndarray) -> tuple[float, np.ndarray]:
    script, table = deck.with_suffix(".ngspice"), deck.with_suffix(".table")
    script.write_text(f"run\n.control\nsource {deck.name}\nrun\nwrdata {table.name} {' '.join(probes)}\nquit\n.endc\n")
    seconds = run("ngspice", "-b", script.name, cwd=deck.parent).seconds
    columns = np.loadtxt(table)
    return seconds, np.array([np.interp(times, columns[:, 0], values) for values in columns[:, 1::2].T])


def bus(folder: Path) -> bool:
    deck = make_bus(folder / "bus.sp", lines=16, segments=300)
    reduce_seconds, _, reduced = reduce(deck)
    probes, times = [f"v(b{line}_{tap})" for line in range(16) for tap in (0, 300)], np.arange(1001) * 2e-12
    (full_seconds, full), (seconds, model) = (ngspice(file, probes, times) for file in (deck, reduced))
    error, speedup = (np.abs(model - full).max(axis=1) / np.ptp(full, axis=1)).max(), full_seconds / seconds
    print(f"bus: reduced in {reduce_seconds:.1f} s; ngspice {full_seconds:.1f} s -> {seconds:.2f} s, {speedup:.0f}x")
    print(f"bus: largest error at the 32 ports {100 * error:.2g}% of the swing")
    return speedup >= LEAST_SPEEDUP and error <= LARGEST_ERROR


def write_die(
    path: Path, side: int = 40, pads: int = 3, probes: int = 8, pulses: int = 4, steps: int = 1000
) -> list[str]:
    """A mesh behind pads x pads coils, with a load of its own pulses on every tenth node. Returns its probes."""
    random, nodes = np.random.default_rng(0), [f"n{x}_{y}" for x in range(side) for y in range(side)]
    lines = ["* A die in its package", "Vdd vdd 0 1"]
    for k, node in enumerate(nodes):
        beside = [k + 1] * (k % side < side - 1) + [k + side] * (k + side < len(nodes))
        lines += [f"R{k}_{j} {node} {nodes[j]} {random.uniform(0.1, 0.3):.4f}" for j in beside]
        lines.append(f"C{k} {node} 0 {random.uniform(1, 3):.3f}p")
    places = ((np.arange(pads) + 0.5) * side / pads).astype(int)
    for pad in (f"{x}_{y}" for x in places for y in places):
        lines += [f"Lp{pad} vdd p{pad} 0.3n", f"Rp{pad} p{pad} n{pad} 0.1"]
    loaded = random.choice(nodes, len(nodes) // 10, replace=False)
    for node in loaded:
        slots = np.sort(random.choice(steps // 25, pulses, replace=False))
        starts, peaks = 25 * slots + random.integers(1, 5, pulses), random.uniform(2, 10, pulses)
        points = (
            f"{10 * t}p 0 {10 * t + 100}p {peak:.2f}m {10 * t + 200}p 0" for t, peak in zip(starts, peaks, strict=True)
        )
        lines.append(f"I{node} {node} 0 PWL(0 0 {' '.join(points)})")
    printed = [f"v({node})" for node in loaded[:probes]]
    path.write_text("\n".join([*lines, f".tran 10p {10 * steps}p", f".print tran {' '.join(printed)}", ".end\n"]))
    return printed


def fold(folder: Path) -> bool:
    deck, times = folder / "die.sp", np.arange(1001) * 1e-11
    probes = write_die(deck)
    reduce_seconds, _, folded = reduce(deck, "--fold-loads")
    (full_seconds, full), (seconds, model) = (ngspice(file, probes, times) for file in (deck, folded))
    error, speedup = (np.abs(model - full).max(axis=1) / np.ptp(full, axis=1)).max(), full_seconds / seconds
    print(f"fold: folded in {reduce_seconds:.1f} s; ngspice {full_seconds:.1f} s -> {seconds:.2f} s, {speedup:.0f}x")
    print(f"fold: largest error at the {len(probes)} probes {100 * error:.2g}% of the swing")
    return speedup >= LEAST_FOLDED_SPEEDUP and error <= LARGEST_FOLDED_ERROR


def write_spef(path: Path, nets: int, inner: int = 10, seed: int = 0) -> Path:
    """Three-pin nets. Each couples to the next and to one anywhere in the file, and both nets list the capacitor."""
    random = np.random.default_rng(seed)
    couplings: list[list[str]] = [[] for _ in range(nets)]
    for others in ((np.arange(nets) + 1) % nets, (np.arange(nets) + random.integers(2, nets - 1, nets)) % nets):
        taps, values = random.integers(1, inner + 1, (nets, 2)).tolist(), random.uniform(0.05, 0.5, nets).tolist()
        for net, (other, (here, there), value) in enumerate(zip(others.tolist(), taps, values, strict=True)):
            for listing in (net, other):
                couplings[listing].append(f"*{net + 1}:{here} *{other + 1}:{there} {value:.4f}")
    with path.open("w") as file:
        file.write('*SPEF "IEEE 1481-1998"\n*DESIGN "coupled"\n*DELIMITER :\n*C_UNIT 1 FF\n*R_UNIT 1 OHM\n*NAME_MAP\n')
        file.writelines(f"*{net} top/net\\[{net}\\]\n" for net in range(1, nets + 1))
        for net, coupled in enumerate(couplings, 1):
            pins, nodes = [f"u{net}:Z", f"v{net}:A", f"w{net}:B"], [f"*{net}:{k}" for k in range(1, inner + 1)]
            caps = [f"{node} {value:.4f}" for node, value in zip(nodes, random.uniform(0.1, 1, inner), strict=True)]
            wires = [*zip([pins[0], *nodes], [*nodes, pins[1]], strict=True), (nodes[inner // 2], pins[2])]
            ohms = random.uniform(2, 60, len(wires))
            total = sum(float(entry.rpartition(" ")[2]) for entry in caps + coupled)
            file.write(f"*D_NET *{net} {total:.4f}\n*CONN\n*I {pins[0]} O\n*I {pins[1]} I\n*I {pins[2]} I\n*CAP\n")
            file.writelines(f"{k} {entry}\n" for k, entry in enumerate(caps + coupled, 1))
            file.write("*RES\n")
            file.writelines(f"{k + 1} {a} {b} {ohms[k]:.3f}\n" for k, (a, b) in enumerate(wires))
            file.write("*END\n")
    return path


def spef(folder: Path) -> bool:
    costs = []
    for nets in (10_000, 100_000):
        costs.append(reduce(write_spef(folder / f"nets{nets}.spef", nets))[:2])
        print(f"spef: {nets:,} coupled nets in {costs[-1][0]:.1f} s and {costs[-1][1] / 1e6:.0f} MB")
    growth = np.divide(costs[1], costs[0])
    print(f"spef: ten times the nets take {growth[0]:.1f} times the time and {growth[1]:.1f} times the memory")
    return growth.max() <= LARGEST_GROWTH


def main() -> int:
    benchmarks = {"bus": bus, "fold": fold, "spef": spef}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="bus, fold, spef, or none for all")
    names = parser.parse_args().names or list(benchmarks)
    if unknown := set(names) - set(benchmarks):
        parser.error(f"there is no benchmark {unknown.pop()}")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        warm_up = make_bus(folder / "warm.sp", lines=2, segments=100)  # compiles the kernels
        run(*GRIDMOR, "reduce", warm_up, "-o", "warm-reduced.sp", cwd=folder)
        met = [benchmarks[name](folder) for name in names]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
