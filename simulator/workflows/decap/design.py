"""A choice of capacitances, and how two of them compare."""

from dataclasses import dataclass

import numpy as np

PRECISION = 1e-4  # of the limit: how far past its aim an excess may be


def rank(worst: float, farads: np.ndarray, aim: float) -> tuple[float, float]:
    """Lower is better: first by what is missed, and then by the total."""
    return -np.inf if worst <= aim + PRECISION else worst, float(farads.sum())


@dataclass(frozen=True, eq=False)
class Design:
    """For each unknown: the capacitance added, and how far past its limit it then goes, as a share of that limit."""

    farads: np.ndarray
    excess: np.ndarray

    def __getitem__(self, unknowns: np.ndarray) -> "Design":
        return Design(self.farads[unknowns], self.excess[unknowns])

    @property
    def worst(self) -> float:
        return float(np.nan_to_num(self.excess.max(), nan=np.inf))

    def meets(self, aim: float) -> bool:
        return self.worst <= aim + PRECISION

    def rank(self, aim: float) -> tuple[float, float]:
        return rank(self.worst, self.farads, aim)
