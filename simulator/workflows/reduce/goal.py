"""What a reduction is asked for."""

import math
import re
from dataclasses import dataclass
from numbers import Integral

from reduction.methods import METHODS
from simulator.errors import InputError
from simulator.netlist.numbers import parse_number

DEFAULT_TOL, DEFAULT_FMAX = 0.01, 1e10
_SMALLEST_TOL = 1e-9


@dataclass(frozen=True)
class Goal:
    method: str  # "auto" leaves the form of each net to the count of elements
    q: int | None
    tol: float
    fmax: float
    shift: float | None
    as_netlist: bool = True  # a saved model holds matrices, so one that was asked for by name may be dense

    @property
    def is_forced(self) -> bool:
        return self.method != "auto" or self.q is not None

    @property
    def full_method(self) -> str:
        return "turbomor" if self.method == "auto" else self.method


def checked_goal(
    method: str, q: int | None, tol: float | str | None, fmax: float | str | None, shift: float | str | None
) -> Goal:
    method = str(method).lower()
    if method not in ("auto", *METHODS):
        raise InputError(f"There is no method '{method}'. Choose from auto, {', '.join(METHODS)}.")
    if q is not None and (isinstance(q, bool) or not isinstance(q, Integral) or q < 1):
        raise InputError(f"q is {q!r}. It counts the model's blocks, so give a whole number from 1 up.")
    share = DEFAULT_TOL if tol is None else _share(tol)
    if not _SMALLEST_TOL <= share < 1:
        raise InputError(f"The tolerance is {tol}. Give a share between {_SMALLEST_TOL:g} and 1, such as 1% or 0.01.")
    hertz = DEFAULT_FMAX if fmax is None else _frequency(fmax)
    if not 1e-6 <= hertz <= 1e18:
        raise InputError(f"fmax is {fmax}. Give a frequency from 1e-6 to 1e18 Hz, such as 5G.")
    point = None if shift is None or str(shift).lower() == "auto" else _number("The shift", shift)
    if point is not None and not 0 <= point < math.inf:
        raise InputError(f"The shift is {shift}. Give auto, or an expansion point in 1/s from 0 up.")
    return Goal(method, None if q is None else int(q), share, hertz, point)


def _share(tol: float | str) -> float:
    if isinstance(tol, str) and tol.strip().endswith("%"):
        return _number("The tolerance", tol.strip()[:-1]) / 100
    return _number("The tolerance", tol)


def _frequency(fmax: float | str) -> float:
    # To SPICE, 500MHz is half a hertz. Nobody who writes it means that.
    if isinstance(fmax, str) and fmax.strip().endswith("M"):
        raise InputError(f"fmax is {fmax}, and to SPICE M means milli. For megahertz, write {fmax.strip()}Hz.")
    return _number("fmax", re.sub(r"(?i)mhz", "meg", fmax) if isinstance(fmax, str) else fmax)


def _number(what: str, given: float | str) -> float:
    try:
        return parse_number(given) if isinstance(given, str) else float(given)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} cannot be read: {error}.") from None
