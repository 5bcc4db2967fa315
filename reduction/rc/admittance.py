"""The admittance Y(s) and the impedance Z(s) at the ports of an RC network, as operators."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU

from reduction.errors import ReductionError
from reduction.rc.elements import RCNetwork, leaders, marked, same_label, symmetric_factor

_SLAB = 4e6  # nodes x probes solved at once
_VOLTAGE_TOLERANCE = 1e-4  # of the drive: a hundredth of the default tolerance
_MOST_ITERATIONS = 500
_SHORT = 1e6  # times a net's conductances: its resistance is lost beside any of theirs
_ROUND_OFF = 1e-14  # of a node's conductances: what is lost when they are summed and factored


class PortAdmittance:
    """Y(s) = A11 - A12 A22^-1 A21, with A = G + sC and the ports first, as an operator."""

    def __init__(self, network: RCNetwork) -> None:
        self._ports, (order, self._G, self._C) = len(network.ports), _ports_first(network)
        inner = order[self._ports :]
        # Coupling between the nets of a tangled group stays out of the factor, and is iterated on.
        self._block = np.where(network.is_tangled[inner], network.net[inner], 0)
        self.round_off = _ROUND_OFF * np.abs(self._G.diagonal()[: self._ports])  # siemens lost in cancellation, by port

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
        own, coupling = _split(matrix, self._block)
        factor = _factor(own)
        if not coupling.nnz:
            return factor.solve
        return lambda rhs: _cocg(factor.solve, coupling, matrix, rhs, _VOLTAGE_TOLERANCE * drive)


class PortImpedance:
    """Z(s) among the ports of each net, with those ports open and all other nets held at 0 V.

    With every port open, two rails would float together, and that would hide the decaps between them. `owner` labels
    the nets. `leak` is a conductance from each port to ground, without which Z may not exist.
    """

    def __init__(self, network: RCNetwork, owner: np.ndarray, leak: np.ndarray) -> None:
        order, G, C = _ports_first(network)
        self._G = G + sp.diags_array(np.r_[leak, np.zeros(len(order) - len(leak))])
        self._C = _split(C, owner[order])[0]

    def voltages(self, frequency: float, currents: np.ndarray) -> np.ndarray:
        """Z(2 pi j f) times the columns of port currents."""
        factor, voltages = _factor(self._G + 2j * np.pi * frequency * self._C), currents.astype(complex)
        size, p = self._G.shape[0], len(currents)
        width = max(int(_SLAB / size), 1)
        for k in range(0, currents.shape[1], width):
            voltages[:, k : k + width] = factor.solve(np.pad(voltages[:, k : k + width], ((0, size - p), (0, 0))))[:p]
        return voltages


def terminations(network: RCNetwork, ports: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """By port: the conductance to ground that round-off may add to its whole net, and each `leak` to measure Z with.

    A net with more capacitance inside it than to the outside may be two rails, joined by a leak or a load. It is
    measured once more with one port grounded, so that the others see the decaps.
    """
    size, owner, caps = network.size, network.owner, network.capacitors
    conductance = np.bincount(owner, network.resistors.at_nodes(size, network.resistors.value))[owner[ports]]
    round_off = _ROUND_OFF * conductance + 1e-30
    is_inside = owner[caps.a] == owner[caps.b]
    excess = np.bincount(owner, caps.at_nodes(size, np.where(is_inside, 0.5, -1) * caps.value))[owner[ports]]
    order = np.argsort(-caps.at_nodes(size, caps.value)[ports], kind="stable")
    is_grounded = marked(len(ports), order[leaders(owner[ports[order]])]) & (excess > 0)
    leak = round_off / np.bincount(owner[ports])[owner[ports]]
    return round_off, [leak, leak + _SHORT * conductance * is_grounded] if is_grounded.any() else [leak]


def _ports_first(network: RCNetwork) -> tuple[np.ndarray, sp.csr_array, sp.csr_array]:
    """The ports and then the other nodes of their groups, and G and C in that order."""
    inner = np.flatnonzero(same_label(network.group, network.ports) & network.is_used & ~network.is_port)
    order = np.r_[network.ports, inner]
    G, C = (kind.laplacian(network.size)[order][:, order] for kind in (network.resistors, network.capacitors))
    return order, G, C


def _split(matrix: sp.csr_array, block: np.ndarray) -> list[sp.csr_array]:
    """The entries within the diagonal blocks, and the others."""
    entries = matrix.tocoo()
    near = block[entries.row] == block[entries.col]
    return [sp.csr_array((entries.data[k], (entries.row[k], entries.col[k])), matrix.shape) for k in (near, ~near)]


def _factor(matrix: sp.csr_array) -> SuperLU:
    try:
        return symmetric_factor(matrix)
    except RuntimeError:
        raise ReductionError("The network is singular: its negative elements cancel the others.") from None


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
        direction *= ratio(product, previous)
        direction += step
        image = matrix @ direction
        length = ratio(product, np.einsum("ij,ij->j", direction, image))
        x += length * direction
        residual -= length * image
        previous = product
    raise ReductionError("The admittance of the coupled nets did not converge. Lower fmax, or choose fewer nets.")


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """The quotient, or 0 where the divisor is."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom != 0)
