"""An RC network as lists of branches: the form that a netlist has, and that synthesis returns to."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

# Negative capacitors are made this much smaller than computed. If C = P - N is semidefinite, so is
# (1 - e) P - (1 + e)(1 - margin) N for any rounding e up to half the margin.
ROUNDING_MARGIN = 1e-12

_PASSIVITY_SLACK = 1e-11  # of a node's capacitors: ten times the margin, so that rounding never counts as gain
_MOST_NETS_FACTORED = 500  # coupling among more nets than this can fill a factor completely


@dataclass(frozen=True, eq=False)
class Branches:
    """Resistors or capacitors between the nodes a and b."""

    a: np.ndarray
    b: np.ndarray
    value: np.ndarray

    @classmethod
    def join(cls, *parts: "Branches") -> "Branches":
        none = np.zeros(0, np.int32)
        return cls(
            np.concatenate([none, *(part.a for part in parts)], dtype=np.int32),
            np.concatenate([none, *(part.b for part in parts)], dtype=np.int32),
            np.concatenate([none, *(part.value for part in parts)], dtype=float),
        )

    @classmethod
    def unstamp(cls, laplacian: np.ndarray | sp.sparray) -> "Branches":
        """The branch between i and j is minus the entry (i, j). Ground has a row, so the diagonal says nothing more."""
        upper = sp.triu(sp.coo_array(laplacian), 1, format="coo")
        return cls(upper.row, upper.col, -upper.data).take(upper.data != 0)

    def __len__(self) -> int:
        return len(self.value)

    def take(self, which: np.ndarray) -> "Branches":
        return Branches(self.a[which], self.b[which], self.value[which])

    def renumber(self, number: np.ndarray) -> "Branches":
        return Branches(number[self.a], number[self.b], self.value)

    def labels(self, label: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The labels of each branch's ends. An end at ground takes the label of the other."""
        return label[np.where(self.a == 0, self.b, self.a)], label[np.where(self.b == 0, self.a, self.b)]

    def merged(self, size: int) -> "Branches":
        """One branch for each pair of nodes, with a < b, and none that is zero or a loop."""
        pairs = sp.csr_array((self.value, (np.minimum(self.a, self.b), np.maximum(self.a, self.b))), (size, size))
        entries = pairs.tocoo()
        return Branches(entries.row, entries.col, entries.data).take((entries.data != 0) & (entries.row != entries.col))

    def with_margin(self) -> "Branches":
        return replace(self, value=np.where(self.value < 0, self.value * (1 - ROUNDING_MARGIN), self.value))

    def at_nodes(self, size: int, weight: np.ndarray | None = None) -> np.ndarray:
        """The sum of a weight, or the count, over the branches at each node."""
        return np.bincount(self.a, weight, size) + np.bincount(self.b, weight, size)

    def laplacian(self, size: int) -> sp.csr_array:
        """The nodal matrix, with ground's row and column."""
        nodes = np.arange(size, dtype=np.int32)
        entries = np.r_[-self.value, -self.value, self.at_nodes(size, self.value)]
        return sp.csr_array((entries, (np.r_[self.a, self.b, nodes], np.r_[self.b, self.a, nodes])), (size, size))

    def components(self, size: int) -> np.ndarray:
        """A label for each node, shared by nodes joined other than through ground. Ground alone has label 0."""
        inside = self.take((self.a > 0) & (self.b > 0))
        graph = sp.csr_array((np.ones(len(inside), bool), (inside.a, inside.b)), (size, size))
        return connected_components(graph, directed=False)[1]


@dataclass(frozen=True, eq=False)
class RCNetwork:
    """Node 0 is ground. A reduction keeps the node numbers, leaves some bare, and adds its own at the end."""

    size: int
    resistors: Branches  # in siemens
    capacitors: Branches
    ports: np.ndarray  # rising node numbers, without ground

    def __len__(self) -> int:
        return len(self.resistors) + len(self.capacitors)

    @property
    def branches(self) -> Branches:
        return Branches.join(self.resistors, self.capacitors)

    @cached_property
    def net(self) -> np.ndarray:
        """Labels of the nodes that resistors join."""
        return self.resistors.components(self.size)

    @cached_property
    def group(self) -> np.ndarray:
        """Labels of the nodes that resistors or capacitors join."""
        return self._coupling.components(self.net.max() + 1)[self.net]

    @cached_property
    def owner(self) -> np.ndarray:
        """Labels of the nets, where a net with no port counts as part of the one that it is coupled to most."""
        net, count = self.net, self.net.max() + 1
        owner, is_owned = np.arange(count), marked(count, net[self.ports])
        pairs = self._coupling.take(
            np.argsort(self._coupling.value)
        )  # of several assignments to one net, the last holds
        near, far = np.c_[pairs.a, pairs.b].ravel(), np.c_[pairs.b, pairs.a].ravel()
        while (reached := is_owned[near] & ~is_owned[far] & (far > 0)).any():
            owner[far[reached]], is_owned[far[reached]] = owner[near[reached]], True
        return owner[net]

    @cached_property
    def is_port(self) -> np.ndarray:
        return marked(self.size, self.ports)

    @cached_property
    def is_used(self) -> np.ndarray:
        """Ports, and the other nodes but ground that a branch touches."""
        return (self.is_port | (self.branches.at_nodes(self.size) > 0)) & (np.arange(self.size) > 0)

    @cached_property
    def is_tangled(self) -> np.ndarray:
        """Nodes whose group couples too many nets to be factored as one.

        A net with no port and one neighbour, such as a decap's resistor to ground, causes no fill and is not counted.
        """
        first, pairs = leaders(self.net), self._coupling
        counts = marked(len(first), self.net[self.ports]) | (pairs.take(pairs.a > 0).at_nodes(len(first)) > 1)
        return (np.bincount(self.group[first], counts) > _MOST_NETS_FACTORED)[self.group]

    @cached_property
    def _coupling(self) -> Branches:
        """The capacitance between each pair of nets, with net 0 for ground."""
        magnitudes = replace(self.capacitors, value=np.abs(self.capacitors.value))
        return magnitudes.renumber(self.net).merged(self.net.max() + 1)

    @cached_property
    def adjacency(self) -> list[sp.csr_array]:
        """The conductances and the capacitances, as symmetric matrices with no diagonal."""
        shape = (self.size, self.size)
        halves = (sp.csr_array((kind.value, (kind.a, kind.b)), shape) for kind in (self.resistors, self.capacitors))
        return [(half + half.T).tocsr() for half in halves]

    @cached_property
    def nodal(self) -> tuple[np.ndarray, sp.csr_array]:
        """The ports and then the other nodes of their groups, and G + jC in that order."""
        order = np.r_[self.ports, np.flatnonzero(same_label(self.group, self.ports) & self.is_used & ~self.is_port)]
        matrix = self.resistors.laplacian(self.size) + 1j * self.capacitors.laplacian(self.size)
        return order, matrix[order][:, order]

    def anchors(self) -> np.ndarray:
        """The ports, and one node of each net that has no other DC path. With these held, G is nonsingular."""
        grounded = self.resistors.take((self.resistors.a == 0) | (self.resistors.b == 0))
        floating = self.is_used & ~same_label(self.net, np.r_[self.ports, grounded.a, grounded.b])
        return np.union1d(self.ports, leaders(self.net)[self.net[floating]])

    def within(self, chosen: np.ndarray) -> "RCNetwork":
        """The branches that touch the chosen nodes, and the ports among them. `chosen` leaves out ground."""
        resistors, capacitors = (
            part.take(chosen[part.a] | chosen[part.b]) for part in (self.resistors, self.capacitors)
        )
        return RCNetwork(self.size, resistors, capacitors, self.ports[chosen[self.ports]])

    def alone(self, nodes: np.ndarray) -> "RCNetwork":
        """The network of these rising nodes, numbered from 1, with every other node grounded. The cost is its size."""
        kinds = []
        for adjacency in self.adjacency:
            rows = adjacency[nodes].tocoo()
            at = np.minimum(np.searchsorted(nodes, rows.col), len(nodes) - 1)
            both_ways = Branches(rows.row + 1, np.where(nodes[at] == rows.col, at + 1, 0), rows.data)
            kinds.append(both_ways.take(both_ways.b < both_ways.a).merged(len(nodes) + 1))
        return RCNetwork(len(nodes) + 1, kinds[0], kinds[1], np.flatnonzero(self.is_port[nodes]) + 1)

    def __add__(self, other: "RCNetwork") -> "RCNetwork":
        """Two parts of one network, put together."""
        resistors, capacitors = (self.resistors, other.resistors), (self.capacitors, other.capacitors)
        ports = np.flatnonzero(marked(max(self.size, other.size), np.r_[self.ports, other.ports]))
        return RCNetwork(max(self.size, other.size), Branches.join(*resistors), Branches.join(*capacitors), ports)

    def shares(self, label: np.ndarray, count: int) -> np.ndarray:
        """Elements under each label of the nodes. One that joins two labels counts half for each."""
        return np.bincount(np.concatenate(self.branches.labels(label)), minlength=count) / 2

    def extend(self, label: np.ndarray) -> np.ndarray:
        """Labels of the first nodes, extended to the added ones: each hangs on an older node by its one resistor."""
        extended = np.r_[label, np.zeros(self.size - len(label), label.dtype)]
        older, added = np.minimum(self.resistors.a, self.resistors.b), np.maximum(self.resistors.a, self.resistors.b)
        new = added >= len(label)
        extended[added[new]] = label[older[new]]
        return extended

    def active_nodes(self) -> np.ndarray:
        """Nodes of the groups whose capacitance matrix has a negative eigenvalue. Tangled groups are not tested."""
        caps = self.capacitors
        if not (caps.value < 0).any():
            return np.zeros(self.size, bool)
        weight = caps.at_nodes(self.size, np.abs(caps.value))
        suspect = same_label(self.group, np.maximum(caps.a, caps.b)[caps.value < 0]) & ~self.is_tangled
        nodes = np.flatnonzero(suspect & (weight > 0))
        if not len(nodes):
            return np.zeros(self.size, bool)
        scale = sp.diags_array(weight[nodes] ** -0.5)
        matrix = scale @ caps.laplacian(self.size)[nodes][:, nodes] @ scale
        factor = symmetric_factor(matrix + _PASSIVITY_SLACK * sp.eye_array(len(nodes)))
        # By Sylvester's law the pivots have the signs of the eigenvalues, group by group.
        failed = (factor.U.diagonal()[factor.perm_c] <= 0) | (factor.perm_r != factor.perm_c)
        return same_label(self.group, nodes[failed])


def marked(size: int, indices: np.ndarray) -> np.ndarray:
    """A mask that is true at the indices."""
    mask = np.zeros(size, bool)
    mask[indices] = True
    return mask


def same_label(label: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """A mask of the nodes that share a label, such as their net, with any of the given ones."""
    return marked(label.max() + 1, label[nodes])[label]


def leaders(label: np.ndarray, preferred: np.ndarray | None = None) -> np.ndarray:
    """For each label the first node that has it, or the first preferred one."""
    order = np.arange(len(label)) if preferred is None else np.argsort(~preferred, kind="stable")
    return order[np.unique(label[order], return_index=True)[1]]


def symmetric_factor(matrix: sp.sparray) -> SuperLU:
    """LU without pivoting, which is stable for G + sC with G and C semidefinite. Tuned for thin factors."""
    options = {"SymmetricMode": True, "Equil": False}
    return splu(sp.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, panel_size=2, options=options)
