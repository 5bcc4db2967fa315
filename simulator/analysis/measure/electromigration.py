"""A design's wires and vias against the current limits of its LEF."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from simulator.analysis.measure.magnitudes import Magnitudes
from simulator.circuit import Circuit
from simulator.errors import InputError
from simulator.layout import PACKAGE
from simulator.quantities import Voltage
from simulator.results import Check, Electromigration, Result

_HIGHEST_SHARE = 10  # past this, a bare number is a percentage that lacks its sign


def em_limit(given: float | str | None) -> float | None:
    """The share that --max-em allows."""
    if given is None:
        return None
    limit = Voltage.of(given, "--max-em")
    if limit.value > _HIGHEST_SHARE and not limit.is_share:
        raise InputError(
            f"--max-em: {given} would be {limit.value:g} times the LEF's limit. Write {given}% for a share."
        )
    return limit.value


def check_em_limit(circuit: Circuit, limit: float | None) -> None:
    """Refuse, before the run, a limit that there is nothing to hold to."""
    if limit is not None and circuit.layout is None:
        raise InputError(
            f"--max-em: {circuit.files[0]} is a SPICE deck, which has no layers and no current limits. Give a design "
            "file, or use --currents for the busiest resistors."
        )


def has_transient_limits(circuit: Circuit) -> bool:
    """Whether any wire or via has a limit on its RMS or its peak current, which only a run can give."""
    return circuit.layout is not None and bool(np.isfinite(circuit.layout.segments.limits[:, 1:]).any())


def with_electromigration(
    result: Result,
    circuit: Circuit,
    mean_volts: Callable[[], np.ndarray],
    measured: Magnitudes | None,
    limit: float | None,
) -> Result:
    """The result with its layout, and with each of the LEF's limits set against the current that it is for.

    `mean_volts` gives the nodes' voltages under the mean loads, and so each average current. In a static run that is
    the RMS and the peak too, so those limits count only where they are the tighter.
    """
    if (layout := circuit.layout) is None:
        return result
    segments, resistors = layout.segments, circuit.resistors
    applies, currents = np.isfinite(segments.limits), np.zeros(segments.limits.shape)
    if applies.any():
        volts = mean_volts()
        currents[:] = (abs(volts[resistors.a] - volts[resistors.b]) / resistors.value)[:, None]
    if measured is None:
        applies[:, 1:] &= ~(segments.limits[:, 1:] >= segments.limits[:, :1])
    elif not len(measured.peak):  # none was recorded
        applies[:, 1:] = False
    else:
        currents[:, 1], currents[:, 2] = measured.rms, measured.peak
    resistor, kind = np.nonzero(applies)
    order = np.argsort(-currents[applies] / segments.limits[applies], kind="stable")
    resistor, kind = resistor[order], kind[order]
    unchecked = [layout.layers[k] for k in np.unique(segments.layer[~applies.any(axis=1) & (segments.kind != PACKAGE)])]
    current, allowed = currents[resistor, kind], segments.limits[resistor, kind]
    em = Electromigration(resistors.names, resistor, kind, current, allowed, unchecked, limit)
    notes, checks, doubts = list(result.notes), list(result.checks), list(result.doubts)
    if measured is not None and not len(measured.peak) and has_transient_limits(circuit):
        notes.append("The RMS and peak currents were not checked: they need every node.")
    if unchecked:
        notes.append(f"Electromigration was not checked on {', '.join(unchecked)}: the LEF gives no current limit.")
    if limit is not None:
        checks.append(Check("conductor", "current limit", len(np.unique(resistor[em.share > limit]))))
        if not len(resistor):
            doubts.append(
                "The LEF gives no current limit for any layer of the grid. Add DCCURRENTDENSITY to its layers."
            )
    return replace(result, layout=layout, electromigration=em, notes=notes, checks=checks, doubts=doubts)
