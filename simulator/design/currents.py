"""Each instance's current as one piecewise-linear waveform: the sum of its triangles, with corners on printed rows."""

import numpy as np

from reduction.memory import require_memory
from simulator.circuit import PWL, Shapes
from simulator.design.energy import Pulses, quantile
from simulator.design.toggles import Toggles

# The longest step, as a share of the width of a narrow pulse: rounding then changes that width by under a third.
STEP_IN_A_PULSE = 0.3
_ROUND_STEPS = np.array([1, 2, 2.5, 5])
_PULSES_AT_ONCE = 200_000


def narrow_width(pulses: Pulses, toggles: Toggles) -> float:
    """The width of a narrow pulse: the lower quartile of the widths, weighted by energy."""
    return quantile(pulses.width.ravel(), (abs(pulses.joules) * toggles.counts()[pulses.net]).ravel(), 0.25)


def usual_step(narrow: float, span: float) -> float:
    """A round step that resolves pulses of this width, in a run of this length."""
    longest = min(narrow * STEP_IN_A_PULSE or span / 1000, span / 20)
    power = int(np.floor(np.log10(longest)))
    return float(f"{_ROUND_STEPS[_ROUND_STEPS * 10.0**power <= longest * (1 + 1e-9)].max(initial=1)}e{power}")


def waveforms(pulses: Pulses, toggles: Toggles, step: float, steps: int) -> tuple[np.ndarray, Shapes]:
    """The instances that switch, and the watts of each over time. Every pulse keeps its energy exactly.

    A pulse that would pass an end of the run is moved inside it.
    """
    counts = toggles.activity[pulses.net]
    require_memory(3 * 16 * int(counts.sum()), f"The {counts.sum():,} pulses of current", "Shorten the activity.")
    instances, first = np.unique(pulses.instance, return_index=True)
    batch = (np.cumsum(counts) - counts)[first] // _PULSES_AT_ONCE
    cuts = np.r_[first[np.diff(batch, prepend=-1) > 0], len(counts)]
    points = np.zeros(pulses.instance.max(initial=0) + 1, np.int64)
    times, values, filled = np.empty(3 * counts.sum()), np.empty(3 * counts.sum()), 0  # untouched pages cost nothing
    for begin, end in zip(cuts, cuts[1:], strict=False):
        row, toggle = toggles.of(pulses.net[begin:end])
        row, edge = row + begin, toggles.rises[toggle]
        half = np.clip(np.rint(pulses.width[row, edge] / (2 * step)), 1, steps // 2).astype(np.int64)
        peak = np.rint((toggles.time[toggle] + pulses.middle[row, edge] - toggles.start) / step)
        peak = np.clip(peak, half, steps - half).astype(np.int64)
        height = pulses.joules[row, edge] / (half * step)
        owner, at, watts = _summed(pulses.instance[row], peak, half, height, steps)
        points += np.bincount(owner, minlength=len(points))
        times[filled : filled + len(at)], values[filled : filled + len(at)] = toggles.start + at * step, watts
        filled += len(at)
    count, start = len(instances), np.r_[0, np.cumsum(points[instances])]
    no_repeat = np.full((count, 3), np.nan)
    return instances, Shapes(
        np.full(count, PWL, np.int8), np.zeros(count), no_repeat, start, times[:filled], values[:filled]
    )


def _summed(
    owner: np.ndarray, peak: np.ndarray, half: np.ndarray, height: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The corners of each owner's sum of triangles, in order: owner, step and value."""
    middle, slope = owner * (steps + 1) + peak, height / half
    keys = np.concatenate([middle - half, middle, middle + half])
    order = np.argsort(keys, kind="stable")
    last = np.flatnonzero(np.diff(keys[order], append=-1))
    keys, count = keys[order[last]], len(peak)
    begun = np.cumsum(order < count)[last]
    ended = np.cumsum(order >= 2 * count)[last]
    slopes = np.cumsum(np.concatenate([slope, -2 * slope, slope])[order])[last] * (begun > ended)
    values = np.r_[0, np.cumsum(slopes[:-1] * np.diff(keys))]
    # Between pulses the current is exactly zero, whatever rounding has gathered by then.
    idle = np.r_[0, begun[:-1]] == ended
    values -= values[np.maximum.accumulate(np.arange(len(keys)) * idle)]
    return keys // (steps + 1), keys % (steps + 1), values
