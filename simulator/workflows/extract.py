"""From a design file to a SPICE deck."""

import os

from simulator.circuit import Circuit
from simulator.design.deck import deck_text
from simulator.entry import Path, as_circuit
from simulator.errors import InputError
from simulator.progress import announce
from simulator.workflows.make.text import write_deck


def extract(design: Circuit | Path, output: Path) -> Circuit:
    """Write a design's grid, package and loads as a deck that ngspice runs. Returns the circuit, with its notes."""
    circuit = as_circuit(design)
    if circuit.layout is None:
        raise InputError(
            f"{circuit.files[0]} is a SPICE deck already. Give a design file, with def, lef and [activity]."
        )
    if os.path.exists(output) and any(os.path.samefile(output, file) for file in filter(os.path.exists, circuit.files)):
        raise InputError(f"Cannot write {output}: it is an input of this design. Choose another name for the deck.")
    announce("Writing the deck")
    write_deck(os.fspath(output), deck_text(circuit))
    return circuit
