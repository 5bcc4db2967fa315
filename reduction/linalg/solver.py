"""What every factored matrix offers: `cholesky` and `lu` for sparse ones, and `ArrowFactor` for dense ones."""

from typing import Any, Protocol

import numpy as np


class Solver(Protocol):
    """A factored matrix A. Each solve takes a vector, or a block with a column for each right-hand side."""

    def solve(self, b: Any, *, overwrite: bool = False) -> np.ndarray:
        """A^-1 b. With `overwrite`, b may be destroyed."""


class SymmetricSolver(Solver, Protocol):
    """A = K K^T."""

    def solve_K(self, b: Any, *, overwrite: bool = False) -> np.ndarray:
        """K^-1 b."""

    def solve_Kt(self, y: Any, *, overwrite: bool = False) -> np.ndarray:
        """K^-T y."""
