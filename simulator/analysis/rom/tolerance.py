"""Grow a model block by block until its estimated error is within a tolerance."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from reduction.errors import NotEnoughMemory
from reduction.model import ReducedModel
from simulator.analysis.rom.response import DOUBLE_PRECISION_ERROR, SINGLE_PRECISION_ERROR, Response
from simulator.progress import announce
from simulator.quantities import Voltage

_MOST_BLOCKS = 100
_PATIENCE = 12  # blocks without progress
_SLOWEST_RATE = 0.9
_FASTEST_RATE = 0.05  # a change that falls faster than this may be a step that happened to add nothing
_SNAPSHOT_SLACK = 1.5  # the snapshots may miss this much of the swing


@dataclass(frozen=True, eq=False)
class Fit:
    response: Response
    estimate: float | None = None  # volts
    tolerance: float | None = None
    obstacle: str = ""  # why the tolerance was not met


def grow_to_tolerance(
    models: Iterator[ReducedModel],
    respond: Callable[[ReducedModel], Response],
    tolerance: Voltage,
    too_costly: Callable[[ReducedModel], bool],
) -> Fit:
    """The first model whose change from the one before, extrapolated to the rest of the series, is small enough.

    A sample of the voltages screens each model. Only one that passes is compared at every node and step.
    """
    latest, earlier = respond(next(models)), None
    changes: list[float] = []
    while True:
        announce(f"Growing the {latest.model.method} model: q={latest.model.q}, order {latest.model.order:,}")
        seen = float(abs(latest.snapshots).max(initial=0))
        latest.single_precision &= tolerance.volts(seen) > 20 * SINGLE_PRECISION_ERROR * seen
        if earlier:
            changes.append(float(abs(latest.snapshots - earlier.snapshots).max(initial=0)))
            del earlier.snapshots
        obstacle = _obstacle(latest.model, changes, seen) or ("it would not pay" if too_costly(latest.model) else "")
        hopeful = changes and _extrapolate(changes[-1], changes) <= tolerance.volts(_SNAPSHOT_SLACK * seen)
        if latest.model.exact or hopeful or obstacle:
            fit = _judge(latest, earlier, changes, tolerance, obstacle)
            if obstacle or not fit.obstacle:
                return fit
        try:
            latest, earlier = respond(next(models)), latest
        except NotEnoughMemory:
            if not earlier:
                raise
            return _judge(latest, earlier, changes, tolerance, "a larger model would not fit in memory")


def _obstacle(model: ReducedModel, changes: list[float], swing: float) -> str:
    if model.exact or (len(changes) > 1 and 0 < max(changes[-2:]) < DOUBLE_PRECISION_ERROR * swing):
        return "the model is as exact as rounding allows"
    if model.q >= _MOST_BLOCKS or len(changes) - np.argmin(changes or [0]) > _PATIENCE:
        return "more blocks have stopped helping"
    return ""


def _extrapolate(change: float, changes: list[float]) -> float:
    """The sum of the changes still to come, if they keep falling at the latest rate; never less than the last one."""
    if len(changes) < 2:
        return 2 * change
    rate = min(changes[-1] / changes[-2], _SLOWEST_RATE) if changes[-2] else _SLOWEST_RATE
    return max(change * max(1.0, 1.5 * rate / (1 - rate)), _FASTEST_RATE * changes[-2])


def _judge(latest: Response, earlier: Response | None, changes: list[float], tolerance: Voltage, obstacle: str) -> Fit:
    if latest.model.exact:
        error = 0.0
    else:
        error = _extrapolate(latest.distance_to(earlier), changes) if earlier else latest.swing
    rounding = SINGLE_PRECISION_ERROR if latest.single_precision else DOUBLE_PRECISION_ERROR
    if not tolerance.is_share and error > tolerance.value and not obstacle:
        return Fit(latest, error, tolerance.value, "not yet")  # which spares finding the swing
    estimate, allowed = error + latest.inputs.left_out + rounding * latest.swing, tolerance.volts(latest.swing)
    return Fit(latest, estimate, allowed, "" if estimate <= allowed else obstacle or "not yet")
