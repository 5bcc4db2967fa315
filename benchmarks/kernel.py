"""One solve with a deck's transient factor, against the speed at which this machine reads memory.

python benchmarks/kernel.py DECK
"""

import statistics
import sys
import timeit

import numpy as np

from reduction.linalg.cholesky import cholesky
from reduction.linalg.kernels.triangular import solve_vector
from simulator import read
from simulator.equations.system import build_equations


def main(deck: str) -> None:
    circuit = read(deck)
    assert circuit.tran
    equations, sigma = build_equations(circuit), 2 / circuit.tran.step
    G, C, Gamma = equations.resistors.matrix, equations.capacitors.matrix, equations.inductors.matrix
    factor, x, stream = cholesky(G + sigma * C + Gamma / sigma), np.zeros(equations.size), np.ones(50_000_000)

    def solve() -> None:
        solve_vector(factor.packed, 0, len(factor.layout.panels), x)

    pairs = [(min(timeit.repeat(solve, number=1, repeat=5)), timeit.timeit(stream.max, number=1)) for _ in range(15)]
    solving, streaming = map(statistics.median, zip(*pairs, strict=True))
    moved = 2 * (factor.values.nbytes + factor.layout.rows.nbytes + factor.layout.panels.nbytes + x.nbytes)
    rate, bandwidth = moved / solving / 1e9, stream.nbytes / streaming / 1e9
    print(
        f"One solve on one thread, with {factor.nonzeros:,} entries in L: {1e3 * solving:.2f} ms. It reads "
        f"{rate:.1f} GB/s, {rate / bandwidth:.0%} of the {bandwidth:.1f} GB/s at which one thread reads a 400 MB array."
    )


if __name__ == "__main__":
    main(sys.argv[1])
