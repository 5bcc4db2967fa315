"""A run's result, held to its limits."""

from dataclasses import dataclass, replace

import numpy as np

from simulator.analysis.measure.doubts import not_judged, too_close
from simulator.analysis.measure.drop import Drops
from simulator.analysis.measure.electromigration import em_limit
from simulator.analysis.measure.load_drop import load_results
from simulator.integrate.extremes import PairExtremes
from simulator.quantities import Voltage
from simulator.results import Check, Result


@dataclass(frozen=True)
class Reporting:
    """What a result should hold beyond the probes and the drops."""

    limit: Voltage | None = None
    currents: bool = False
    worst_nodes: int = 0
    load_limit: Voltage | None = None
    em_limit: float | None = None

    @property
    def is_limited(self) -> bool:
        """Whether a drop is held to a limit."""
        return bool(self.limit or self.load_limit)

    @classmethod
    def of(
        cls,
        max_drop: float | str | None,
        max_load_drop: float | str | None,
        currents: bool = False,
        worst_nodes: int = 0,
        max_em: float | str | None = None,
    ) -> "Reporting":
        limit = None if max_drop is None else Voltage.of(max_drop, "--max-drop")
        load_limit = None if max_load_drop is None else Voltage.of(max_load_drop, "--max-load-drop")
        return cls(limit, currents, worst_nodes, load_limit, em_limit(max_em))


def judged(
    result: Result,
    drops: Drops,
    reporting: Reporting,
    pairs: PairExtremes | None = None,
    error: np.ndarray | float = 0,
) -> Result:
    """The result with each load's drop, and with the notes and doubts that the drops give rise to.

    A transient run gives the extremes of `drops.pairs()`, and the error of its time steps in volts, by net. Doubts are
    notes too. Without a limit there is no verdict, and they are notes alone.
    """
    load_limit, limited = reporting.load_limit, reporting.is_limited or bool(result.checks)
    loads = load_results(drops, pairs, load_limit)
    over = int(np.count_nonzero(loads.worst_drop > loads.limit))
    doubts = [*drops.circuit.doubts, *result.doubts, *(not_judged(drops, result) if limited else [])]
    if load_limit and np.isnan(loads.worst_drop).all():
        where = "between the probed nodes" if result.nodes.are_some else "on a power or ground net"
        doubts.append(f"No load lies {where}, so --max-load-drop has nothing to judge.")
    checks = [*result.checks, *[Check("load", "load drop limit", over)] * bool(load_limit)]
    result = replace(result, loads=loads, worst_load=loads.worst(result.nodes.names), checks=checks)
    if limited:
        doubts += too_close(result, np.broadcast_to(error, len(result.nets)))
    notes = list(dict.fromkeys([*result.notes, *drops.notes(result.nodes, limited), *doubts]))
    return replace(result, notes=notes, doubts=doubts if limited else [])
