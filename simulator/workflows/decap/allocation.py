"""A choice of capacitances, and how two of them compare."""

from dataclasses import dataclass

import numpy as np

PRECISION = 1e-4  # of the limit: how far past its aim an excess may be. A quarter of the margin that the search keeps


@dataclass(frozen=True, eq=False)
class Allocation:
    """The capacitance added at each site, and how far past its limit each voltage goes, as a share of that limit."""

    farads: np.ndarray
    excess: np.ndarray

    @property
    def worst(self) -> float:
        return float(np.nan_to_num(self.excess.max(), nan=np.inf))

    def meets(self, aim: float) -> bool:
        return self.worst <= aim + PRECISION

    def rank(self, aim: float) -> tuple[float, float]:
        """Lower is better: first by what is missed, and then by the total."""
        return -np.inf if self.meets(aim) else self.worst, float(self.farads.sum())
