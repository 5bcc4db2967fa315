"""The admittance Y(s) and the impedance Z(s) at the ports of an RC network, as operators."""

from collections.abc import Callable
from copy import copy
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU

from reduction.errors import ReductionError
from reduction.linalg.kernels.jit import vector_kernel
from reduction.rc.elements import RCNetwork, leaders, marked, symmetric_factor

_SLAB = 4e6  # nodes x probes solved at once
_VOLTAGE_TOLERANCE = 1e-4  # of the drive: a hundredth of the default tolerance
_MOST_ITERATIONS = 500
_THIN = 32  # entries of L and U for each node: a copy of so few is no larger than the vectors of an iteration
_SHORT = 1e6  # times a net's conductances: its resistance is lost beside any of theirs
_ROUND_OFF = 1e-14  # of a node's conductances: what is lost when they are summed and factored


class PortAdmittance:
    """Y(s) = A11 - A12 A22^-1 A21, with A = G + sC and the ports first, as an operator."""

    def __init__(self, network: RCNetwork) -> None:
        p, (order, matrix) = len(network.ports), network.nodal
        self._outer, self._inward, self._inner = matrix[:p, :p], matrix[p:, :p], matrix[p:, p:]
        # Coupling between the nets of a tangled group stays out of the factor, and is iterated on.
        block = np.where(network.is_tangled, network.net, 0)[order[p:]]
        self._coupling = _between(self._inner, block)
        self._own = self._inner - self._coupling
        self.round_off = _ROUND_OFF * np.abs(self._outer.diagonal().real)  # siemens lost in cancellation, by port

    def currents(self, frequency: float, voltages: np.ndarray) -> np.ndarray:
        """Y(2 pi j f) times the columns of port voltages."""
        currents = _at(frequency, self._outer) @ voltages
        if size := self._inner.shape[0]:
            solve, inward = self._solver(frequency, float(np.abs(voltages).max())), _at(frequency, self._inward)
            width = max(int(_SLAB / size), 1)
            for k in range(0, voltages.shape[1], width):
                currents[:, k : k + width] -= inward.T @ solve(inward @ voltages[:, k : k + width])
        return currents

    def _solver(self, frequency: float, drive: float) -> Callable[[np.ndarray], np.ndarray]:
        solve = _row_solver(_factor(frequency, self._own))
        if not self._coupling.nnz:
            return solve
        coupling, matrix = _at(frequency, self._coupling), _at(frequency, self._inner)
        return lambda rhs: _cocg(solve, coupling, matrix, rhs, _VOLTAGE_TOLERANCE * drive)


class PortImpedance:
    """Z(s) among the ports of each net, with those ports open and all other nets held at 0 V.

    With every port open, two rails would float together, and that would hide the decaps between them. `owner` labels
    the nets. `leak` is a conductance from each port to ground, without which Z may not exist.
    """

    def __init__(self, network: RCNetwork, owner: np.ndarray, leak: np.ndarray) -> None:
        order, matrix = network.nodal
        leaks = sp.diags_array(np.pad(leak, (0, len(order) - len(leak))))
        self._matrix = matrix - _between(matrix, owner[order]) + leaks

    def voltages(self, frequency: float, currents: np.ndarray) -> np.ndarray:
        """Z(2 pi j f) times the columns of port currents."""
        factor, voltages = _factor(frequency, self._matrix), currents.astype(complex)
        size, p = self._matrix.shape[0], len(currents)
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


def _at(frequency: float, matrix: sp.csr_array) -> sp.csr_array:
    """G + 2 pi j f C, from G + jC."""
    scaled = copy(matrix)  # shares the pattern, and spares the checks of a new matrix
    scaled.data = matrix.data.copy()
    scaled.data.imag *= 2 * np.pi * frequency
    return scaled


def _between(matrix: sp.csr_array, block: np.ndarray) -> sp.csr_array:
    """The entries outside the diagonal blocks."""
    between = matrix.copy()
    between.data[np.repeat(block, np.diff(matrix.indptr)) == block[matrix.indices]] = 0
    between.eliminate_zeros()
    return between


def _factor(frequency: float, matrix: sp.csr_array) -> SuperLU:
    try:
        return symmetric_factor(_at(frequency, matrix))
    except RuntimeError:
        raise ReductionError("The network is singular: its negative elements cancel the others.") from None


def _row_solver(factor: SuperLU) -> Callable[[np.ndarray], np.ndarray]:
    """Solves for columns stored by rows, and may overwrite them. SuperLU is slow on a thin factor's supernodes."""
    if factor.nnz > _THIN * factor.shape[0] or (factor.perm_r != factor.perm_c).any():
        return lambda rhs: np.ascontiguousarray(factor.solve(rhs))
    L, order = factor.L, np.argsort(factor.perm_c)
    return partial(_substitute, L.indptr, order[L.indices], L.data, 1 / factor.U.diagonal(), order)


@vector_kernel
def _substitute(
    starts: np.ndarray, rows: np.ndarray, values: np.ndarray, scales: np.ndarray, order: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Overwrite x with (L D L^T)^-1 x. Column j of L is that of node order[j], and `scales` is 1 / D."""
    width = x.shape[1]
    for j, node in enumerate(order):
        if x[node].any():  # the ports drive few nodes
            for k in range(starts[j], starts[j + 1]):
                row, value = rows[k], values[k]
                for c in range(width if row != node else 0):
                    x[row, c] -= value * x[node, c]
    for j in range(len(order) - 1, -1, -1):
        node = order[j]
        for c in range(width):
            x[node, c] *= scales[j]
        for k in range(starts[j], starts[j + 1]):
            row, value = rows[k], values[k]
            for c in range(width if row != node else 0):
                x[node, c] -= value * x[row, c]
    return x


def _cocg(
    solve: Callable[[np.ndarray], np.ndarray], coupling: sp.csr_array, matrix: sp.csr_array, rhs: np.ndarray, tol: float
) -> np.ndarray:
    """The COCG method (van der Vorst and Melissen, 1990), preconditioned by the uncoupled nets."""
    x = solve(rhs)
    residual = -(coupling @ x)
    direction, previous = np.zeros_like(x), np.ones(x.shape[1])
    for _ in range(_MOST_ITERATIONS):
        step = solve(residual.copy())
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
