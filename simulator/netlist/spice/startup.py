"""LTspice's `.tran ... startup`: the constant sources begin at 0 and are switched on along a ramp."""

from dataclasses import replace

import numpy as np

from simulator.circuit import PWL, Circuit, Shapes, Sources
from simulator.netlist.spice.deck import Deck
from simulator.netlist.spice.shapes import joined_shapes
from simulator.waveforms import Waveforms

_RAMP_SECONDS = 20e-6  # from LTspice's manual
_RAMP = Shapes(
    kind=np.array([PWL], np.int8),
    delay=np.zeros(1),
    parameters=np.array([[np.nan, 1.0, 0.0]]),
    start=np.array([0, 2]),
    times=np.array([0.0, _RAMP_SECONDS]),
    values=np.array([0.0, 1.0]),
)


def with_startup(circuit: Circuit, place: str, deck: Deck) -> Circuit:
    """The circuit with its constant sources ramped. A waveform stays as written, with a doubt unless it starts at 0."""
    deck.notes.add(place, f"startup: constant sources rise from 0 in the first {_RAMP_SECONDS * 1e6:g} us")
    initial = np.append(Waveforms(circuit.shapes).initial, 0.0)

    def ramped(sources: Sources) -> Sources:
        is_on = sources.offset + sources.scale * initial[sources.shape] != 0
        if len(early := np.flatnonzero(is_on & (sources.shape >= 0))):
            deck.doubts.append(
                f"{circuit.place(sources, early[0])}: {sources.names[early[0]]}: startup ramps only constant sources, "
                "and this waveform does not begin at 0. Write the ramp into it."
            )
        rises = is_on & (sources.shape < 0)
        return replace(
            sources,
            offset=np.where(rises, 0.0, sources.offset),
            scale=np.where(rises, sources.offset, sources.scale),
            shape=np.where(rises, len(circuit.shapes), sources.shape).astype(np.int32),
        )

    shapes = joined_shapes([circuit.shapes, _RAMP])
    return replace(circuit, shapes=shapes, supplies=ramped(circuit.supplies), loads=ramped(circuit.loads))
