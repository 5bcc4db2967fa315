"""`gridmor why` against `gridmor sim` on one deck: their times, and how well the causes add up.

python -m benchmarks.why DECK [--node NAME]      exits 1 if it takes over 4 times as long, or they miss by over 1%
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def seconds_for(*words: object) -> float:
    began = time.perf_counter()
    done = subprocess.run([sys.executable, "-m", "simulator", *map(str, words)], capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - began


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("deck", type=Path)
    parser.add_argument("--node", help="default: the worst")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        common, node = [options.deck, "--no-report", "--out", folder], ["--node", options.node] * bool(options.node)
        rounds = [(seconds_for("sim", *common), seconds_for("why", *common, *node)) for _ in range(options.rounds)]
        found = json.loads(Path(folder, "summary.json").read_text())["why"]
    sim, why = map(statistics.median, zip(*rounds, strict=True))
    missed = abs((found["by_cause"]["own"] + found["by_cause"]["neighbours"]) / found["drop"] - 1)
    print(f"{found['name']}: {found['drop'] * 1e3:.3f} mV; the loads' parts miss that by {missed:.1e} of it")
    print(f"sim {sim:.2f} s, why {why:.2f} s: {why / sim:.2f} times as long")
    return int(why > 4 * sim or missed > 0.01)


if __name__ == "__main__":
    sys.exit(main())
