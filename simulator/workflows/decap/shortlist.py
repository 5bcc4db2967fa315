"""Which ports a model takes as its places, and which it watches."""

import numpy as np
import scipy.sparse as sp

from simulator.report.nets import largest
from simulator.workflows.decap.model import BLOCKS
from simulator.workflows.decap.part import NetworkPart, Trial, widened

_NEW_PLACES, _MOST_PLACES = 32, 120  # a model's eigenproblem grows with the cube, and takes 0.1 s at the most
_MOST_WATCHED = 800  # lifting them from the modes then costs about as much as the eigenproblem
_NEARLY = 0.02  # of the limit: a node this close to the aim may need a capacitor of its own next
_FAR = 0.1  # and one this far within it is in no danger


class Shortlister:
    def __init__(self, part: NetworkPart) -> None:
        # A model's cost grows with its order squared times the ports, and its memory with order times steps.
        affordable = min(np.sqrt(4e8 / part.network.size), 2e7 / (BLOCKS * len(part.schedule)))
        self._part, self.most_places = part, int(np.clip(affordable, 8, _MOST_PLACES))
        self._highest_excess = np.full(part.size, -np.inf)

    def places(self, trial: Trial, aim: float, prices: sp.csr_array | None) -> np.ndarray:
        """Those in use, and the most promising others. By `prices`, a place whose gain is above 1 saves capacitance."""
        part = self._part
        usable = self._kept(trial) & part.allowed
        if usable.sum() <= min(_NEW_PLACES, self.most_places):
            return np.flatnonzero(usable)
        over = np.maximum(trial.excess - min(aim, trial.worst - 1e-3), 0)
        weights = trial.at_peaks(over) if prices is None else prices
        gains, pressure = part.gains(trial, weights), abs(weights).sum(axis=0)
        used, free = usable & (trial.farads > 0), usable & (trial.farads == 0)
        promising = free & (gains > (0 if prices is None else 1.01))
        rankings = [
            self._local_maxima(trial.excess, free & (trial.excess > aim - _NEARLY)),
            self._local_maxima(gains, promising),
            largest(pressure, where=free & (pressure > 0)),
            largest(gains, where=promising),
        ]
        count = min(_NEW_PLACES + used.sum() // 4, self.most_places // 2)
        new = _in_turn(*rankings)[:count]
        if not len(new) and not used.any():  # no first-order effect anywhere, so take the places coupled most tightly
            ports = widened(part.ports, len(trial.factors.order))
            new = largest(abs(ports @ trial.factors[part.shift].solve(ports.T @ over)), count, free)
        misfit = trial.farads * (1 if prices is None else abs(gains - 1))
        return np.union1d(new, largest(misfit, self.most_places - len(new), used))

    def watched(self, trial: Trial, places: np.ndarray) -> np.ndarray:
        """The places, the worst ports, and those that stand out from their neighbours: now, and in any run yet."""
        kept = self._kept(trial) & np.isfinite(trial.excess)
        self._highest_excess = np.maximum(self._highest_excess, trial.excess)
        rankings = [
            ranking
            for excess in (trial.excess, self._highest_excess)
            for ranking in (largest(excess, where=kept), self._local_maxima(excess, kept & (excess > -_FAR)))
        ]
        return np.union1d(places, _in_turn(*rankings)[: min(_MOST_WATCHED, self._part.room // 4)])

    def _kept(self, trial: Trial) -> np.ndarray:
        return np.bincount(trial.kept, minlength=self._part.size) > 0

    def _local_maxima(self, values: np.ndarray, among: np.ndarray) -> np.ndarray:
        """Those of the marked ports that no marked neighbour beats, highest first."""
        pattern, values = self._part.neighbours, np.where(among, values, -np.inf)
        around = np.maximum.reduceat(values[pattern.indices], pattern.indptr[:-1])
        return largest(values, where=among & (values >= around))


def _in_turn(*rankings: np.ndarray) -> np.ndarray:
    """The first of each ranking, then the second of each, and so on, with none twice."""
    turns = np.concatenate([np.arange(len(ranking)) for ranking in rankings])
    merged = np.concatenate(rankings)[np.argsort(turns, kind="stable")]
    return merged[np.sort(np.unique(merged, return_index=True)[1])]
