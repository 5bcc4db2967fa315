"""Why a target is out of reach."""

import numpy as np

from simulator.analysis.problem import Problem
from simulator.report.text import format_si
from simulator.results import Result
from simulator.workflows.decap.goal import Goal, drops_at

_STATIC_CURE = "Strengthen the grid there, add a supply, or raise --target."
_LOOK_AHEAD = np.linspace(1, 4, 61)  # in units of tstop


def static_obstacle(problem: Problem, limits: np.ndarray) -> str | None:
    """A drop past its limit that no capacitance changes. Call it while the problem has its static factor."""
    start = problem.start
    if past := _furthest_past(problem, start.voltages, limits):
        if start.imbalance is not None:
            return f"The initial conditions start {past}, before any capacitor can act. Change them, or raise --target."
        return f"The static drop puts {past} already, and capacitance does not change it. {_STATIC_CURE}"
    if start.solvers and start.imbalance is None:
        waveforms = problem.equations.waveforms
        later = waveforms.sample(problem.tran.stop * _LOOK_AHEAD)
        stays = (np.ptp(later.values, axis=0) == 0) & ~later.missed_height.any(axis=0)
        amperes = problem.equations.loads.at(np.where(stays, later.values[0], waveforms.at(0.0)))
        if past := _furthest_past(problem, start.nominal + start.solvers[0].load_effect(amperes), limits):
            return (
                f"Loads that stay on after the run make a static drop that puts {past}. "
                f"Capacitance would only put that off until after tstop. {_STATIC_CURE}"
            )
    return None


def _furthest_past(problem: Problem, voltages: np.ndarray, limits: np.ndarray) -> str | None:
    drops = drops_at(problem, voltages)
    node = int(np.nan_to_num(drops / limits).argmax())
    if not drops[node] > limits[node]:
        return None
    drop, limit = format_si(drops[node], "V"), format_si(limits[node], "V")
    return f"node {problem.circuit.nodes[node]} {drop} from its nominal, past the target of {limit}"


def over_budget(after: Result, limits: np.ndarray, budget: float, needed: float) -> str:
    return (
        f"The budget of {format_si(budget, 'F', 4)} runs out: the target takes about {format_si(needed, 'F', 3)}. "
        f"The best placement found within it leaves {_what_is_left(after, limits)}. Raise --budget or --target."
    )


def out_of_reach(problem: Problem, goal: Goal, after: Result, limits: np.ndarray, restricted: bool) -> str:
    left, net = _what_is_left(after, limits), problem.equations.nets.of_node
    net_has_place = (net[goal.node[goal.node >= 0]] == net[1 + _worst_node(after, limits)]).any()
    if problem.tran.uic and not net_has_place:
        return (
            f"There is {left}, and no place for a capacitor on its net: under uic a new one starts empty, unless .ic "
            "gives its node a voltage within the target. Add .ic for the nodes that may take one, or leave out uic."
        )
    if restricted:
        return (
            f"Capacitance at the --at places cannot meet the target: the best found leaves {left}. "
            "Allow places nearer to that node, or raise --target."
        )
    return f"No capacitance was found that meets the target: the best leaves {left}. {_STATIC_CURE}"


def late_peak_notes(problem: Problem, after: Result, limits: np.ndarray) -> list[str]:
    """Capacitance can push a peak past the end of the run, where nothing checks it."""
    nodes = after.nodes
    late = (nodes.worst_time >= problem.tran.stop * (1 - 1e-9)) & (nodes.worst_drop > 0.95 * limits[1:])
    if not late.any():
        return []
    return [
        f"The drop at node {nodes.names[int(late.argmax())]} is near the target and still growing at tstop, so the "
        "capacitors may only have delayed its peak. Lengthen .tran to check."
    ]


def _worst_node(result: Result, limits: np.ndarray) -> int:
    return int(np.nan_to_num(result.nodes.worst_drop / limits[1:]).argmax())


def _what_is_left(result: Result, limits: np.ndarray) -> str:
    k = _worst_node(result, limits)
    drop, limit = format_si(result.nodes.worst_drop[k], "V"), format_si(limits[1 + k], "V")
    return f"a drop of {drop} at node {result.nodes.names[k]}, against a target of {limit}"
