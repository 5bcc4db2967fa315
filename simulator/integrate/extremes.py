"""The lowest and the highest value of many waveforms."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from simulator.integrate.schedule import Schedule


@dataclass(frozen=True, eq=False)
class Extremes:
    """Each waveform's lowest and highest change from the start, and when."""

    low: np.ndarray
    high: np.ndarray
    low_time: np.ndarray
    high_time: np.ndarray

    @classmethod
    def start(cls, count: int, schedule: Schedule) -> Self:
        """Those of a run that has taken no step yet."""
        extremes = cls(*np.zeros((len(fields(cls)), count)))
        extremes.low_time[:] = extremes.high_time[:] = schedule.times[0]
        if not schedule.start_is_judged:
            extremes.low[:], extremes.high[:] = np.inf, -np.inf
        return extremes

    def merged(self, later: Self) -> Self:
        """Those of this run and a later one together. NaN wins, so that it cannot hide."""
        keeps_low, keeps_high = self.low <= later.low, self.high >= later.high
        keep = {name: (keeps_low if "low" in name else keeps_high) | np.isnan(self.low) for name in vars(self)}
        return type(self)(*(np.where(keep[name], mine, getattr(later, name)) for name, mine in vars(self).items()))

    def part(self, which: np.ndarray | slice) -> Self:
        """Those of these waveforms. A slice shares their arrays."""
        return type(self)(*(column[which] for column in vars(self).values()))

    def take(
        self, times: np.ndarray, values: np.ndarray, judged_from: float = 0.0, notes: np.ndarray | None = None
    ) -> None:
        """Count in more values, a row for each time. Pairs also keep the `notes` that go with their extremes."""
        first, columns = np.searchsorted(times, judged_from), np.arange(values.shape[1])
        for side, pick, sign in (("low", np.argmin, -1), ("high", np.argmax, 1)) if first < len(values) else ():
            row, best = first + pick(values[first:], axis=0), getattr(self, side)
            better = (sign * values[row, columns] > sign * best) | np.isnan(values[row, columns])
            best[better], getattr(self, f"{side}_time")[better] = values[row, columns][better], times[row[better]]
            if notes is not None:
                getattr(self, f"a_at_{side}")[better] = notes[row, columns][better]


@dataclass(frozen=True, eq=False)
class PairExtremes(Extremes):
    """Those of the voltages between nodes a and b, with the change in v(a) at each, and their integrals."""

    a_at_low: np.ndarray
    a_at_high: np.ndarray
    area: np.ndarray  # of the change, over the time that is judged
    square_area: np.ndarray

    def merged(self, later: Self) -> Self:
        both = super().merged(later)
        return replace(both, area=self.area + later.area, square_area=self.square_area + later.square_area)

    def integrate(self, times: np.ndarray, values: np.ndarray, judged_from: float) -> None:
        """Count in the straight lines between these rows of values."""
        seconds, last, now = np.diff(times) * (times[:-1] >= judged_from), values[:-1], values[1:]
        self.area[:] += seconds @ (last + now) / 2
        self.square_area[:] += seconds @ (now * (now + last) + last * last) / 3


@dataclass(frozen=True, eq=False)
class Tally:
    """What the time loop has kept of every unknown by the end of a run."""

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
