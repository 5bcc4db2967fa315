"""From voltages to drops: for each node, and for each net."""

from dataclasses import fields

import numpy as np

from simulator.analysis.measure.recorder import Record
from simulator.equations.start import Start
from simulator.equations.system import Equations
from simulator.errors import InputError
from simulator.integrate.extremes import Extremes
from simulator.quantities import Voltage
from simulator.results import NetResult, NodeResults

_ZERO_VOLTS = 1e-12
_USUAL_LIMIT = 0.05  # of the supply


class Drops:
    """Judges voltages against the nominal ones of one circuit."""

    def __init__(self, equations: Equations, start: Start) -> None:
        self._equations, self._start, nets = equations, start, equations.nets
        self.net, self._nominal = nets.of_node[1:], start.nominal[1:]
        at_supply, farthest = start.nominal[nets.namesake], self._nominal[self.worst_of_each_net(abs(self._nominal))]
        self.net_nominal = np.where(abs(at_supply) > _ZERO_VOLTS, at_supply, farthest * (abs(farthest) > _ZERO_VOLTS))
        self.is_power = ~nets.is_signal & (self.net_nominal != 0)

    def worst_of_each_net(self, values: np.ndarray) -> np.ndarray:
        """The first node with each net's largest value, as an index into NodeResults."""
        largest = np.full(len(self._equations.nets), -np.inf)
        np.maximum.at(largest, self.net, values)
        winners = np.flatnonzero(values == largest[self.net])[::-1]
        node = np.zeros(len(largest), np.int64)
        node[self.net[winners]] = winners
        return node

    def limits(self, limit: Voltage | None) -> np.ndarray:
        """The drop allowed on each net, in volts. For a ground net a share is one of the highest supply."""
        if limit is None:
            return np.full(len(self.is_power), np.nan)
        if limit.is_share and not self.is_power.any():
            raise InputError(
                f"{self._equations.circuit.files[0]}: a limit in percent needs a power net to be a share of, and the "
                "deck has no constant supply other than 0 V. Give the limit in volts."
            )
        volts = limit.value * (self._reference() if limit.is_share else 1.0)
        return np.where(self._equations.nets.is_signal, np.nan, volts)

    def of_nodes(self, extremes: Extremes | None = None, record: Record | None = None) -> NodeResults:
        """Every node's result: at the start alone, or over a run."""
        dc = self._start.voltages
        low, high = dc, dc
        low_time = high_time = np.full(len(dc) - 1, np.nan)
        if extremes and record:
            spread = {name: self._equations.merge.spread(values) for name, values in vars(extremes).items()}
            for name, values in spread.items():
                values[record.moving_nodes] = getattr(record.moving_extremes, name)
            low, high = dc + spread["low"], dc + spread["high"]
            low_time, high_time = spread["low_time"][1:], spread["high_time"][1:]
        if len(broken := np.flatnonzero(~np.isfinite(low + high))):
            circuit = self._equations.circuit
            raise InputError(
                f"{circuit.files[0]}: the voltage of node {circuit.nodes[broken[0]]} overflows. "
                "Check the sizes and units of the sources and elements around it."
            )
        nominal, low, high = self._nominal, low[1:], high[1:]
        below, above = nominal - low, high - nominal
        sags = np.where(abs(nominal) > _ZERO_VOLTS, nominal > 0, below >= above)
        blank = np.where(self._equations.nets.is_signal[self.net], np.nan, 0.0)
        drop = np.maximum(np.where(sags, below, above), 0) + blank
        names = self._equations.circuit.nodes.without_first()
        return NodeResults(
            names, self.net, nominal, dc[1:], low, high, drop, np.where(sags, low_time, high_time) + blank
        )

    def of_nets(self, nodes: NodeResults, load_currents: np.ndarray, limits: np.ndarray) -> list[NetResult]:
        nets, drop = self._equations.nets, np.nan_to_num(nodes.worst_drop)
        worst, counts = self.worst_of_each_net(drop), np.bincount(self.net, minlength=len(nets))
        mean = np.bincount(self.net, drop, len(nets)) / counts
        over = np.bincount(self.net, drop > limits[self.net], len(nets))

        def given(values: np.ndarray) -> list:
            return np.where(np.isnan(values), None, values).tolist()  # type: ignore[call-overload]

        # By columns, since a grid may have a net behind every decap.
        columns = {
            "name": nodes.names.take(nets.namesake - 1),
            "kind": np.select([nets.is_signal, self.is_power], ["signal", "power"], "ground").tolist(),
            "nominal": given(self.net_nominal + 0.0),
            "worst_drop": given(nodes.worst_drop[worst]),
            "worst_node": [None if nets.is_signal[k] else name for k, name in enumerate(nodes.names.take(worst))],
            "worst_time": given(nodes.worst_time[worst]),
            "mean_drop": given(np.where(nets.is_signal, np.nan, mean)),
            "nodes": counts.tolist(),
            "supplies": nets.supply_counts.astype(int).tolist(),
            "load_current": given(load_currents),
            "capacitance": given(nets.capacitance.astype(float)),
            "limit": given(limits),
            "nodes_over_limit": over.astype(int).tolist(),
        }
        return list(map(NetResult, *(columns[field.name] for field in fields(NetResult))))

    def notes(self, nodes: NodeResults, has_limit: bool) -> list[str]:
        """What might make a drop misleading, one note for each kind."""
        drop, reference, notes = np.nan_to_num(nodes.worst_drop), self._reference()[self.net], []

        def describe(marked: np.ndarray, volts: np.ndarray) -> str:
            k = int(np.argmax(np.where(marked, volts, -np.inf)))
            return f"{volts[k]:.4g} V at node {nodes.names[k]}"

        if not has_limit and (past := (reference > 0) & (drop > _USUAL_LIMIT * reference)).any():
            notes.append(f"The drop is past 5% of the supply: {describe(past, drop)}. --max-drop sets a limit to pass.")
        if (past := (reference > 0) & (drop > reference)).any():
            notes.append(
                f"The drop is larger than the supply itself: {describe(past, drop)}. "
                "Check the units of the loads and resistors, and that no supply is missing."
            )
        # A drop is a sag toward 0 V, so it says nothing of a node that moves the other way.
        away = np.where(nodes.nominal > 0, nodes.max - nodes.nominal, nodes.nominal - nodes.min)
        worst = drop[self.worst_of_each_net(drop)][self.net]
        near_ground = abs(nodes.nominal) < _USUAL_LIMIT * reference
        hidden = self.is_power[self.net] & (away > 1e-9) & ((away > 1.5 * worst) | near_ground & (away > 2 * drop))
        if (hidden := hidden & (abs(nodes.nominal) > _ZERO_VOLTS)).any():
            notes.append(
                f"A power net moves away from 0 V by {describe(hidden, away)}, which does not count as drop. "
                "Check the direction of its loads, and that no resistor joins it to a ground net."
            )
        return notes

    def _reference(self) -> np.ndarray:
        """The voltage that each net's drop is a share of."""
        return np.where(self.is_power, abs(self.net_nominal), abs(self.net_nominal[self.is_power]).max(initial=0))
