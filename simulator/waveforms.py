"""The sources' waveforms at given times, and what joining those samples with straight lines would miss."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reduction.linalg.kernels.jit import kernel
from simulator.circuit import EXP, PWL, SIN, Shapes

_SAME_TIME = 1e-12  # relative: a corner this near a sample is on it, and the sample is the value before it
BEND, JUMP = 1, 2  # flags in Samples.corners


@dataclass(frozen=True, eq=False)
class Samples:
    """Step k runs from time k to time k + 1. A corner at a sample belongs to the step that starts there."""

    values: np.ndarray  # (times, shapes)
    missed_area: np.ndarray  # (steps, shapes): the integral over the step, less the trapezoid's
    missed_height: np.ndarray  # (steps, shapes): the farthest from the chord, as a share of the shape's range
    corners: np.ndarray  # (steps, shapes) int8


class Waveforms:
    def __init__(self, shapes: Shapes) -> None:
        self.shapes = shapes
        self._of_kind = {kind: np.flatnonzero(shapes.kind == kind) for kind in (PWL, SIN, EXP)}

    def __len__(self) -> int:
        return len(self.shapes)

    @cached_property
    def range(self) -> np.ndarray:
        """How far each shape moves: 0 for a constant one."""
        spans, lines = np.ones(len(self)), self._of_kind[PWL]
        if len(lines):
            values, starts = self.shapes.values, self.shapes.start[lines]
            spans[lines] = np.maximum.reduceat(values, starts) - np.minimum.reduceat(values, starts)
        return spans

    def corner_counts(self, stop: float) -> np.ndarray:
        """About how many points of each shape a run to `stop` passes."""
        shapes, lines = self.shapes, self._of_kind[PWL]
        counts = np.diff(shapes.start).astype(float)
        period = shapes.times[shapes.start[lines + 1] - 1] - shapes.parameters[lines, 0]
        repeating, period = lines[period > 0], period[period > 0]
        counts[repeating] *= np.clip((stop - shapes.delay[repeating]) / period, 1, shapes.parameters[repeating, 1])
        return counts

    def frequencies(self) -> np.ndarray:
        """Hertz for each sine, with its decay rate counted in; 0 for the other shapes."""
        frequency, decay = self.shapes.parameters[:, :2].T
        return np.where(self.shapes.kind == SIN, np.hypot(frequency, decay / (2 * np.pi)), 0.0)

    def fastest_edges(self) -> np.ndarray:
        """The time that each shape would take to cross its range at its steepest: 0 at a jump, infinity if flat."""
        shapes, lines, rates = self.shapes, self._of_kind[PWL], np.pi * self.frequencies()
        with np.errstate(divide="ignore", invalid="ignore"):
            if len(lines):
                slope = np.r_[abs(np.diff(shapes.values) / np.diff(shapes.times)), 0.0]
                slope[shapes.start[lines + 1] - 1] = 0.0
                rates[lines] = np.fmax.reduceat(slope, shapes.start[lines]) / self.range[lines]
            rates[self._of_kind[EXP]] = 1 / shapes.parameters[self._of_kind[EXP]][:, [0, 2]].min(axis=1)
            return np.where(rates > 0, 1 / rates, np.inf)

    def at(self, time: float) -> np.ndarray:
        return self.sample(np.array([time])).values[0]

    def sample(self, times: np.ndarray) -> Samples:
        """Evaluate every shape at rising times."""
        shapes, steps = self.shapes, (len(times) - 1, len(self))
        samples = Samples(np.empty((len(times), len(self))), np.zeros(steps), np.zeros(steps), np.zeros(steps, np.int8))
        if len(lines := self._of_kind[PWL]):
            _walk_lines(
                lines, shapes.delay, shapes.parameters, shapes.start, shapes.times, shapes.values, self.range,
                np.ascontiguousarray(times), samples.values, samples.missed_area, samples.missed_height,
                samples.corners,
            )  # fmt: skip
        if len(sines := self._of_kind[SIN]):
            frequency, decay, phase = shapes.parameters[sines].T
            u = np.maximum(times[:, None] - shapes.delay[sines], 0)
            samples.values[:, sines] = np.exp(-decay * u) * np.sin(2 * np.pi * frequency * u + phase)
            samples.corners[:, sines] = starts = _begins_within(times, np.maximum(shapes.delay[sines], 0))
            before = np.diff(times)[:, None] - np.diff(u, axis=0)
            samples.missed_height[:, sines] = starts * 2 * np.pi * self.frequencies()[sines] * np.minimum(before, u[1:])
        if len(exponentials := self._of_kind[EXP]):
            rise, gap, fall = shapes.parameters[exponentials].T
            samples.values[:, exponentials] = 0.0
            _add_exponential(samples, times, exponentials, shapes.delay[exponentials], rise, 1.0)
            _add_exponential(samples, times, exponentials, shapes.delay[exponentials] + gap, fall, -1.0)
        return samples


def _begins_within(times: np.ndarray, start: np.ndarray) -> np.ndarray:
    begun = start < times[:, None] * (1 - _SAME_TIME)
    return begun[1:] & ~begun[:-1]


def _add_exponential(
    samples: Samples, times: np.ndarray, columns: np.ndarray, start: np.ndarray, tau: np.ndarray, sign: float
) -> None:
    u = np.maximum(times[:, None] - start, 0)
    risen, h = -np.expm1(-u / tau), np.diff(times)[:, None]
    area = np.diff(u, axis=0) - tau * np.diff(risen, axis=0) - h * (risen[1:] + risen[:-1]) / 2
    samples.values[:, columns] += sign * risen
    samples.missed_area[:, columns] += sign * area
    # A bend and a curve can cancel in the area, so count the bend as well.
    starts = _begins_within(times, start)
    samples.missed_height[:, columns] += 2 * abs(area) / h + starts * risen[1:] * (1 - np.diff(u, axis=0) / h)
    samples.corners[:, columns] |= starts


@kernel
def _walk_lines(
    lines: np.ndarray,
    delay: np.ndarray,
    parameters: np.ndarray,
    start: np.ndarray,
    point_times: np.ndarray,
    point_values: np.ndarray,
    spans: np.ndarray,
    times: np.ndarray,
    values: np.ndarray,
    missed_area: np.ndarray,
    missed_height: np.ndarray,
    corners: np.ndarray,
) -> None:
    """Walk along each PWL and the times together, from point (ta, va) to point (tb, vb)."""
    for s in lines:
        first, last = start[s], start[s + 1] - 1
        period = point_times[last] - parameters[s, 0]
        again, cycle, i = last, 0.0, first
        if period > 0:
            again = first
            while again < last and point_times[again] < parameters[s, 0]:
                again += 1
            # Begin a cycle early, so that the walk itself settles which side of a boundary the first time is on.
            cycle = np.floor((times[0] - delay[s] - parameters[s, 0]) / period) - 1
            if cycle > parameters[s, 1] - 1:
                cycle = parameters[s, 1] - 1
            if cycle > 0:
                i = again
            else:
                cycle = 0.0
        else:
            period = 0.0
        shift, beyond = delay[s] + cycle * period, last
        while i + 1 < beyond:  # bisect to a point before the first time
            middle = (i + beyond) // 2
            if shift + point_times[middle] < times[0] * (1 - _SAME_TIME):
                i = middle
            else:
                beyond = middle
        ta, va, tb, vb = -np.inf, point_values[i], shift + point_times[i], point_values[i]
        slope, t0, u0 = 0.0, times[0], va
        for k in range(len(times)):
            t1 = times[k]
            t, u, area, flags = t0, u0, 0.0, 0
            t_high, high, t_low, low = t0, u0, t0, u0
            while tb < t1 * (1 - _SAME_TIME):
                area += (tb - t) * (u + vb) / 2
                t, u, ta, va = tb, vb, tb, vb
                if vb > high:
                    t_high, high = tb, vb
                if vb < low:
                    t_low, low = tb, vb
                if i < last:
                    i += 1
                    tb, vb = shift + point_times[i], point_values[i]
                elif period > 0 and cycle + 1 < parameters[s, 1]:
                    cycle += 1
                    i, shift = again, delay[s] + cycle * period
                    vb = point_values[i]
                else:
                    tb = np.inf
                if tb - ta > _SAME_TIME * abs(ta):
                    if (vb - va) / (tb - ta) != slope:
                        flags |= BEND
                    slope = (vb - va) / (tb - ta)
                elif vb != va:
                    flags |= JUMP
            u1 = vb if t1 >= tb * (1 - _SAME_TIME) or va == vb else va + slope * (t1 - ta)
            values[k, s] = u1
            if flags and k:
                h = t1 - t0
                area += (t1 - t) * (u + u1) / 2 - h * (u0 + u1) / 2
                height = 2 * abs(area) / h
                for off_chord in (high - (u1 - u0) * (t_high - t0) / h, low - (u1 - u0) * (t_low - t0) / h):
                    if abs(off_chord - u0) > height:
                        height = abs(off_chord - u0)
                missed_area[k - 1, s], missed_height[k - 1, s], corners[k - 1, s] = area, height / spans[s], flags
            t0, u0 = t1, u1
