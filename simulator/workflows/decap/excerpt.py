"""Time steps that keep to the worst moments of a long run."""

from dataclasses import replace

import numpy as np

from simulator.integrate.schedule import Schedule
from simulator.integrate.stimulus import Plan, Stimulus

_MOST_MOMENTS = 12  # each costs a factor; a design's worst cycles are much alike
_AFTER = 0.25  # of the lead-in: capacitors delay a peak


def excerpt(plan: Plan, stimulus: Stimulus, moments: np.ndarray, lead_in: float) -> Plan:
    """The plan's steps from `lead_in` seconds before each of these moments, the first ones first.

    One Euler step, with the loads' mean current, bridges each gap. The run ends after the last moment.
    """
    schedule, times = plan.schedule, plan.schedule.times
    kept = np.zeros(len(schedule), bool)
    for _ in range(_MOST_MOMENTS):
        if not len(moments):
            break
        begin, end = moments[0] - lead_in, moments[0] + _AFTER * lead_in
        kept |= (times[1:] > begin) & (times[:-1] < end)
        moments = moments[(moments < begin + lead_in / 2) | (moments > end - _AFTER * lead_in / 2)]
    kept = kept[: np.flatnonzero(kept).max() + 1]
    follows_gap = kept & ~np.r_[True, kept[:-1]]
    first = np.flatnonzero(kept | np.r_[True, kept[:-1]])  # of the old steps, for each new one
    bounds = times[np.append(first, len(kept))]
    memory = schedule.memory[first] * (kept & ~follows_gap)[first]
    lengths = np.where(kept[first], schedule.lengths[first], np.diff(bounds))
    restore_above = np.where(stimulus.moves_supply, np.inf, 0.0)
    steps = Schedule(bounds, lengths, memory, None, schedule.judged_from)
    return replace(plan, schedule=steps, restore_above=restore_above)
