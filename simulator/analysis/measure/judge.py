"""A run's result, held to its limits."""

from dataclasses import replace

import numpy as np

from simulator.analysis.measure.doubts import not_judged, with_doubts
from simulator.analysis.measure.drop import Drops
from simulator.analysis.measure.load_drop import load_results
from simulator.integrate.extremes import PairExtremes
from simulator.quantities import Voltage
from simulator.results import Check, Result


def judged(
    result: Result,
    drops: Drops,
    limit: Voltage | None,
    load_limit: Voltage | None,
    pairs: PairExtremes | None = None,
    error: float | np.ndarray = 0.0,
) -> Result:
    """The result with each load's drop, and with the notes and doubts that the drops give rise to.

    A transient run gives the extremes of `drops.pairs()`, and the error of its time steps in volts, by net.
    """
    loads, limited = load_results(drops, pairs, load_limit), bool(limit or load_limit or result.checks)
    over = int(np.count_nonzero(loads.worst_drop > loads.limit))
    doubts = [*result.doubts, *not_judged(drops, result)] if limited else result.doubts
    if load_limit and np.isnan(loads.worst_drop).all():
        where = "between the probed nodes" if result.nodes.are_some else "on a power or ground net"
        doubts.append(f"No load lies {where}, so --max-load-drop has nothing to judge.")
    result = replace(
        result,
        loads=loads,
        worst_load=loads.worst(result.nodes.names),
        checks=[*result.checks, *[Check("load", "load drop limit", over)] * bool(load_limit)],
        doubts=doubts,
        notes=[*result.notes, *drops.notes(result.nodes, limited)],
    )
    return with_doubts(result, drops.circuit, limited, error)
