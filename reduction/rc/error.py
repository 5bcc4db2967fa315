"""How far one RC network is from another at its ports.

The error of port j is the largest of these, over the frequencies up to fmax:

    currents    ||Y'[:, j] - Y[:, j]|| / ||Y[:, j]||
    voltages    ||Z'[:, j] - Z[:, j]|| / ||Z[:, j]||
    damping     ||Z'[:, j] - Z[:, j]|| / ||Re Z[:, j]||,  in a net that may resonate.

Y alone is blind to whatever lies beside a milliohm between two ports. And where an inductor cancels the imaginary part
of Z, the real part alone sets the voltage, however small a share of Z it is.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from reduction.linalg.threads import map_threads
from reduction.rc.admittance import PortAdmittance, PortImpedance, ratio, terminations
from reduction.rc.elements import RCNetwork, marked, same_label, symmetric_factor

_WORK = 3e7  # nodes x probes x frequencies that one measurement may take: a few seconds
_FEWEST_PROBES, _MOST_RANDOM_PROBES = 6, 64
_FREQUENCY_RATIO = 1.4  # between checks: an RC network's error has no peak narrower than an octave
_HIGHEST_QUALITY = 1e4  # |Z| / Re Z past which damping is not resolved; real coils stay below a few hundred


class ColumnError:
    """The error of each port against the original's rows of Y or Z, which are its columns too, by symmetry."""

    def __init__(self, wanted: np.ndarray, round_off: np.ndarray) -> None:
        self.wanted, self.scale, self.round_off = wanted, np.linalg.norm(wanted, axis=1), round_off

    def of(self, found: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        miss = np.linalg.norm(found - self.wanted[rows], axis=1)
        return ratio(np.maximum(miss - self.round_off[rows], 0), self.scale[rows])


def _voltage_error(voltages: np.ndarray, is_resonant: np.ndarray, stray: np.ndarray) -> ColumnError:
    """The error in the voltages and the damping. The columns answer real currents, so their real part is that of Z."""
    error = ColumnError(voltages, stray * np.linalg.norm(voltages, axis=1) ** 2)
    damping = np.maximum(np.linalg.norm(voltages.real, axis=1), error.scale / _HIGHEST_QUALITY)
    error.scale = np.where(is_resonant, damping, error.scale)
    return error


def _frequencies(network: RCNetwork, fmax: float, most: int) -> np.ndarray:
    """From fmax down to below the slowest pole, under which the error can only fall."""
    span = min(2 * np.pi * fmax * _slowest_time_constant(network) / 0.3, 1e9)  # down to omega tau = 0.3
    if span <= 1:
        return np.array([fmax])
    count = math.ceil(math.log(span) / math.log(_FREQUENCY_RATIO)) + 1
    # Where points are few they crowd toward fmax, since the error most often peaks there.
    return fmax / span ** (np.linspace(0, 1, min(count, most)) ** (1 if count <= most else 1.5))


def _slowest_time_constant(network: RCNetwork) -> float:
    """The largest Elmore delay with the ports grounded."""
    inner = np.flatnonzero(network.is_used & ~marked(network.size, network.anchors()))
    if not len(inner):
        return 0.0
    capacitance = network.capacitors.at_nodes(network.size, np.abs(network.capacitors.value))
    factor = symmetric_factor(network.resistors.laplacian(network.size)[inner][:, inner])
    return float(factor.solve(capacitance[inner]).max())


class ErrorMeter:
    """Measures the error of each port in networks that stand for `original`.

    The ports are driven by the rows of a probe matrix P, and ||(Y' - Y)[j] P|| stands for the norm of row j. That
    is exact where a group's rows of P are orthonormal. A group with more ports than the work allows has
    orthonormal rows within each net and random phases between nets, which gives an unbiased estimate.
    Damping counts in the nets of the `resonant` nodes.
    """

    def __init__(self, original: RCNetwork, fmax: float, resonant: np.ndarray) -> None:
        self.ports, self._owner = original.ports, original.owner
        group, owner = original.group[self.ports], self._owner[self.ports]
        ports_in_group, ports_in_net = np.bincount(group)[group], np.bincount(owner)[owner]
        widest = int(ports_in_group.max(initial=1))
        room = _WORK / (original.is_used.sum() + 2 * len(self.ports) + 1)
        self._frequencies = _frequencies(original, fmax, int(np.clip(room / min(widest, 100), 2, 40)))
        room /= len(self._frequencies)
        width = widest if widest <= room else min(widest, int(np.clip(room / 10, _FEWEST_PROBES, _MOST_RANDOM_PROBES)))
        self.is_estimate = ports_in_group > width
        # An estimate must pass by three of its standard deviations.
        self.margin = np.where(self.is_estimate, 1 / (1 + 1.5 / math.sqrt(width)), 1.0)
        self._drives = _probes(np.where(self.is_estimate, -original.net[self.ports], group), width, real=False)
        self._injections = _probes(owner, min(width, ports_in_net.max(initial=1)), real=True)
        stray, leaks = terminations(original, self.ports)
        is_resonant = same_label(self._owner, resonant)[self.ports]
        admittance = PortAdmittance(original)
        currents = map_threads(partial(admittance.currents, voltages=self._drives), self._frequencies)
        self._currents = [ColumnError(each, admittance.round_off) for each in currents]
        self._voltages = []
        for leak in leaks if len(self.ports) else ():
            impedance = PortImpedance(original, self._owner, leak)
            voltages = map_threads(partial(impedance.voltages, currents=self._injections), self._frequencies)
            self._voltages.append((leak, [_voltage_error(each, is_resonant, stray) for each in voltages]))

    def errors(self, network: RCNetwork) -> np.ndarray:
        """The error at each port of `network`, which holds some or all of the original's groups, whole.

        Each node that it adds must belong to one net, which is not so in a model that several nets share.
        """
        rows, worst = np.searchsorted(self.ports, network.ports), self.current_errors(network)
        for leak, errors in self._voltages:
            impedance = PortImpedance(network, network.extend(self._owner), leak[rows])
            for frequency, error in zip(self._frequencies, errors, strict=True):
                worst = np.maximum(worst, error.of(impedance.voltages(frequency, self._injections[rows]), rows))
        return np.nan_to_num(worst, nan=np.inf)

    def current_errors(self, network: RCNetwork) -> np.ndarray:
        """The errors in Y alone."""
        rows = np.searchsorted(self.ports, network.ports)
        admittance, drives, worst = PortAdmittance(network), self._drives[rows], np.zeros(len(rows))
        for frequency, error in zip(self._frequencies, self._currents, strict=True):
            worst = np.maximum(worst, error.of(admittance.currents(frequency, drives), rows))
        return np.nan_to_num(worst, nan=np.inf)


class DenseErrorMeter:
    """The same errors, for models that give their whole Y among `ports`: the network's own, and perhaps more."""

    def __init__(self, network: RCNetwork, ports: np.ndarray, fmax: float, resonant: np.ndarray) -> None:
        owner = network.owner[ports]
        seen = replace(network, ports=ports) if len(ports) > len(network.ports) else network
        admittance, (stray, self._leaks) = PortAdmittance(seen), terminations(network, ports)
        self._same_net = owner[:, None] == owner
        self.frequencies = _frequencies(seen, fmax, int(np.clip(_WORK / (network.size * len(ports)), 4, 40)))
        admittances = [admittance.currents(frequency, np.eye(len(ports))) for frequency in self.frequencies]
        self.currents = [ColumnError(Y, admittance.round_off) for Y in admittances]
        is_resonant = same_label(network.owner, resonant)[ports]
        self.voltages = [[_voltage_error(Z, is_resonant, stray) for Z in self._impedances(Y)] for Y in admittances]

    def errors(self, admittance: Callable[[float], np.ndarray], give_up: float = np.inf) -> np.ndarray:
        """The error at each port, from the model's Y by frequency. Stops early once one is past `give_up`."""
        worst = np.zeros(len(self._same_net))
        for frequency, currents, voltages in zip(self.frequencies, self.currents, self.voltages, strict=True):
            model = admittance(frequency)
            worst = np.maximum(worst, currents.of(model))
            if worst.max() <= give_up:
                worst = np.max([worst, *map(ColumnError.of, voltages, self._impedances(model))], axis=0)
            if not worst.max() <= give_up:
                break
        return np.nan_to_num(worst, nan=np.inf)

    def _impedances(self, Y: np.ndarray) -> list[np.ndarray]:
        return [np.linalg.inv(Y * self._same_net + np.diag(leak)) for leak in self._leaks]


def _probes(unit: np.ndarray, width: int, *, real: bool) -> np.ndarray:
    """Rows of the Fourier or else the Hartley matrix, with random phases that each `width` ports of one unit share."""
    order = np.argsort(unit, kind="stable")
    rank = np.arange(len(unit)) - np.searchsorted(unit[order], unit[order])
    bundle = np.cumsum(rank % width == 0) - 1
    turns = np.random.default_rng(0).random((bundle.max(initial=0) + 1, width))[bundle]
    turns = (np.floor(2 * turns) / 2 if real else turns) + np.outer(rank % width, np.arange(width)) / width
    probes = np.empty((len(unit), width), complex)
    probes[order] = np.exp(2j * np.pi * turns) / math.sqrt(width)
    return probes.real + probes.imag if real else probes
