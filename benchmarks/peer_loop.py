"""The baseline's loop on one of several solvers. Prints its phases as JSON, and saves its waveforms and extremes.

python benchmarks/peer_loop.py cholmod|supernodal|splu|pardiso DECK OUT.npz [STEPS_PER_PRINTED_STEP]
"""

import json
import sys
import time

import baseline
import numpy as np
import scipy.sparse as sp


def supernodal(A):
    from sksparse.cholmod import cholesky

    return cholesky(sp.csc_matrix(A), mode="supernodal")


def splu(A):
    from scipy.sparse.linalg import splu

    return splu(sp.csc_array(A)).solve


def pardiso(A):
    """MKL's Cholesky on its threads, with no refinement, and without the wrapper's check of A at each solve."""
    from pypardiso import PyPardisoSolver

    solver, upper = PyPardisoSolver(mtype=2), sp.csr_matrix(sp.triu(A)).sorted_indices()
    solver.set_iparm(1, 1)  # our settings, and zero for the others
    solver.set_iparm(2, 3)  # nested dissection on threads
    solver.factorize(upper)
    solver.set_phase(33)
    return lambda b: solver._call_pardiso(upper, b)


def main(solver: str, deck: str, out: str, substeps: str = "1") -> None:
    if factor := {"supernodal": supernodal, "splu": splu, "pardiso": pardiso}.get(solver):
        baseline.factor = lambda A, free: factor(A[free][:, free])
    began = time.perf_counter()
    grid = baseline.load(deck)
    grid.tran = grid.tran[0] / int(substeps), grid.tran[1]
    read = time.perf_counter()
    times, waves, _, low, high = baseline.transient(grid)
    print(json.dumps({"seconds": {"read": read - began, "simulate": time.perf_counter() - read}}))
    np.savez(out, times=times, waves=waves, probes=grid.probes, low=low[1:], high=high[1:])


if __name__ == "__main__":
    main(*sys.argv[1:])
