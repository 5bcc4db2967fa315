"""The extremes of voltages between two nodes, each found in the cheapest way that it allows."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from simulator.analysis.measure.readout import Readout, Readouts
from simulator.integrate.extremes import Extremes, PairExtremes


@dataclass(frozen=True, eq=False)
class Pairs:
    """v(a) - v(b) - reference @ w(t), for nodes a and b and the circuit's waveforms w."""

    a: np.ndarray
    b: np.ndarray
    reference: sp.csr_array | None = None


NO_PAIRS = Pairs(*np.zeros((2, 0), np.int64))


class SortedPairs:
    """A pair with a fixed end has the extremes of its other end. The time loop, if `in_loop`, follows those between
    two unknowns: `unknowns` lists them. The rest are the rows of `readout`: their voltages, and then their v(a)."""

    def __init__(self, readouts: Readouts, pairs: Pairs, in_loop: bool) -> None:
        equations, size = readouts.equations, readouts.equations.size
        self._a, self._b = equations.merge.unknown[pairs.a], equations.merge.unknown[pairs.b]
        moving = np.diff(equations.moving_offsets.indptr) > 0
        read = moving[pairs.a] | moving[pairs.b]
        if pairs.reference is not None:
            read |= np.diff(sp.csr_array(pairs.reference).indptr) > 0
        between = ~read & (self._a >= 0) & (self._b >= 0)
        self._looped, self._read = np.flatnonzero(between & in_loop), np.flatnonzero(read | between & (not in_loop))
        self._fixed = np.flatnonzero(~read & ~between)
        keys, self._row = np.unique(self._a[self._looped] * np.int64(size) + self._b[self._looped], return_inverse=True)
        self.unknowns = np.column_stack(np.divmod(keys, max(size, 1)))
        across = readouts.voltages(pairs.a[self._read], pairs.b[self._read])
        if pairs.reference is not None:
            reference = [sp.csr_array((len(self._read), size)), sp.csr_array(pairs.reference)[self._read]]
            across = replace(across, direct=across.direct - sp.hstack(reference, "csr"))
        self.readout = Readout.stack([across, readouts.voltages(pairs.a[self._read])])

    def extremes(self, unknowns: Extremes, looped: PairExtremes | None, read: PairExtremes) -> PairExtremes:
        """Every pair's, from those of the unknowns, of the time loop and of the readout."""
        table = np.zeros((6, len(self._a)))
        table[:, self._read] = list(vars(read).values())
        if looped is not None:
            table[:, self._looped] = np.array(list(vars(looped).values()))[:, self._row]
        plus, minus = self._fixed[self._a[self._fixed] >= 0], self._fixed[self._b[self._fixed] >= 0]
        low, high, low_time, high_time = unknowns.low, unknowns.high, unknowns.low_time, unknowns.high_time
        table[:, plus] = [values[self._a[plus]] for values in (low, high, low_time, high_time, low, high)]
        table[:4, minus] = [values[self._b[minus]] for values in (-high, -low, high_time, low_time)]
        return PairExtremes(*table)
