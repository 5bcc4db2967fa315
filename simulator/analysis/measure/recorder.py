"""Turns the watched unknowns into probes' waveforms and elements' currents, window by window."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from reduction.memory import require_memory
from simulator.analysis.measure.readout import Readout, Readouts, TieCurrents
from simulator.circuit import Probe
from simulator.integrate.extremes import Extremes
from simulator.integrate.rule import Calculus
from simulator.integrate.schedule import Schedule
from simulator.integrate.stimulus import Window
from simulator.progress import announce
from simulator.timing import clock

_NONE = np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class Wanted:
    """What to record."""

    probes: Sequence[Probe] = ()
    spare_nodes: np.ndarray = field(default_factory=_NONE.copy)  # in case one of them turns out to be the worst
    supplies: bool = False
    resistors: bool = False
    moving_nodes: bool = True  # the extremes of nodes on a moving source, which are not those of an unknown


class Magnitudes:
    """The peak and the RMS of some currents."""

    def __init__(self, initial: np.ndarray) -> None:
        self.initial, self.peak = initial, abs(initial)
        self._last, self._area, self._duration = initial**2, np.zeros(len(initial)), 0.0

    def take(self, lengths: np.ndarray, values: np.ndarray) -> None:
        squares = values**2
        self.peak = np.maximum(self.peak, np.sqrt(squares.max(axis=0)))
        self._area += (lengths + np.append(lengths[1:], 0)) / 2 @ squares + lengths[0] / 2 * self._last
        self._last, self._duration = squares[-1], self._duration + lengths.sum()

    @property
    def rms(self) -> np.ndarray:
        return np.sqrt(self._area / self._duration) if self._duration else self.peak


@dataclass(frozen=True, eq=False)
class Record:
    waveforms: np.ndarray  # (rows, probes)
    spare_waveforms: np.ndarray  # (rows, spare nodes)
    supplies: Magnitudes
    resistors: Magnitudes
    moving_nodes: np.ndarray
    moving_extremes: Extremes
    seconds: float  # spent here, and so not on simulating


class Recorder:
    def __init__(self, readouts: Readouts, wanted: Wanted, rows: np.ndarray) -> None:
        equations = readouts.equations
        circuit, probes = equations.circuit, wanted.probes
        self._rows, self._probe_count = rows, len(probes)
        require_memory(
            24 * len(rows) * len(probes),
            f"Recording {len(probes):,} probes in {len(rows):,} rows",
            "Ask for fewer probes, or raise tstep in .tran.",
        )
        a, b = np.array([[probe.a, probe.b] for probe in probes], np.int64).reshape(-1, 2).T
        kinds = np.array([probe.kind for probe in probes], str)
        coil = kinds == "inductor"
        shorted = np.zeros(len(probes), bool)
        shorted[coil] = circuit.inductors.value[a[coil]] == 0
        (_, shorted_resistors), (_, shorted_inductors) = equations.ties.shorts
        a[shorted] = len(circuit.supplies) + len(shorted_resistors) + np.searchsorted(shorted_inductors, a[shorted])
        voltage, coil, tie = kinds == "voltage", coil & ~shorted, (kinds == "source") | shorted
        self._probe_order = np.argsort(np.concatenate([np.flatnonzero(kind) for kind in (voltage, coil, tie)]))

        supplies = equations.nets.supplies if wanted.supplies else _NONE
        self._ties, self._tie_probes = TieCurrents(equations, np.r_[a[tie], supplies]), int(tie.sum())
        self._moving = np.flatnonzero(np.diff(equations.moving_offsets.indptr)) if wanted.moving_nodes else _NONE
        parts = [
            readouts.voltages(a[voltage], b[voltage]),
            readouts.inductor_currents(a[coil]),
            readouts.arriving(self._ties.nodes),
            readouts.voltages(wanted.spare_nodes),
            readouts.voltages(self._moving),
            readouts.resistor_currents(np.arange(len(circuit.resistors)) if wanted.resistors else _NONE),
        ]
        self._ends = np.cumsum([len(part) for part in parts])
        self._readout = readout = Readout.stack(parts)
        # Only the currents need calculus, and they are together near the top.
        self._currents = slice(self._ends[0], self._ends[2])
        terms = sp.vstack([readout.direct, readout.by_rate[self._currents], readout.by_area[self._currents]], "csr")
        used = np.unique(terms.indices)
        self.watch, self._shapes = used[used < equations.size], used[used >= equations.size] - equations.size
        self._terms = terms[:, used]
        self.width = max(terms.shape[0], len(used))

    def at_start(self) -> Record:
        """A static run's record."""
        return self.record(Schedule(np.zeros(1), np.zeros(0), np.zeros(0)), [])

    def record(self, schedule: Schedule, windows: Iterable[tuple[Window, np.ndarray]]) -> Record:
        """Consume a run's windows, each with its values of the unknowns in `watch`."""
        readout, currents, seconds = self._readout, self._currents, 0.0
        count = currents.stop - currents.start
        rate = Calculus(schedule, count, integrate=False, initial=readout.initial_rate[currents])
        area = Calculus(schedule, count, integrate=True)
        last, supplied, moving_start, through = self._sort(readout.initial[None])
        printed = np.repeat(last, len(self._rows), axis=0)
        supplies, resistors = Magnitudes(supplied[0]), Magnitudes(through[0])
        moving = Extremes(*np.zeros((4, len(self._moving))))
        for window, watched in windows:
            began, steps = clock(), window.steps
            terms = (self._terms @ np.hstack([watched, window.change[:, self._shapes]]).T).T
            values = terms[:, : len(readout)] + (readout.initial - readout.initial_rate)
            by_rate, by_area = np.split(terms[:, len(readout) :], 2, axis=1)
            times = schedule.times[steps.start : steps.stop + 1]
            values[:, currents] += (
                rate(steps, by_rate) + area(steps, by_area) + times[1:, None] * readout.drift[currents]
            )
            shown, supplied, moved, through = self._sort(values)
            self._print(printed, times, np.vstack([last, shown]), steps.stop == len(schedule))
            supplies.take(schedule.lengths[steps], supplied)
            resistors.take(schedule.lengths[steps], through)
            moving.take(times[1:], moved - moving_start)
            last, seconds = shown[-1:], seconds + clock() - began
            announce("Stepping", steps.stop / len(schedule))
        probes, spare = printed[:, : self._probe_count], printed[:, self._probe_count :]
        return Record(probes[:, self._probe_order], spare, supplies, resistors, self._moving, moving, seconds)

    def _sort(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The columns to print, the supplies' currents, the moving nodes, and the resistors' currents."""
        voltages, coils, arriving, spare, moving, resistors = np.split(values, self._ends[:-1], axis=1)
        ties = self._ties(arriving.T).T
        shown = np.hstack([voltages, coils, ties[:, : self._tie_probes], spare])
        return shown, -ties[:, self._tie_probes :], moving, resistors

    def _print(self, printed: np.ndarray, times: np.ndarray, values: np.ndarray, final: bool) -> None:
        """Fill the rows that these steps pass. One between two fixed steps is interpolated."""
        first, end = np.searchsorted(self._rows, times[[0, -1]], side="right")
        rows = slice(first, len(self._rows) if final else end)
        position = np.interp(self._rows[rows], times, np.arange(len(times)))
        nearest = np.rint(position).astype(int)
        printed[rows] = values[nearest]
        between = np.flatnonzero(abs(self._rows[rows] - times[nearest]) > 1e-12 * times[nearest])
        before = np.minimum(position[between].astype(int), len(times) - 2)
        share = (position[between] - before)[:, None]
        printed[first + between] = (1 - share) * values[before] + share * values[before + 1]
