"""Shorten the steps until the result does not depend on them.

A run is never interrupted: it is made whole, judged, and made again if need be. So the time loop has no decisions in
it, the swings that errors are measured against are known, and a reduced model can take the very same steps.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from simulator.analysis.measure.recorder import Record
from simulator.integrate.extremes import Extremes
from simulator.integrate.planner import Damping, Planner
from simulator.integrate.schedule import MOST_STEPS
from simulator.integrate.stimulus import Plan

# Errors as shares of the swing. The promise to the user is 0.5%.
_TOLERANCE = {True: 1e-3, False: 2.5e-3}  # by rule: Euler pays for each digit with ten times the steps
_SMALL_RUN_TOLERANCE = {True: 3e-4, False: 1e-3}
_WORTH_A_NOTE = 5e-3
_QUIET_LEEWAY = 2  # times the tolerance, for a quiet net or probe: still within the promise
_MOST_WORK = 4e9  # in the planner's units; a large run may take 64 times its first pass
_STEP_OVERHEAD = 1000
_ROUNDING = 1e-8  # volts: a change this small that shorter steps do not shrink is rounding error
_NOISE = 1e-12  # volts or amperes


@dataclass(frozen=True, eq=False)
class Trace:
    """One pass through the time steps."""

    plan: Plan
    record: Record
    extremes: Extremes
    step_error: Callable[[], np.ndarray]  # an estimate for each unknown, in volts, that needs no other pass
    seconds: float


Run = Callable[[Plan], Trace]


def control_steps(
    run: Run, planner: Planner, plan: Plan, groups: np.ndarray, derived: np.ndarray
) -> tuple[Trace, list[str]]:
    """Run `plan`, which is the planner's first, and refine it as far as needed.

    `groups` labels the unknowns. Each group has to be right against its own swing, however large the others' are.
    `derived` marks the probes that are no node's voltage, of which the estimate for the nodes says nothing.
    """
    order = 2 if planner.trapezoidal else 1
    tolerance = (_SMALL_RUN_TOLERANCE if planner.is_small else _TOLERANCE)[planner.trapezoidal]
    damping, trace = planner.first_damping, run(plan)
    error = np.inf if planner.is_small else max(_estimated_error(trace, groups), _roughness(trace, derived, order))
    # A near miss is cured by one halving; a wide one may be ringing, which damping cures for less.
    if error > 4 * tolerance and damping == Damping.JUMPS and planner.damps_cheaply():
        damping = Damping.FOLLOWED_CORNERS
        trace = run(planner.controlled(0, damping))
        error = max(_estimated_error(trace, groups), _roughness(trace, derived, order))

    halvings, most_steps = (
        0,
        min(max(_MOST_WORK / (planner.step_cost + _STEP_OVERHEAD), 64 * len(plan.schedule)), MOST_STEPS),
    )
    while error > tolerance:
        wanted = np.ceil(np.log2(error / tolerance) / order) if np.isfinite(error) else 1
        more = int(min(wanted, 4 if planner.is_small else 3, np.log2(most_steps / len(trace.plan.schedule))))
        if more < 1:
            break
        halvings += more
        coarse, trace = trace, run(planner.controlled(halvings, damping))
        # Convergence is taken to be of first order here, which is on the safe side for the trapezoidal rule.
        in_nodes, in_probes = _differences(coarse, trace)
        before, error = error, in_probes.max(initial=in_nodes) / (2**more - 1)
        if not planner.is_small:
            error = min(error, max(_estimated_error(trace, groups), in_probes[derived].max(initial=0) / (2**more - 1)))
        if error > before / 1.3:  # ringing, or an impulse, which shorter steps only make taller
            if not derived.any() and error * _swings(trace.extremes, 0).max(initial=0) < _ROUNDING:
                return trace, planner.notes(trace.plan)
            if damping == Damping.ALL_CORNERS and len(trace.plan.schedule) > most_steps / 16:
                error *= 2**more - 1  # without convergence, the whole of the last change is in doubt
                break
            damping = Damping.ALL_CORNERS
    notes = planner.notes(trace.plan)
    if _WORTH_A_NOTE < error < np.inf:
        notes.append(
            f"The result still depends on the time step, by about {error:.1%} of its swing, after "
            f"{len(trace.plan.schedule):,} steps. Look for a source that jumps across a capacitor or in series with an "
            "inductor, or for a resonance far faster than tstep; a shorter tmax in .tran takes more steps."
        )
    return trace, notes


def _swings(extremes: Extremes, least_share: float) -> np.ndarray:
    swings = extremes.high - extremes.low
    return np.maximum(swings, least_share * swings.max(initial=0) + _NOISE)


def _estimated_error(trace: Trace, groups: np.ndarray) -> float:
    of_group = np.zeros(groups.max(initial=0) + 1)
    np.maximum.at(of_group, groups, _swings(trace.extremes, 1e-5))
    scale = np.minimum(_swings(trace.extremes, 0.25), _QUIET_LEEWAY * of_group[groups])
    return float((trace.step_error() / scale).max(initial=0))


def _probe_swings(trace: Trace) -> np.ndarray:
    rows = trace.record.waveforms
    floor = 1e-9 * abs(rows).max(axis=0) + 1e-7 * _swings(trace.extremes, 0).max(initial=0) + _NOISE
    return np.maximum(np.ptp(rows, axis=0), floor)


def _roughness(trace: Trace, chosen: np.ndarray, order: int) -> float:
    """The rule's error in some probes, as their own printed rows suggest it. A mere corner is taken for one too."""
    bends = abs(np.diff(trace.record.waveforms[:, chosen], order, axis=0)).max(axis=0, initial=0)
    return float((bends / _probe_swings(trace)[chosen]).max(initial=0)) / (12 if order == 2 else 2)


def _differences(coarse: Trace, fine: Trace) -> tuple[float, np.ndarray]:
    """The largest change in any node's extremes, and that in each probe's waveform, against their own swings."""
    moved = np.maximum(abs(coarse.extremes.low - fine.extremes.low), abs(coarse.extremes.high - fine.extremes.high))
    in_nodes = (moved / _swings(fine.extremes, 0.02)).max(initial=0)
    if not fine.record.waveforms.size:  # the worst node's waveform will be shown, and it may be any of the spare ones
        rows = fine.record.spare_waveforms
        swings = np.maximum(np.ptp(rows, axis=0), 0.02 * np.ptp(rows, axis=0).max(initial=0) + _NOISE)
        in_nodes = (abs(rows - coarse.record.spare_waveforms).max(axis=0) / swings).max(initial=in_nodes)
    return float(in_nodes), abs(fine.record.waveforms - coarse.record.waveforms).max(axis=0) / _probe_swings(fine)
