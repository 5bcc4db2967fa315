"""The port admittance Y(s) of an RC network, and how far another network's is from it.

The error of port j is the largest ||Y'[:, j] - Y[:, j]|| / ||Y[:, j]|| over the frequencies up to fmax.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from reduction.errors import ReductionError
from reduction.rc.elements import RCNetwork, marked, same_label, symmetric_factor

_WORK = 3e7  # nodes x probes x frequencies that one measurement may take
_SLAB = 4e6  # nodes x probes solved at once
_FEWEST_PROBES, _MOST_RANDOM_PROBES = 6, 64
_FREQUENCY_RATIO = 1.4  # between checks: an RC network's error has no peak narrower than an octave
_VOLTAGE_TOLERANCE = 1e-4  # of the drive: a hundredth of the default tolerance
_MOST_ITERATIONS = 500


class Admittance:
    """Y(s) = A11 - A12 A22^-1 A21, with A = G + sC and the ports first, as an operator."""

    def __init__(self, network: RCNetwork) -> None:
        inner = np.flatnonzero(same_label(network.group, network.ports) & network.is_used & ~network.is_port)
        order = np.r_[network.ports, inner]
        self._ports = len(network.ports)
        self._G = network.resistors.laplacian(network.size)[order][:, order]
        self._C = network.capacitors.laplacian(network.size)[order][:, order]
        # Coupling between the nets of a tangled group stays out of the factor, and is iterated on.
        self._block = np.where(network.is_tangled[inner], network.net[inner], 0)
        self.round_off = 1e-14 * np.abs(self._G.diagonal()[: self._ports])  # siemens lost in cancellation, by port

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

    def _solver(self, matrix: sp.csr_array, drive: float) -> Callable[[np.ndarray], np.ndarray]:
        entries = matrix.tocoo()
        near = self._block[entries.row] == self._block[entries.col]
        own, coupling = (
            sp.csr_array((entries.data[k], (entries.row[k], entries.col[k])), matrix.shape) for k in (near, ~near)
        )
        try:
            factor = symmetric_factor(own)
        except RuntimeError:
            raise ReductionError("The network is singular: its negative elements cancel the others.") from None
        if near.all():
            return factor.solve
        return lambda rhs: _cocg(factor.solve, coupling, matrix, rhs, _VOLTAGE_TOLERANCE * drive)


def _cocg(
    solve: Callable[[np.ndarray], np.ndarray], coupling: sp.csr_array, matrix: sp.csr_array, rhs: np.ndarray, tol: float
) -> np.ndarray:
    """The COCG method (van der Vorst and Melissen, 1990), preconditioned by the uncoupled nets."""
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

    The ports are driven by the rows of a probe matrix Z, and ||(Y' - Y)[j] Z|| stands for the norm of row j. That
    is exact where a group's rows of Z are orthonormal. A group with more ports than the work allows has
    orthonormal rows within each net and random phases between nets, which gives an unbiased estimate.
    With `exact`, Z is the identity, and `currents` holds Y itself at each of the `frequencies`.
    """

    def __init__(self, original: RCNetwork, fmax: float, *, exact: bool = False) -> None:
        self.ports = original.ports
        group = original.group[self.ports]
        ports_in_group = np.bincount(group)[group]
        widest = int(ports_in_group.max(initial=1))
        room = _WORK / (original.is_used.sum() + 2 * len(self.ports) + 1)
        most = np.clip(room / widest, 4, 40) if exact else np.clip(room / min(widest, 100), 2, 40)
        self.frequencies = _frequencies(original, fmax, int(most))
        room /= len(self.frequencies)
        random = min(widest, int(np.clip(room / 10, _FEWEST_PROBES, _MOST_RANDOM_PROBES)))
        width = widest if exact or widest <= room else random
        self.is_estimate = ports_in_group > width
        # An estimate must pass by three of its standard deviations.
        self.margin = np.where(self.is_estimate, 1 / (1 + 1.5 / math.sqrt(width)), 1.0)
        unit = np.where(self.is_estimate, -original.net[self.ports], group)
        self._probes = np.eye(len(unit)) if exact else _probes(unit, width)
        admittance = Admittance(original)
        self.currents = [admittance.currents(frequency, self._probes) for frequency in self.frequencies]
        self.norms, self.round_off = [np.linalg.norm(each, axis=1) for each in self.currents], admittance.round_off

    def errors(self, network: RCNetwork) -> np.ndarray:
        """The error at each port of `network`, which holds some or all of the original's groups, whole."""
        rows = np.searchsorted(self.ports, network.ports)
        admittance, probes, worst = Admittance(network), self._probes[rows], np.zeros(len(rows))
        for frequency, currents, norms in zip(self.frequencies, self.currents, self.norms, strict=True):
            difference = admittance.currents(frequency, probes) - currents[rows]
            worst = np.maximum(worst, column_errors(difference, norms[rows], self.round_off[rows]))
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
