"""Why a target is out of reach."""

import numpy as np

from simulator.analysis.problem import Problem
from simulator.report.text import format_si
from simulator.results import Result
from simulator.workflows.decap.goal import Goal, drops_at

_STATIC_CURE = "Strengthen the grid there, add a supply, or raise --target."
_LOOK_AHEAD = np.linspace(1, 4, 61)  # in units of tstop: a load that is level for three more runs stays on


def static_obstacle(problem: Problem, limits: np.ndarray) -> str | None:
    """A drop past its limit that no capacitance changes. Call it while the problem has its static factor."""
    start = problem.start
    if past := _furthest_past(problem, drops_at(problem, start.voltages), limits):
        if start.imbalance is not None:
            return f"The initial conditions start {past}, before any capacitor can act. Change them, or raise --target."
        return f"The static drop puts {past} already, and capacitance does not change it. {_STATIC_CURE}"
    if start.solvers and start.imbalance is None:
        waveforms = problem.equations.waveforms
        times = problem.tran.stop * _LOOK_AHEAD
        later, corners = waveforms.sample(times), waveforms.corners(times)
        stays = np.ptp(later.values, axis=0) == 0
        stays[corners.shape[corners.missed_height > 0]] = False
        amperes = problem.equations.loads.at(np.where(stays, later.values[0], waveforms.at(0.0)))
        settled = start.nominal + start.solvers[0].load_effect(amperes)
        if past := _furthest_past(problem, drops_at(problem, settled), limits):
            return (
                f"Loads that stay on after the run make a static drop that puts {past}. "
                f"Capacitance would only put that off until after tstop. {_STATIC_CURE}"
            )
    return None


def shortfall(
    problem: Problem, goal: Goal, after: Result, limits: np.ndarray, costs: tuple[float, float] | None, restricted: bool
) -> str:
    """Why the best run misses the target. `costs` are the budget and what the target takes, if that is the cause."""
    drops, net = np.r_[np.nan, after.nodes.worst_drop], problem.equations.nets.of_node
    left = _furthest_past(problem, drops, limits)
    if costs:
        return (
            f"The budget of {format_si(costs[0], 'F', 4)} runs out: the target takes about "
            f"{format_si(costs[1], 'F', 3)}. The best placement found within it leaves {left}. "
            "Raise --budget or --target."
        )
    net_has_place = (net[goal.node[goal.node >= 0]] == net[np.nan_to_num(drops / limits).argmax()]).any()
    if problem.tran.uic and not net_has_place:
        return (
            f"The run leaves {left}, with no place for a capacitor on its net: under uic a new one starts empty, "
            "unless .ic gives its node a voltage within the target. Add .ic for the nodes that may take one, or leave "
            "out uic."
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


def _furthest_past(problem: Problem, drops: np.ndarray, limits: np.ndarray) -> str | None:
    node = int(np.nan_to_num(drops / limits).argmax())
    drop, limit = format_si(drops[node], "V"), format_si(limits[node], "V")
    where = f"node {problem.circuit.nodes[node]} {drop} from its nominal, past the target of {limit}"
    return where if drops[node] > limits[node] else None
