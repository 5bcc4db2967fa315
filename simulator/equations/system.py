"""The nodal equations of a circuit.

The node voltages are v = x[unknown] + (what the voltage sources add). Measured from the starting point, they obey

    C x' + G x + Gamma (integral of x) = the loads' and the supplies' change since the start,

where each matrix is symmetric and, in a passive network, positive semidefinite.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from reduction.linalg.ordering import dissection_order
from simulator.circuit import Circuit, Elements, Sources
from simulator.equations.graph import Merge, differences, first_members, membership, stamp
from simulator.equations.inductance import inverse_inductance
from simulator.equations.islands import find_islands, refuse_loaded_islands
from simulator.equations.nets import Nets, find_nets
from simulator.equations.places import places_in_names
from simulator.equations.ties import Ties
from simulator.errors import InputError
from simulator.waveforms import Waveforms

if TYPE_CHECKING:
    from reduction.model import ReducedModel

_LOOP_SAMPLES = 2000  # random times at which a loop of sources must add up, beside its corners


@dataclass(frozen=True, eq=False)
class System:
    """C x' + G x + Gamma (integral of x) = B u, from rest: the full network, or a model of it.

    Gamma has no entries where there is no inductor. A `symmetric` system has a Cholesky factor, and any other needs LU.
    """

    G: sp.csr_array
    C: sp.csr_array
    Gamma: sp.csr_array
    B: sp.csr_array
    symmetric: bool = True

    @classmethod
    def of(cls, model: "ReducedModel") -> "System":
        """A reduced model's matrices."""
        Gamma = model.G.shape if model.Gamma is None else model.Gamma
        return cls(*map(sp.csr_array, (model.G, model.C, Gamma, model.B)))

    @property
    def size(self) -> int:
        return self.G.shape[0]

    def admittance(self, s: complex) -> sp.csr_array:
        """G + s C + Gamma / s: what a time step solves at s = sigma, and a frequency at s = j omega."""
        return self.G + s * self.C + self.Gamma / s


@dataclass(frozen=True, eq=False)
class Branches:
    """The elements of one kind, seen from the unknowns."""

    elements: Elements
    edges: sp.csr_array  # (elements, unknowns): the voltage across each
    admittance: sp.csr_array  # (elements, elements): 1/R, C or L^-1; a short has none

    @cached_property
    def matrix(self) -> sp.csr_array:
        """The nodal matrix of these elements: G, C or Gamma."""
        return stamp(self.edges, self.admittance)

    def across(self, node_values: np.ndarray | sp.csr_array) -> np.ndarray | sp.csr_array:
        """The value at each element's end a, less that at its end b."""
        return node_values[self.elements.a] - node_values[self.elements.b]

    def drawn(self, node_values: np.ndarray | sp.csr_array) -> np.ndarray | sp.csr_array:
        """What the elements draw from each unknown at these node voltages: current, charge, or current's slope."""
        return self.edges.T @ (self.admittance @ self.across(node_values))


@dataclass(frozen=True, eq=False)
class SourceValues:
    """Sources in a transient run: constant + mix @ w(t), for the circuit's waveforms w."""

    constant: np.ndarray
    mix: sp.csr_array

    @classmethod
    def of(cls, sources: Sources, waveforms: Waveforms) -> "SourceValues":
        moves = (np.append(waveforms.range, 0)[sources.shape] > 0) & (sources.scale != 0)
        held = np.append(waveforms.at(0.0), 0)[sources.shape] * sources.scale
        mix = membership(np.where(moves, sources.shape, -1), len(waveforms))
        mix.data = sources.scale[moves]
        return cls(sources.offset + np.where(moves, 0, held), mix)

    def at(self, w: np.ndarray) -> np.ndarray:
        return self.constant + self.mix @ w


@dataclass(frozen=True, eq=False)
class Equations:
    """A circuit's `system`, and what relates its unknowns to the circuit's nodes and elements."""

    circuit: Circuit
    waveforms: Waveforms
    supplies: SourceValues
    loads: SourceValues
    nets: Nets
    ties: Ties
    merge: Merge
    moving_offsets: sp.csr_array  # (nodes, waveforms): what the voltage sources add to each node
    resistors: Branches
    capacitors: Branches
    inductors: Branches
    load_edges: sp.csr_array  # (loads, unknowns)

    @property
    def size(self) -> int:
        return self.merge.size

    @cached_property
    def forcing(self) -> tuple[sp.csc_array, sp.csc_array, sp.csc_array]:
        """The right-hand side for a unit of each waveform, of its derivative, and of its integral.

        A load needs only the first. A supply that moves drives the network through resistors, capacitors and inductors.
        """
        offsets, none = self.moving_offsets, sp.csc_array((self.size, len(self.waveforms)))
        direct, by_rate, by_area = (
            sp.csc_array(-branches.drawn(offsets)) if offsets.nnz else none
            for branches in (self.resistors, self.capacitors, self.inductors)
        )
        return sp.csc_array(direct - self.load_edges.T @ self.loads.mix), by_rate, by_area

    @property
    def rates(self) -> np.ndarray:
        """The waveforms whose derivatives drive the network."""
        return np.flatnonzero(np.diff(self.forcing[1].indptr))

    @property
    def areas(self) -> np.ndarray:
        """The waveforms whose integrals drive the network."""
        return np.flatnonzero(np.diff(self.forcing[2].indptr))

    @cached_property
    def system(self) -> System:
        """The inputs u are each waveform's change, then the derivatives of `rates`, then the integrals of `areas`."""
        direct, by_rate, by_area = self.forcing
        B = sp.csr_array(sp.hstack([direct, by_rate[:, self.rates], by_area[:, self.areas]]))
        return System(self.resistors.matrix, self.capacitors.matrix, self.inductors.matrix, B)

    @cached_property
    def pattern(self) -> sp.csr_array:
        """Has an entry wherever G, C or Gamma has one."""
        return abs(self.resistors.matrix) + abs(self.capacitors.matrix) + abs(self.inductors.matrix)

    @cached_property
    def order(self) -> np.ndarray:
        """The one fill-reducing order, which the DC, transient and reduced runs share."""
        places = places_in_names(self.circuit.nodes, first_members(self.merge.unknown), self.size)
        return dissection_order(self.pattern, places)


def build_equations(circuit: Circuit) -> Equations:
    """Assemble the equations, refusing conflicting sources and loads that nothing feeds."""
    waveforms = Waveforms(circuit.shapes)
    supplies, loads = SourceValues.of(circuit.supplies, waveforms), SourceValues.of(circuit.loads, waveforms)
    nets = find_nets(circuit, np.diff(supplies.mix.indptr) > 0)
    adrift = find_islands(circuit, nets.of_node, through_capacitors=True)
    refuse_loaded_islands(circuit, adrift, "DC path")

    shorts = tuple((kind, np.flatnonzero(kind.value == 0)) for kind in (circuit.resistors, circuit.inductors))
    ties = Ties(circuit, shorts, first_members(adrift))
    # The last column is there so that a source with only a DC field is not taken for a short.
    volts = sp.hstack([supplies.mix, sp.csr_array(np.c_[supplies.constant, circuit.supplies.value])], "csr")
    merged, offsets = ties.merge(volts)
    if circuit.tran:
        _refuse_conflicts(ties, ties.mismatch(offsets, volts)[:, :-1], waveforms, circuit.tran.stop)

    def edges(elements: Elements) -> sp.csr_array:
        return differences(merged.size, merged.unknown[elements.a], merged.unknown[elements.b])

    def diagonal(values: np.ndarray) -> sp.csr_array:
        return sp.csr_array(sp.diags_array(values, shape=(len(values),) * 2))

    return Equations(
        circuit=circuit,
        waveforms=waveforms,
        supplies=supplies,
        loads=loads,
        nets=nets,
        ties=ties,
        merge=merged,
        moving_offsets=offsets[:, :-2],
        resistors=Branches(circuit.resistors, edges(circuit.resistors), diagonal(_conductances(circuit))),
        capacitors=Branches(circuit.capacitors, edges(circuit.capacitors), diagonal(circuit.capacitors.value)),
        inductors=Branches(circuit.inductors, edges(circuit.inductors), inverse_inductance(circuit)),
        load_edges=edges(circuit.loads),
    )


def _conductances(circuit: Circuit) -> np.ndarray:
    ohms = circuit.resistors.value
    if len(tiny := np.flatnonzero((ohms != 0) & (abs(ohms) < 1e-100))):
        raise InputError(
            f"{circuit.place(circuit.resistors, tiny[0])}: resistor {circuit.resistors.names[tiny[0]]} is "
            f"{ohms[tiny[0]]:g} ohms, too small to compute with. Write 0 for a short."
        )
    return 1 / np.where(ohms != 0, ohms, np.inf)


def _refuse_conflicts(ties: Ties, mismatch: sp.csr_array, waveforms: Waveforms, stop: float) -> None:
    """Two spellings of one waveform are no conflict, so a loop is judged by its values, at its corners too."""
    suspects = np.flatnonzero(np.diff(mismatch.indptr))
    if not len(suspects):
        return
    shapes, mismatch = waveforms.shapes, mismatch[suspects]
    owner = np.repeat(np.arange(len(shapes)), np.diff(shapes.start))
    involved = np.isin(owner, mismatch.indices)
    corners = (shapes.times[involved] + shapes.delay[owner[involved]]).clip(0, stop)
    scattered = stop * np.random.default_rng(0).random(_LOOP_SAMPLES)
    times = np.unique(np.r_[0.0, corners, scattered])
    for window in np.array_split(times, 1 + len(times) * max(len(shapes), len(suspects)) // 1_000_000):
        w = np.c_[waveforms.sample(window).values, np.ones(len(window))].T
        gap = mismatch @ w
        wrong = abs(gap) > 1e-7 * (abs(mismatch) @ np.append(waveforms.range, 1))[:, None]
        if wrong.any():
            k, row = np.argwhere(wrong.T)[0]
            raise ties.conflict(suspects[row], gap[row, k], f" at {window[k]:.6g} s" if window[k] else "")
