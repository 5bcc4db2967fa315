"""The port admittance Y(s) of an RC network, and how far another network's is from it.

The error of port j is the largest ||Y'[:, j] - Y[:, j]|| / ||Y[:, j]|| over the frequencies up to fmax.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from reduction.errors import ReductionError
from reduction.rc.elements import RCNetwork, marked, symmetric_factor

_WORK = 3e7  # nodes x probes x frequencies that one measurement may take
_SLAB = 4e6  # nodes x probes solved at once
_FEWEST_PROBES, _MOST_RANDOM_PROBES = 6, 64
_FREQUENCY_RATIO = 1.4
_VOLTAGE_TOLERANCE = 1e-4  # of the drive
_MOST_ITERATIONS = 500


class Admittance:
    """Y(s) = A11 - A12 A22^-1 A21, with A = G + sC and the ports first, as an operator."""

    def __init__(self, network: RCNetwork) -> None:
        seen = marked(network.group.max() + 1, network.group[network.ports])[network.group]
        inner = np.flatnonzero(seen & network.is_used & ~network.is_port)
        order = np.r_[network.ports, inner]
        self._ports = len(network.ports)
        self._G = network.resistors.laplacian(network.size)[order][:, order]
        self._C = network.capacitors.laplacian(network.size)[order][:, order]
        # Coupling between the nets of a tangled group stays out of the factor, and is iterated on.
        self._block = np.where(network.is_tangled[inner], network.net[inner], 0)

    def currents(self, frequency: float, voltages: np.ndarray) -> np.ndarray:
        """Y(2 pi j f) times the columns of port voltages."""
        p, matrix = self._ports, self._G + 2j * np.pi * frequency * self._C
        currents = matrix[:p, :p] @ voltages
        if len(self._block):
            solve, inward = self._solver(matrix[p:, p:], float(np.abs(voltages).max())), matrix[p:, :p]
            width = max(int(_SLAB / len(self._block)), 1)
            for k in range(0, voltages.shape[1], width):
                currents[:, k : k + width] -= inward.T @ solve(inward @ voltages[:, k : k + width])
        return currents

    def round_off(self) -> np.ndarray:
        """The current at each port that is lost in cancellation, for each volt."""
        return 1e-14 * np.abs(self._G.diagonal()[: self._ports])

    def _solver(self, matrix: sp.csr_array, drive: float) -> Callable[[np.ndarray], np.ndarray]:
        entries = matrix.tocoo()
        near = self._block[entries.row] == self._block[entries.col]
        try:
            factor = symmetric_factor(_part(entries, near))
        except RuntimeError:
            raise ReductionError("The network is singular: its negative elements cancel the others.") from None
        if near.all():
            return factor.solve
        coupling = _part(entries, ~near)
        return lambda rhs: _iterate(factor.solve, coupling, matrix, rhs, _VOLTAGE_TOLERANCE * drive)


def _part(entries: sp.coo_array, which: np.ndarray) -> sp.csr_array:
    return sp.csr_array((entries.data[which], (entries.row[which], entries.col[which])), entries.shape)


def _iterate(
    solve: Callable[[np.ndarray], np.ndarray], coupling: sp.csr_array, matrix: sp.csr_array, rhs: np.ndarray, tol: float
) -> np.ndarray:
    """Conjugate orthogonal gradients (van der Vorst and Melissen, 1990), preconditioned by the uncoupled nets."""
    x = np.ascontiguousarray(solve(rhs))
    residual = -(coupling @ x)
    direction, previous = np.zeros_like(x), np.ones(x.shape[1])
    for _ in range(_MOST_ITERATIONS):
        step = np.ascontiguousarray(solve(residual))
        if np.abs(step.view(float)).max() <= tol:
            return x + step
        product = np.einsum("ij,ij->j", residual, step)
        direction *= _ratio(product, previous)
        direction += step
        image = matrix @ direction
        length = _ratio(product, np.einsum("ij,ij->j", direction, image))
        x += length * direction
        residual -= length * image
        previous = product
    raise ReductionError("The admittance of the coupled nets did not converge. Lower fmax, or choose fewer nets.")


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom != 0)


def column_errors(difference: np.ndarray, norms: np.ndarray, round_off: np.ndarray | float = 0.0) -> np.ndarray:
    """The error of each port from rows of Y' - Y, which are its columns too, since Y is symmetric."""
    return _ratio(np.maximum(np.linalg.norm(difference, axis=-1) - round_off, 0), norms)


def check_frequencies(network: RCNetwork, fmax: float, most: int = 40) -> np.ndarray:
    """From fmax down to below the slowest pole, under which the error can only fall."""
    span = min(2 * np.pi * fmax * _slowest_time_constant(network) / 0.3, 1e9)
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


class Meter:
    """Measures the error of each port in networks that stand for `original`.

    The ports are driven by the rows of a probe matrix Z, and ||(Y' - Y)[j] Z|| stands for the norm of row j. That
    is exact where a group's rows of Z are orthonormal. A group with more ports than the work allows has
    orthonormal rows within each net and random phases between nets, which gives an unbiased estimate.
    """

    def __init__(self, original: RCNetwork, fmax: float) -> None:
        self.ports = original.ports
        group = original.group[self.ports]
        ports_in_group = np.bincount(group)[group]
        widest = int(ports_in_group.max(initial=1))
        room = _WORK / (original.is_used.sum() + 2 * len(self.ports) + 1)
        self.frequencies = check_frequencies(original, fmax, int(np.clip(room / min(widest, 100), 2, 40)))
        room /= len(self.frequencies)
        width = widest if widest <= room else min(widest, int(np.clip(room / 10, _FEWEST_PROBES, _MOST_RANDOM_PROBES)))
        self.is_estimate = ports_in_group > width
        # An estimate must pass by three of its standard deviations.
        self.margin = np.where(self.is_estimate, 1 / (1 + 1.5 / math.sqrt(width)), 1.0)
        self._probes = _probes(np.where(self.is_estimate, -original.net[self.ports], group), width)
        admittance = Admittance(original)
        self._currents = [admittance.currents(frequency, self._probes) for frequency in self.frequencies]
        self._round_off = admittance.round_off()

    def errors(self, network: RCNetwork) -> np.ndarray:
        """The error at each port of `network`, which holds some or all of the original's groups, whole."""
        rows = np.searchsorted(self.ports, network.ports)
        admittance, probes, worst = Admittance(network), self._probes[rows], np.zeros(len(rows))
        for frequency, currents in zip(self.frequencies, self._currents, strict=True):
            wanted = currents[rows]
            difference = admittance.currents(frequency, probes) - wanted
            worst = np.maximum(worst, column_errors(difference, np.linalg.norm(wanted, axis=1), self._round_off[rows]))
        return np.nan_to_num(worst, nan=np.inf)


def _probes(unit: np.ndarray, width: int) -> np.ndarray:
    """Rows of the Fourier matrix, turned by random phases that each `width` ports of one unit share."""
    order = np.argsort(unit, kind="stable")
    rank = np.arange(len(unit)) - np.searchsorted(unit[order], unit[order])
    bundle = np.cumsum(rank % width == 0) - 1
    turns = np.random.default_rng(0).random((bundle.max(initial=0) + 1, width))[bundle]
    turns += np.outer(rank % width, np.arange(width)) / width
    probes = np.empty((len(unit), width), complex)
    probes[order] = np.exp(2j * np.pi * turns) / math.sqrt(width)
    return probes
