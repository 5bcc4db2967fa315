"""The map V from a model's states to node voltages, kept as the steps that made it."""

from dataclasses import dataclass
from typing import Protocol, cast

import numpy as np

from reduction.linalg import tall

_LIFTED_VALUES = 16_000_000  # in one block: 128 MB


class Expansion(Protocol):
    """One step's share of V: the interior's values, from the boundary's and from the step's own states."""

    def lift(self, boundary: np.ndarray, states: np.ndarray) -> np.ndarray: ...

    def restrict(self, interior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transpose of lift."""


@dataclass(frozen=True, eq=False)
class Columns:
    """An explicit basis: the interior is (the blocks side by side) z - W (the boundary)."""

    blocks: tuple[np.ndarray, ...]
    W: np.ndarray

    def lift(self, boundary: np.ndarray, states: np.ndarray) -> np.ndarray:
        interior = np.zeros((len(self.W), states.shape[1]))
        return tall.add_product(interior, (self.W, *self.blocks), np.vstack([-boundary, states]))

    def restrict(self, interior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        both = tall.inner((self.W, *self.blocks), interior)
        return -both[: self.W.shape[1]], both[self.W.shape[1] :]


@dataclass(frozen=True, eq=False)
class Branch:
    """A step, and the steps below it. Its interior is their states, and then its own nodes."""

    boundary: np.ndarray
    nodes: np.ndarray
    states: int
    expansion: Expansion
    children: tuple["Branch", ...]

    def lift(self, states: np.ndarray, voltages: np.ndarray) -> None:
        """Fill in the voltages of every node below the boundary."""
        interior = self.expansion.lift(voltages[self.boundary], states)
        first = sum(child.states for child in self.children)
        voltages[self.nodes] = interior[first:]
        for child in reversed(self.children):
            child.lift(interior[first - child.states : first], voltages)
            first -= child.states

    def restrict(self, currents: np.ndarray) -> np.ndarray:
        """Move the currents below the boundary onto it, in place. Returns what this step's states receive."""
        below = [child.restrict(currents) for child in self.children]
        own = currents[self.nodes]
        boundary, states = self.expansion.restrict(np.vstack([*below, own]) if below else own)
        currents[self.boundary] += boundary
        return states


@dataclass(frozen=True, eq=False)
class Basis:
    """V. A state is either a node that was kept, or belongs to one branch."""

    shape: tuple[int, int]
    kept_nodes: np.ndarray
    kept_states: np.ndarray
    branches: tuple[tuple[Branch, np.ndarray], ...]  # each with the places of its states

    def lift(self, z: np.ndarray) -> np.ndarray:
        if whole := self._whole():
            return whole.lift(z[:0], z)
        voltages = np.zeros((self.shape[0], z.shape[1]))
        voltages[self.kept_nodes] = z[self.kept_states]
        for branch, states in self.branches:
            branch.lift(z[states], voltages)
        return voltages

    def restrict(self, F: np.ndarray) -> np.ndarray:
        if whole := self._whole():
            return whole.restrict(F)[1]
        currents, z = F.copy(), np.zeros((self.shape[1], F.shape[1]))
        for branch, states in self.branches:
            z[states] = branch.restrict(currents)
        z[self.kept_states] = currents[self.kept_nodes]
        return z

    def rows(self, nodes: np.ndarray) -> np.ndarray:
        """V[nodes], for distinct nodes. It is read off where V is explicit, and otherwise costs a solve a column."""
        rows, (size, order) = np.zeros((len(nodes), self.shape[1])), self.shape
        if any(branch.children or not isinstance(branch.expansion, Columns) for branch, _ in self.branches):
            for strip in tall.spans(0, order, max(8, _LIFTED_VALUES // max(size, 1))):
                rows[:, strip] = self.lift(np.eye(order, strip.stop - strip.start, -strip.start))[nodes]
            return rows
        row_of, state_of = np.full(size, -1), np.zeros(size, int)
        row_of[nodes], state_of[self.kept_nodes] = np.arange(len(nodes)), self.kept_states
        kept = row_of[self.kept_nodes] >= 0
        rows[row_of[self.kept_nodes[kept]], self.kept_states[kept]] = 1.0
        for branch, states in self.branches:
            V, own = cast(Columns, branch.expansion), np.flatnonzero(row_of[branch.nodes] >= 0)
            at = np.ix_(row_of[branch.nodes[own]], np.r_[state_of[branch.boundary], states])
            rows[at] = np.hstack([-V.W[own], *(block[own] for block in V.blocks)])
        return rows

    @property
    def columns(self) -> tuple[np.ndarray, ...]:
        """V as blocks of columns, where it is stored so; else none. A model that grew shares its earlier blocks."""
        return whole.blocks if (whole := self._whole()) else ()

    def _whole(self) -> Columns | None:
        """V itself, where one explicit basis covers all nodes, so that no block need be copied."""
        branch = self.branches[0][0] if len(self.branches) == 1 else None
        if branch and isinstance(branch.expansion, Columns) and len(branch.nodes) == self.shape[0]:
            return branch.expansion
        return None
