"""The factorization and the solves of a deck on one thread, against the peaks that this machine shows.

python benchmarks/kernel.py DECK|dense200|dense400|dense1265|ibmpg1t|ibmpg2t ...
"""

import sys
import tempfile
import timeit
from collections.abc import Callable
from pathlib import Path

import numpy as np
from harness import deck_named, table

from reduction.linalg.cholesky import factor_in_layout
from reduction.linalg.kernels.lanes import aligned_zeros, template
from reduction.linalg.kernels.triangular import ROW_COUNT, WIDTH, solve_block
from reduction.linalg.supernodes import lay_out
from reduction.linalg.threads import limit_threads
from simulator import read
from simulator.equations.system import build_equations

LANES, DENSE = 16, 1000


def best(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, number=1, repeat=7))


def arithmetic_peak(dtype: type) -> float:
    """Operations a second in BLAS's product of two dense matrices."""
    square = np.ones((DENSE, DENSE), dtype)
    return 2 * DENSE**3 / best(lambda: square @ square)


def measure(name: str, deck: Path, bandwidth: float) -> None:
    circuit = read(deck)
    assert circuit.tran
    equations, sigma = build_equations(circuit), 2 / circuit.tran.step
    system, layout = equations.system, lay_out(equations.pattern, equations.order)
    A = system.G + sigma * system.C + system.Gamma / sigma
    double, single = factor_in_layout(A, layout), factor_in_layout(A, layout, np.float32)
    rounded = (*single.packed[:-1], single.inverse_pivots.astype(np.float32))
    x, block, lanes = (
        np.zeros(equations.size),
        aligned_zeros((equations.size, LANES), np.float32),
        template(LANES, np.float32),
    )
    widths = layout.panels[:, WIDTH]
    flops = sum(np.square(layout.panels[widths > k, ROW_COUNT] + float(k)).sum() for k in range(widths.max()))
    pattern, solving = layout.rows.nbytes + layout.panels.nbytes, 4 * layout.nonzeros
    kernels = {  # the work, its precision, its operations, and the bytes that it must move
        "Factor": (lambda: factor_in_layout(A, layout), np.float64, flops, double.values.nbytes + pattern),
        "Solve one double": (
            lambda: solve_block(double.packed, x, template(1), True, True),
            *(np.float64, solving, 2 * (double.values.nbytes + pattern + 2 * x.nbytes)),
        ),
        f"Solve {LANES} singles": (
            lambda: solve_block(rounded, block, lanes, True, True),
            *(np.float32, LANES * solving, 2 * (single.values.nbytes + pattern + 2 * block.nbytes)),
        ),
    }
    rows = []
    for label, (work, dtype, operations, moved) in kernels.items():
        seconds, peak = best(work), arithmetic_peak(dtype)
        rows.append(
            {
                f"{name}, {layout.nonzeros:,} entries": label,
                "ms": f"{1e3 * seconds:.2f}",
                "Of the bandwidth": f"{moved / seconds / bandwidth:.0%} of {bandwidth / 1e9:.0f} GB/s",
                "Of the arithmetic peak": f"{operations / seconds / peak:.0%} of {peak / 1e9:.0f} GFLOP/s",
            }
        )
    print(table(rows))


def main(names: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder, limit_threads(1):
        stream = np.ones(50_000_000)  # far larger than any cache
        bandwidth = stream.nbytes / best(stream.max)
        for name in names or ["dense400", "ibmpg2t"]:
            if deck := Path(name) if Path(name).exists() else deck_named(name, Path(folder)):
                measure(name, deck, bandwidth)


if __name__ == "__main__":
    main(sys.argv[1:])
