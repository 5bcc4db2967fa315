"""The fields of .tran and .ac. Errors are ValueErrors, for the caller to place."""

import math
from itertools import pairwise
from typing import Any, cast

from simulator.circuit import Ac, Tran
from simulator.netlist.spice.fields import split_keywords
from simulator.netlist.spice.limits import MAX_ROWS
from simulator.netlist.spice.notes import Note
from simulator.netlist.spice.parameters import Scope

_DEFAULT_ROWS = 1000
_ROWS_OF_INTERVALS = 100_000  # a short, fine interval must not make millions of rows of a long, coarse one
_TRAN = "Write .tran tstep tstop [tstart [tmax]] [uic]"
_AC = "Write .ac dec|oct|lin points fstart fstop, or .ac list frequencies"


def parse_tran(fields: list[str], scope: Scope, note: Note) -> tuple[Tran, float]:
    """The analysis, and its tstep as written, which fills in the edges that a waveform leaves out."""
    alone, pairs = split_keywords(fields)
    flags = {field.lower() for field in alone} & {"uic", "noop", "startup", "sweep", "steady", "nodiscard", "step"}
    flags -= {"step"} if scope.defines("step") else set()
    if unknown := sorted(flags - {"uic", "noop", "startup"}) + sorted(pairs.keys() - {"start"}):
        raise ValueError(f"'{unknown[0]}' is not supported. {_TRAN}")
    times = [scope.evaluate(field, "", note) for field in alone if field.lower() not in flags]
    written_step = times[0] if len(times) > 1 else 0.0
    if _has_intervals(times, scope, note):
        times = _one_interval(times[::2], times[1::2], note)
    if not 1 <= len(times) <= 4 or (pairs and len(times) > 2):
        raise ValueError(f"this is neither one interval nor pairs of a step and a rising end. {_TRAN}")
    step, stop, start, max_step = [*([0.0] if len(times) == 1 else []), *times, 0.0, 0.0][:4]
    if pairs:
        start = scope.evaluate(pairs["start"], "", note)
    if min(step, start, max_step) < 0 or stop <= 0:
        raise ValueError("tstep, tstart and tmax cannot be negative, and tstop must be above 0. Correct the times")
    if start >= stop:
        raise ValueError(f"tstart ({start:g}) is not before tstop ({stop:g}). Write .tran tstep tstop [tstart [tmax]]")
    if step == 0:
        note(f"there is no tstep, so a row is printed every tstop/{_DEFAULT_ROWS}")
        step = stop / _DEFAULT_ROWS
    elif step > stop:
        note("tstep is longer than tstop, so only the two ends are printed")
        step = stop
    if stop - start > MAX_ROWS * step * (1 + 1e-9):
        raise ValueError(f"tstop/tstep asks for more than the limit of {MAX_ROWS:,} rows. Use a longer tstep")
    return Tran(step, stop, start, max_step or None, bool(flags - {"startup"})), written_step


def _has_intervals(times: list[float], scope: Scope, note: Note) -> bool:
    """Whether these are HSPICE's `tstep1 tstop1 tstep2 tstop2 ...`."""
    if len(times) < 4 or len(times) % 2 or min(times) <= 0 or any(a >= b for a, b in pairwise(times[1::2])):
        return False
    if len(times) == 4 and times[2] < times[1]:
        if not scope.dialect.intervals:
            note("the last two numbers were read as tstart and tmax; in HSPICE they are a second interval")
            return False
        scope.dialect.unsure(
            note, "the last two numbers are a second interval, as in HSPICE; in ngspice, tstart and tmax"
        )
    return True


def _one_interval(steps: list[float], stops: list[float], note: Note) -> list[float]:
    step = min(steps)
    step *= math.ceil(min(stops[-1] / step / _ROWS_OF_INTERVALS, 1e300))
    note(f"the {len(steps)} intervals are run as one, to {stops[-1]:g} s, with a row every {step:g} s")
    return [step, stops[-1]]


def parse_ac(fields: list[str], scope: Scope, note: Note) -> Ac:
    spacing = fields[0].lower() if fields else ""
    if spacing not in ("dec", "oct", "lin", "list", "poi"):  # Xyce may leave out lin
        spacing, fields = "lin", ["lin", *fields]
    if "=" in fields or "sweep" in map(str.lower, fields):
        raise ValueError(f"a sweep or a table of data is not supported. {_AC}")
    numbers = [scope.evaluate(field, "", note) for field in fields[1:]]
    if min(numbers, default=-1) < 0:
        raise ValueError(f"this needs frequencies, and none below 0. {_AC}")
    if spacing in ("list", "poi"):
        if not (listed := tuple(sorted(set(numbers[spacing == "poi" :])))):
            raise ValueError(f"this lists no frequency. {_AC}")
        return Ac("list", len(listed), listed[0], listed[-1], listed)
    if len(numbers) != 3 or numbers[0] < 1 or numbers[0] % 1:
        raise ValueError(f"this needs a whole number of points and two frequencies. {_AC}")
    points, start, stop = numbers
    if stop < start or (start == 0 and spacing != "lin"):
        raise ValueError(f"the frequencies must rise, and from above 0 on a log scale. {_AC}")
    spans = 1 if spacing == "lin" else (math.log(stop) - math.log(start)) / math.log(10 if spacing == "dec" else 2)
    if points * spans > MAX_ROWS:
        raise ValueError(f"this asks for more than the limit of {MAX_ROWS:,} frequencies. Use fewer points")
    return Ac(cast(Any, spacing), int(points), start, stop)
