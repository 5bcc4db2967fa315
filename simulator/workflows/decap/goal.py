"""The target as the search sees it: a band for each unknown, and the unknowns where a capacitor may go."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from simulator.analysis.measure.drop import Drops
from simulator.analysis.problem import Problem
from simulator.circuit import Circuit
from simulator.errors import InputError
from simulator.names import Names

_ZERO_VOLTS = 1e-12  # the rounding in a nominal voltage


@dataclass(frozen=True, eq=False)
class Goal:
    """An entry for each unknown. Voltages are changes from the start of the run."""

    floor: np.ndarray  # -inf where sinking is no drop
    ceiling: np.ndarray
    limit: np.ndarray  # the drop that is allowed
    node: np.ndarray  # the node that a capacitor there would be written on, or -1 where none may go
    precharge: np.ndarray  # under uic: how far from its node's voltage such a capacitor starts

    def __getitem__(self, unknowns: np.ndarray) -> "Goal":
        return Goal(*(values[unknowns] for values in vars(self).values()))

    def tightened(self, shares: np.ndarray | float) -> "Goal":
        """The goal with so much added to every excess."""
        return replace(self, floor=self.floor + shares * self.limit, ceiling=self.ceiling - shares * self.limit)

    def excess(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """How far past its limit each unknown goes, as a share of that limit. Negative within it."""
        return np.maximum(self.floor - low, high - self.ceiling) / self.limit

    def direction(self, volts: np.ndarray) -> np.ndarray:
        """The derivative of the excess at these voltages."""
        return np.where(self.floor - volts > volts - self.ceiling, -1.0, 1.0) / self.limit


def matching_nodes(circuit: Circuit, patterns: Sequence[str]) -> np.ndarray:
    """A mark for each node that a pattern fits, by its own name or a subcircuit pin's. No pattern marks them all."""
    chosen = np.full(len(circuit.nodes), not patterns)
    aliases, aliased = Names.of(circuit.aliases if patterns else ()), np.fromiter(circuit.aliases.values(), np.int64)
    for pattern in patterns:
        nodes = np.r_[circuit.nodes.match(pattern), aliased[aliases.match(pattern)]]
        if not nodes.any():
            raise InputError(
                f"--at: '{pattern}' fits no node of {circuit.files[0]}, ground aside. "
                "Give a node's name or a pattern with * and ?, such as 'n1_*'."
            )
        chosen[nodes] = True
    return chosen


def drops_at(problem: Problem, voltages: np.ndarray) -> np.ndarray:
    """Each node's drop at these node voltages."""
    return np.r_[np.nan, Drops(problem.equations, replace(problem.start, voltages=voltages)).of_nodes().worst_drop]


def make_goal(problem: Problem, limits: np.ndarray, chosen: np.ndarray) -> Goal:
    """The goal of these drop limits, NaN for none, with capacitors on the `chosen` nodes. Both are by node."""
    start, size, unknown = problem.start, problem.equations.size, problem.equations.merge.unknown
    nodes = np.flatnonzero((unknown >= 0) & np.isfinite(limits))
    nominal, volts = problem.drops.supply[nodes], limits[nodes]
    centre = nominal - start.voltages[nodes]
    floor, ceiling, limit = np.full(size, -np.inf), np.full(size, np.inf), np.ones(size)
    np.maximum.at(floor, unknown[nodes], np.where(nominal >= -_ZERO_VOLTS, centre - volts, -np.inf))
    np.minimum.at(ceiling, unknown[nodes], np.where(nominal <= _ZERO_VOLTS, centre + volts, np.inf))
    limit[unknown[nodes]] = volts

    charged_to = _starting_voltages(problem)
    usable = chosen & (drops_at(problem, charged_to) <= limits)
    places = nodes[usable[nodes]]
    node = np.full(size, -1)
    node[unknown[places[::-1]]] = places[::-1]
    return Goal(floor, ceiling, limit, node, np.where(node >= 0, (charged_to - start.voltages)[node], 0.0))


def _starting_voltages(problem: Problem) -> np.ndarray:
    """Of a new capacitor at each node. Under uic that is the node's .ic, and without one it starts empty."""
    if not problem.tran.uic:
        return problem.start.voltages
    volts = np.zeros(len(problem.circuit.nodes))
    volts[list(problem.circuit.node_ic)] = list(problem.circuit.node_ic.values())
    return volts
