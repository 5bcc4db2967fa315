"""The currents that a result reports."""

import numpy as np

from simulator.analysis.measure.magnitudes import Magnitudes
from simulator.circuit import Elements
from simulator.equations.system import Equations
from simulator.results import Currents

_BUSIEST = 100


def supply_currents(equations: Equations, measured: Magnitudes) -> Currents:
    which = equations.nets.supplies
    return _currents(equations.circuit.supplies, which, measured, np.arange(len(which)))


def busiest(equations: Equations, measured: Magnitudes) -> np.ndarray:
    """The resistors with the highest peaks or the highest RMS, by peak. A short has no current of its own."""
    ranked = np.flatnonzero(equations.circuit.resistors.value[: len(measured.peak)])
    if len(ranked) > _BUSIEST:
        leaders = [ranked[np.argpartition(-by[ranked], _BUSIEST)[:_BUSIEST]] for by in (measured.peak, measured.rms)]
        ranked = np.union1d(*leaders)
    return ranked[np.argsort(-measured.peak[ranked], kind="stable")]


def busiest_resistors(equations: Equations, measured: Magnitudes) -> Currents:
    ranked = busiest(equations, measured)
    return _currents(equations.circuit.resistors, ranked, measured, ranked)


def _currents(elements: Elements, which: np.ndarray, measured: Magnitudes, columns: np.ndarray) -> Currents:
    ends = elements.a[which] - 1, elements.b[which] - 1
    values = measured.initial[columns] + 0.0, measured.peak[columns], measured.rms[columns]
    return Currents(elements.names.take(which), *ends, *values)
