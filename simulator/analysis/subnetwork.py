"""Some of a network's unknowns that no element joins to the rest, so that they can be run alone."""

import numpy as np
import scipy.sparse as sp

from reduction.linalg.supernodes import Layout, inverse, lay_out
from reduction.linalg.threads import thread_count
from simulator.analysis.problem import Problem

_THREADED_SIZE = 8000  # unknowns; below this a step is too short to share


class Subnetwork:
    """The rows and columns of these unknowns, and the order in which the whole network eliminates them."""

    def __init__(self, problem: Problem, unknowns: np.ndarray) -> None:
        equations, system = problem.equations, problem.equations.system
        self.unknowns, self.size, self.B = unknowns, len(unknowns), problem.stimulus.B[unknowns]
        self.G, self.C, self.Gamma, self.pattern = (
            sp.csr_array(matrix[unknowns][:, unknowns])
            for matrix in (system.G, system.C, system.Gamma, equations.pattern)
        )
        self.order = np.argsort(inverse(equations.order)[unknowns])


def layout_for(pattern: sp.csr_array, order: np.ndarray) -> Layout:
    """The layout of a Cholesky factor, with a part for each thread if it is large enough."""
    return lay_out(pattern, order, thread_count() if len(order) > _THREADED_SIZE else 1)
