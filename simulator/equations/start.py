"""Where a run starts: the operating point, or the initial conditions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from simulator.equations.graph import first_members
from simulator.equations.islands import find_islands, island_note, refuse_loaded_islands
from simulator.equations.static import StaticSolver, solve_anchored
from simulator.equations.system import Equations
from simulator.errors import InputError

NewSolver = Callable[[Equations, np.ndarray, np.ndarray, np.ndarray], StaticSolver]


@dataclass(frozen=True, eq=False)
class Start:
    """The state at time 0, from which the unknowns are measured."""

    voltages: np.ndarray  # by node
    nominal: np.ndarray  # by node, with every load off
    load_currents: np.ndarray
    inductor_currents: np.ndarray
    imbalance: np.ndarray | None  # by unknown: the current that initial conditions leave to the capacitors
    slope: np.ndarray | None  # by node, under uic: dv/dt at the start
    solvers: list[StaticSolver]  # the one that found it, until its memory is needed
    notes: list[str]
    ramp: np.ndarray | None = None  # by unknown, under uic: the slope of the current of inductors that hold a voltage


def static_point(equations: Equations, new_solver: NewSolver = StaticSolver) -> Start:
    """The operating point that `op` reports, from the sources' DC fields."""
    circuit = equations.circuit
    _require_a_source(equations, initial_conditions=False)
    return _operating_point(equations, circuit.supplies.value, circuit.loads.value, {}, new_solver)


def transient_start(equations: Equations, new_solver: NewSolver = StaticSolver) -> Start:
    """The state that a transient run starts from: the initial conditions under uic, or else the operating point."""
    circuit, w = equations.circuit, equations.waveforms.at(0.0)
    uic = bool(circuit.tran and circuit.tran.uic)
    _require_a_source(equations, bool(circuit.node_ic or uic and (circuit.capacitor_ic or circuit.inductor_ic)))
    if uic:
        return _from_initial_conditions(equations, equations.supplies.at(w), equations.loads.at(w), new_solver)
    return _operating_point(equations, equations.supplies.at(w), equations.loads.at(w), circuit.node_ic, new_solver)


def _require_a_source(equations: Equations, initial_conditions: bool) -> None:
    circuit = equations.circuit
    if not (len(circuit.supplies) or len(circuit.loads) or initial_conditions):
        unused = circuit.node_ic or circuit.capacitor_ic or circuit.inductor_ic
        lack = ", and its initial conditions need a .tran run with uic" if unused else " and no initial condition"
        raise InputError(
            f"{circuit.files[0]}: the deck has no source{lack}, so every voltage is 0. "
            "Add a supply or a load; `gridmor info` and `gridmor reduce` take it as it is."
        )


def _operating_point(
    equations: Equations, volts: np.ndarray, amperes: np.ndarray, held: dict[int, float], new_solver: NewSolver
) -> Start:
    circuit = equations.circuit
    island = find_islands(circuit, equations.nets.of_node, through_capacitors=False)
    pins = first_members(island)
    solver = new_solver(equations, volts, pins, np.zeros(len(pins)))
    nominal = solver.unloaded()
    nodes, notes = _nodes_to_hold(equations, solver, island, held)
    if len(nodes):
        island = np.unique(np.where(np.isin(island, island[nodes]), -1, island), return_inverse=True)[1] - 1
        pins = first_members(island)
        solver = new_solver(equations, volts, np.r_[nodes, pins], np.r_[[held[k] for k in nodes], 0.0 * pins])
    refuse_loaded_islands(circuit, island, "DC path")
    v = (solver.unloaded() if len(nodes) else nominal) + solver.load_effect(amperes)

    # Solving for flux, not current, gives each loop of inductors none, as if it had been switched on slowly.
    inductors, surplus = equations.inductors, _surplus(equations, v, amperes)
    anchors = equations.merge.unknown[nodes]
    flux, _ = solve_anchored(inductors.edges, inductors.admittance, surplus, anchors[anchors >= 0])
    currents = inductors.admittance @ (inductors.edges @ flux)
    imbalance = surplus - inductors.edges.T @ currents if len(nodes) else None
    return Start(v, nominal, amperes, currents, imbalance, None, [solver], notes + island_note(circuit, island))


def _nodes_to_hold(
    equations: Equations, solver: StaticSolver, island: np.ndarray, held: dict[int, float]
) -> tuple[np.ndarray, list[str]]:
    """The `.ic` nodes that no source, and no earlier `.ic`, sets already."""
    nodes = np.fromiter(held, np.int32, len(held))
    group = solver.merge.unknown[nodes]
    group = np.where((group < 0) & (island[nodes] >= 0), solver.merge.size + island[nodes], group)
    first = np.unique(group, return_index=True)[1]
    kept = np.sort(first[group[first] >= 0])
    if not len(ignored := np.delete(nodes, kept)):
        return nodes[kept], []
    return nodes[kept], [
        f"{equations.circuit.files[0]}: .ic is ignored on {len(ignored):,} node(s) whose DC voltage a source or "
        f"another .ic sets, such as {equations.circuit.nodes[ignored[0]]}."
    ]


def _from_initial_conditions(
    equations: Equations, volts: np.ndarray, amperes: np.ndarray, new_solver: NewSolver
) -> Start:
    """Solve for the voltages that the capacitors' charges and the inductors' currents imply.

    The capacitors settle what they can, the resistors what those leave free, and the inductors the rest.
    """
    circuit, merge = equations.circuit, equations.merge
    capacitors, resistors, inductors = equations.capacitors, equations.resistors, equations.inductors
    v = merge.offsets[:, : len(volts)] @ volts
    wanted = _overwritten(capacitors.across(_overwritten(np.zeros(len(v)), circuit.node_ic)), circuit.capacitor_ic)
    currents = _overwritten(np.zeros(len(circuit.inductors)), circuit.inductor_ic) * (circuit.inductors.value != 0)

    charge = capacitors.edges.T @ (capacitors.admittance @ (wanted - capacitors.across(v)))
    x, uncharged = solve_anchored(capacitors.edges, capacitors.admittance, charge)
    v = v + merge.spread(x)

    def imbalance() -> np.ndarray:
        return _surplus(equations, v, amperes) - inductors.edges.T @ currents

    # Where inductors and loads alone cut a part off, their currents must add up at once, by an impulse of flux.
    resistive = resistors.edges @ uncharged
    cut_off = uncharged @ solve_anchored(resistive, resistors.admittance, np.zeros(uncharged.shape[1]))[1]
    cutting = inductors.edges @ cut_off
    currents += inductors.admittance @ (
        cutting @ solve_anchored(cutting, inductors.admittance, cut_off.T @ imbalance())[0]
    )
    v = v + merge.spread(uncharged @ solve_anchored(resistive, resistors.admittance, uncharged.T @ imbalance())[0])
    rates = cutting.T @ (inductors.admittance @ inductors.across(v))
    v = v - merge.spread(cut_off @ solve_anchored(cutting, inductors.admittance, rates)[0])

    pins = first_members(find_islands(circuit, equations.nets.of_node, through_capacitors=False))
    try:
        nominal = new_solver(equations, volts, pins, np.zeros(len(pins))).unloaded()
    except InputError:  # a source across an inductor has no DC solution, which uic does not need
        nominal = v
    slope = merge.spread(solve_anchored(capacitors.edges, capacitors.admittance, imbalance())[0])
    return Start(v, nominal, amperes, currents, imbalance(), slope, [], [], -inductors.drawn(v))


def _surplus(equations: Equations, v: np.ndarray, amperes: np.ndarray) -> np.ndarray:
    """The current that the loads and resistors bring to each unknown."""
    return -equations.load_edges.T @ amperes - equations.resistors.drawn(v)


def _overwritten(values: np.ndarray, given: dict[int, float]) -> np.ndarray:
    values[list(given)] = list(given.values())
    return values
