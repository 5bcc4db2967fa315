"""What the time loop has kept of every unknown by the end of a run."""

from dataclasses import dataclass

import numpy as np

from simulator.integrate.extremes import Extremes, PairExtremes


@dataclass(frozen=True, eq=False)
class Tally:
    extremes: Extremes
    pairs: PairExtremes
    at_least: np.ndarray  # the lowest that each unknown may have been, with its estimated error
    at_most: np.ndarray
    waveform_errors: np.ndarray  # the largest estimated error of each at any step

    @property
    def errors(self) -> np.ndarray:
        """How far each unknown's extremes may be off."""
        return np.maximum(self.extremes.low - self.at_least, self.at_most - self.extremes.high)

    def merged(self, later: "Tally") -> "Tally":
        return Tally(
            self.extremes.merged(later.extremes),
            self.pairs.merged(later.pairs),
            np.minimum(self.at_least, later.at_least),
            np.maximum(self.at_most, later.at_most),
            np.maximum(self.waveform_errors, later.waveform_errors),
        )
