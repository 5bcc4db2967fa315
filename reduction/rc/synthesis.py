"""From a projection basis to plain resistors and capacitors.

The terminals are ground and the ports. With X the node voltages that unit terminal voltages give at DC, any basis
splits into X and directions that vanish at the terminals. Diagonalizing those gives the modal form

    Y(s) = G + s C - sum_k s^2 b_k b_k^T / (1 + s tau_k),

as in Kerns and Yang's PACT (IEEE Trans. CAD 16(7), 1997). G and C hold the first two moments whatever becomes of the
modes, so DC and every net's total capacitance are exact for each method and shift. Mode k is written as one node
that hangs on a port by a resistor: it follows that port at DC, and no path to ground is invented.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from reduction.model import ReducedModel
from reduction.network import Network
from reduction.rc.elements import Branches, RCNetwork, marked, symmetric_factor

_DEPENDENT = 1e-14  # squared length of what a direction adds to the others
_NOISE = 1e-12  # relative: what a few thousand roundings can leave


@dataclass(frozen=True, eq=False)
class ModalForm:
    """G, C and the rows of `coupling` follow `terminals`. Their columns sum to zero, since ground has a row."""

    terminals: np.ndarray
    G: np.ndarray
    C: np.ndarray
    coupling: np.ndarray  # b_k in column k
    time_constants: np.ndarray
    static: np.ndarray  # X, a row for each node
    shapes: np.ndarray  # the node voltages of every mode of the projection
    modes: np.ndarray  # the columns of `shapes` that this form kept
    reference: int  # the terminal that the capacitors return to: ground, or else the most loaded port

    def admittance(self, frequency: float) -> np.ndarray:
        """Y among the ports."""
        s, b = 2j * np.pi * frequency, self.coupling[1:]
        return self.G[1:, 1:] + s * self.C[1:, 1:] - (b * (s * s / (1 + s * self.time_constants))) @ b.T

    def keep(self, which: np.ndarray) -> "ModalForm":
        """Leave out the other modes. What remains of C is a principal block, so it stays semidefinite."""
        return replace(
            self, coupling=self.coupling[:, which], time_constants=self.time_constants[which], modes=self.modes[which]
        )

    def without_entries(self, dropped: np.ndarray) -> "ModalForm":
        """Move these couplings to the reference terminal. That can cost passivity."""
        coupling = np.where(dropped, 0.0, self.coupling)
        coupling[self.reference] = 0
        coupling[self.reference] = -coupling.sum(axis=0)
        return replace(self, coupling=coupling).keep(np.count_nonzero(coupling, axis=0) > 0)

    def is_passive(self) -> bool:
        """Whether the Schur complement of the modes in the capacitance matrix is semidefinite."""
        rest = np.flatnonzero(self.C.diagonal() > 0)
        rest = rest[rest != self.reference]
        scale = self.C.diagonal()[rest] ** -0.5
        b = self.coupling[rest] * scale[:, None] / np.sqrt(self.time_constants)
        remainder = self.C[np.ix_(rest, rest)] * np.outer(scale, scale) - b @ b.T
        return bool(np.linalg.eigvalsh(remainder).min(initial=0) >= -_NOISE)

    def network(self) -> RCNetwork:
        """The elements, on the nodes of the projected network and one added node for each mode."""
        C = np.block([[self.C, self.coupling], [self.coupling.T, np.diag(self.time_constants)]])
        T = self._states_from_nodes()
        nodes = np.r_[self.terminals, len(self.static) + np.arange(len(self.modes))]
        capacitors = Branches.unstamp(T.T @ (T.T @ C).T).with_margin().renumber(nodes)
        return RCNetwork(
            nodes.max(initial=len(self.static) - 1) + 1, self.resistors(nodes), capacitors, self.terminals[1:]
        )

    def resistors(self, nodes: np.ndarray) -> Branches:
        """`nodes` numbers the terminals, then the modes."""
        t, modes = len(self.terminals), np.arange(len(self.modes))
        hangers = Branches(np.full(len(modes), self._anchor()), t + modes, self._scales() ** 2)
        return Branches.join(Branches.unstamp(self.G), hangers).renumber(nodes)

    def transformation(self) -> np.ndarray:
        """The voltage of each projected node, from those of the terminals and the added nodes. Rows sum to 1."""
        return np.hstack([self.static, self.shapes[:, self.modes]]) @ self._states_from_nodes()

    def _anchor(self) -> int:
        return self.reference or 1

    def _scales(self) -> np.ndarray:
        """With these, a mode's node swings as far as the ports do, and its capacitance is of their order."""
        return np.linalg.norm(self.coupling, axis=0) / self.time_constants

    def _states_from_nodes(self) -> sp.csr_array:
        """Mode k is scale_k times the voltage across its resistor."""
        t, m, scales = len(self.terminals), len(self.modes), self._scales()
        rows = np.r_[np.arange(t + m), t + np.arange(m)]
        columns = np.r_[np.arange(t + m), np.full(m, self._anchor())]
        return sp.csr_array((np.r_[np.ones(t), scales, -scales], (rows, columns)), (t + m, t + m))


@dataclass(frozen=True, eq=False)
class Macromodel:
    """A full reduction, by q blocks, of some nodes of a network: a form of `network.alone(nodes)`."""

    nodes: np.ndarray
    form: ModalForm
    q: int
    errors: np.ndarray  # at the form's ports


class ModalProjection:
    """Brings the bases of one network's models to modal form. Each net needs a port or a resistor to ground."""

    def __init__(self, network: RCNetwork) -> None:
        self._G, self._C = network.resistors.laplacian(network.size), network.capacitors.laplacian(network.size)
        terminals = np.r_[0, network.ports]
        X = _static_voltages(network, self._G, terminals)
        G, C = np.minimum(self._G[terminals] @ X, 0), X.T @ (self._C @ X)
        G = (G + G.T) / 2
        np.fill_diagonal(G, 0)
        np.fill_diagonal(G, -G.sum(axis=1))  # the product's own diagonal is a difference of large numbers
        reference = 0 if self._G[0, 0] or self._C[0, 0] else 1 + int(C.diagonal()[1:].argmax())
        none = np.zeros(0)
        self.static_form = ModalForm(
            terminals, G, (C + C.T) / 2, np.zeros((len(terminals), 0)), none, X, X[:, :0], none.astype(int), reference
        )

    def terminated(self) -> Network:
        """The network for a method to reduce. A load on each port makes G definite and changes no inner direction."""
        ports, own = self.static_form.terminals[1:], self._G.diagonal()
        loads = np.zeros(len(own))
        loads[ports] = np.where(own[ports] > 0, own[ports], own.max() or 1.0)
        return Network((self._G + sp.diags_array(loads)).tocsr()[1:, 1:], self._C[1:, 1:], ports=ports - 1)

    def modal_form(self, model: ReducedModel) -> ModalForm:
        """The form of a model of the `terminated` network."""
        form, X, basis = self.static_form, self.static_form.static, model.lift(np.eye(model.order))
        V = np.vstack([np.zeros(basis.shape[1]), basis / np.maximum(np.linalg.norm(basis, axis=0), 1e-300)])
        V -= X @ V[form.terminals]
        lengths, directions = np.linalg.eigh(V.T @ V)
        new = lengths > _DEPENDENT * max(lengths.max(initial=0), 1)
        if not new.any():
            return form
        U = V @ (directions[:, new] / np.sqrt(lengths[new]))
        time_constants, mix = scipy.linalg.eigh(U.T @ (self._C @ U), U.T @ (self._G @ U))
        shapes = U @ mix
        coupling = X.T @ (self._C @ shapes)
        form = replace(
            form, coupling=coupling, time_constants=time_constants, shapes=shapes, modes=np.arange(new.sum())
        )
        form = form.keep(time_constants > _NOISE * max(time_constants.max(), 0))
        # No entry can pass this bound in a semidefinite matrix, so one far below it is round-off.
        bound = np.sqrt(np.outer(np.abs(form.C.diagonal()), form.time_constants))
        form = form.without_entries((np.abs(form.coupling) <= _NOISE * bound) | (bound == 0))
        # Where the modes hold all of a port's capacitance, passivity has no slack for the round-off of the quickest.
        for slack in (0.0, 1e-15, 1e-13, 1e-11, 1e-9):
            padded = replace(form, time_constants=form.time_constants + slack * time_constants.max())
            if padded.is_passive():
                return padded
        return form


def _static_voltages(network: RCNetwork, G: sp.csr_array, terminals: np.ndarray) -> np.ndarray:
    X = np.zeros((network.size, len(terminals)))
    X[terminals, np.arange(len(terminals))] = 1
    inner = np.flatnonzero(~marked(network.size, terminals))
    if len(inner):
        factor, resistors = symmetric_factor(G[inner][:, inner]), network.resistors
        unit = sp.eye_array(len(X), format="csr")
        incidence = unit[resistors.a] - unit[resistors.b]
        # Currents taken branch by branch keep their digits beside a micro-ohm, so later passes restore them.
        for _ in range(6):
            step = factor.solve((incidence.T @ (resistors.value[:, None] * (incidence @ X)))[inner])
            X[inner] -= step
            if np.abs(step).max() < 1e-8:
                break
        X /= X.sum(axis=1, keepdims=True)
    return X


def nodes_of(models: list[Macromodel]) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *(model.nodes for model in models)])


def replace_groups(network: RCNetwork, models: list[Macromodel]) -> RCNetwork:
    """Replace whole groups by their models."""
    gone = marked(network.size, np.r_[0, nodes_of(models)])
    rest, size = network.within(~gone), network.size
    resistors, capacitors = [rest.resistors], [rest.capacitors]
    for model in models:
        number, part = np.r_[0, model.nodes, size + np.arange(len(model.form.modes))], model.form.network()
        resistors.append(part.resistors.renumber(number))
        capacitors.append(part.capacitors.renumber(number))
        size += len(model.form.modes)
    return RCNetwork(size, Branches.join(*resistors), Branches.join(*capacitors), network.ports)


def replace_nets(network: RCNetwork, models: list[Macromodel]) -> RCNetwork:
    """Replace whole nets by their models, and C by W^T C W, which carries their coupling."""
    gone = marked(network.size, nodes_of(models))
    stay, size = np.flatnonzero(~gone), network.size
    resistors = [network.resistors.take(~gone[network.resistors.a] & ~gone[network.resistors.b])]
    entries = [(np.ones(len(stay)), stay, stay)]
    part_of = [-1 - np.arange(size)]  # of the added nodes; the older ones all differ
    for k, model in enumerate(models):
        nodes, form = model.nodes, model.form
        columns = np.r_[np.r_[0, nodes][form.terminals], size + np.arange(len(form.modes))]
        block = sp.coo_array(form.transformation()[1:])
        entries.append((block.data, nodes[block.row], columns[block.col]))
        resistors.append(form.resistors(columns))
        part_of.append(np.full(len(form.modes), k))
        size += len(form.modes)
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    W, part = sp.csr_array((values, (rows, columns)), (network.size, size)), np.concatenate(part_of)
    touched = gone[network.capacitors.a] | gone[network.capacitors.b]
    C = W.T @ (network.capacitors.take(touched).laplacian(network.size) @ W)
    carried, own = Branches.unstamp(C), np.abs(C.diagonal())
    # Between the modes of one net there is only round-off, and so there is wherever a symmetry cancels a sum.
    is_real = np.abs(carried.value) > _NOISE * np.minimum(own[carried.a], own[carried.b])
    carried = carried.take(is_real & (part[carried.a] != part[carried.b]))
    capacitors = Branches.join(network.capacitors.take(~touched), carried.with_margin()).merged(size)
    return RCNetwork(size, Branches.join(*resistors), capacitors, network.ports)
