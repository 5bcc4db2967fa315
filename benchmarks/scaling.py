"""Time and memory against the size of a generated grid, full and reduced. Exits 1 on a miss."""

import argparse
import tempfile
from pathlib import Path

from harness import GRIDMOR, Targets, make_dense, run, sim, summary_in, table, warm_up

SIZES = (10_000, 40_000, 160_000, 1_600_000, 5_000_000)


def reduced_columns(deck: Path, out: Path, full: dict) -> dict[str, object]:
    process, summary = run(*sim(deck, out, "--rom", "prima", "--tol", "1m")), summary_in(out)
    error = max(abs(a["worst_drop"] - b["worst_drop"]) for a, b in zip(full["nets"], summary["nets"], strict=True))
    return {
        "PRIMA to 1 mV": f"{process.seconds:.1f} s",
        "Its peak": process.megabytes,
        "Order": summary["rom"]["order"],
        "Error in worst drop": f"{1e6 * error:.0f} µV",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", type=int, nargs="*", default=SIZES, help="in nodes")
    parser.add_argument("--dense", action="store_true", help="dense meshes of 200 steps, which have no small model")
    parser.add_argument("--no-model", action="store_true")
    options, targets, rows, full = parser.parse_args(), Targets(), [], {}
    with tempfile.TemporaryDirectory() as name:
        folder, deck = Path(name), Path(name) / "grid.sp"
        warm_up(folder)
        for nodes in options.sizes:
            if options.dense:
                make_dense(deck, nodes, 200, 1)
            else:
                run(*GRIDMOR, "make", "grid", "--nodes", nodes, "-o", deck)
            full[nodes], summary = run(*sim(deck, folder / "full")), summary_in(folder / "full")
            rows.append(
                {
                    "Nodes": f"{summary['nodes']:,}",
                    "Full": f"{full[nodes].seconds:.1f} s",
                    "of which ordering": f"{summary['seconds']['order']:.1f} s",
                    "and stepping": f"{summary['seconds']['simulate']:.1f} s",
                    "Peak": full[nodes].megabytes,
                }
                | ({} if options.dense or options.no_model else reduced_columns(deck, folder / "reduced", summary))
            )
            print(rows[-1], flush=True)
    print(table(rows))
    if (small := full.get(160_000)) and (large := full.get(1_600_000)):
        targets.check("growth of time over ten times the nodes", large.seconds / small.seconds, 16)
        targets.check("growth of memory", large.peak / small.peak, 12)
        targets.check("GB at 1.6 million nodes", large.peak / 1e9, 2.5)
    targets.conclude()


if __name__ == "__main__":
    main()
