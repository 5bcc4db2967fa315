"""The lowest and the highest value of many waveforms."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Extremes:
    """Each unknown's lowest and highest change from the start, and when."""

    low: np.ndarray
    high: np.ndarray
    low_time: np.ndarray
    high_time: np.ndarray

    def take(self, times: np.ndarray, values: np.ndarray) -> None:
        """Count in more values, a row for each time."""
        columns = np.arange(values.shape[1])
        for best, when, row, sign in (
            (self.low, self.low_time, values.argmin(axis=0), -1),
            (self.high, self.high_time, values.argmax(axis=0), 1),
        ):
            better = (sign * values[row, columns] > sign * best) | np.isnan(values[row, columns])
            best[better], when[better] = values[row, columns][better], times[row[better]]
