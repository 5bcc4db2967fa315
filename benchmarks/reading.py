"""How fast dense meshes with a PWL for each load are read, beside a Python loop that only converts their words."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from harness import Targets, table

from simulator import make_grid, read

DECKS = {"40,000 nodes": (40_000, 10_000, 40), "160,000 nodes": (160_000, 1_000, 3)}  # nodes, steps, pulses a load


def plain_loop(path: Path) -> None:
    for line in path.read_text().splitlines():
        if line[:1].isalpha():
            [float(word) for word in line.replace("pwl(", " ").rstrip(")").split()[3:]]


def best_of_three(function: Callable[[Path], object], path: Path) -> float:
    def once() -> float:
        began = time.perf_counter()
        function(path)
        return time.perf_counter() - began

    return min(once() for _ in range(3))


def main() -> None:
    targets, rows = Targets(), []
    with tempfile.TemporaryDirectory() as folder:
        for name, (nodes, steps, pulses) in DECKS.items():
            path = make_grid(Path(folder) / "dense.sp", kind="dense", nodes=nodes, steps=steps, pulses=pulses)
            seconds, plain = best_of_three(read, path), best_of_three(plain_loop, path)
            rows.append({"Deck": name, "Seconds": f"{seconds:.2f}", "Against the plain loop": f"{seconds / plain:.2f}"})
            targets.check(f"{name}, against the plain loop", seconds / plain, 1)
    print(table(rows))
    targets.conclude()


if __name__ == "__main__":
    main()
