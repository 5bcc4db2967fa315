"""What each controlled source of the flat circuit senses, as the circuit's indices."""

from collections.abc import Sequence

import numpy as np

from simulator.circuit import CONTROLLED, INDUCTOR, SUPPLY, VOLTAGE, Circuit, Controlled, Controls, Elements
from simulator.netlist.spice.controlled import Linear, Sensed
from simulator.netlist.spice.probes import find_element, require_node
from simulator.netlist.spice.statements import refusal


def controlled_sources(
    circuit: Circuit,
    outputs: Elements,
    forms: Sequence[Linear],
    paths: Sequence[str],
    copies: np.ndarray,
    shared_nodes: set[str],
) -> Controlled:
    """The sources on `outputs`. Source j has forms[j], in the instance paths[j], of which there are copies[j].

    The current in such an instance is that of all its copies, so a gain from a voltage to a current is multiplied
    by their number, and one from a current to a voltage is divided by it.
    """
    sets_voltage = np.array([form.sets_voltage for form in forms], bool)
    rows = []

    def sense(sensed: Sensed, path: str) -> tuple[int, int, int, float]:
        if sensed[0] == "v":
            a, b = (require_node(circuit, n if n in shared_nodes else path + n) for n in (*sensed[1:], "0")[:2])
            return VOLTAGE, a, b, 1.0
        name = path + sensed[1]
        for kind, elements in ((SUPPLY, circuit.supplies), (INDUCTOR, circuit.inductors), (CONTROLLED, outputs)):
            if (k := find_element(elements.names, name)) >= 0 and (kind != CONTROLLED or sets_voltage[k]):
                return kind, k, 0, 1.0
        wires = circuit.resistors
        if (k := find_element(wires.names, name)) < 0 or not wires.value[k]:
            raise ValueError(f"there is no voltage source '{name}' to sense. Put a 0 V source in series, and name it")
        return VOLTAGE, wires.a[k], wires.b[k], 1 / wires.value[k]

    for j, (form, path) in enumerate(zip(forms, paths, strict=True)):
        try:
            for sensed, gain in form.terms.items():
                if sensed:
                    *what, factor = sense(sensed, path)
                    rows.append((j, *what, gain * factor * copies[j] ** ((sensed[0] == "v") - form.sets_voltage)))
        except ValueError as error:
            raise refusal(f"{circuit.place(outputs, j)}: {outputs.names[j]}", error) from None
    table = np.array(rows).reshape(-1, 5).T
    owner, kind, a, b = table[:4].astype(np.int32)
    constants = np.array([form.terms.get((), 0.0) for form in forms]) * np.where(sets_voltage, 1.0, copies)
    controls = Controls(owner, kind, a, b, table[4].copy())
    return Controlled(**vars(outputs) | {"value": constants}, sets_voltage=sets_voltage, controls=controls)
