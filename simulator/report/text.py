"""Numbers and users' names, as people read them."""

import math

NO_VALUE = "-"
_PREFIXES = dict(zip(range(-18, 15, 3), [*"afpnµm", "", *"kMGT"], strict=True))


def format_si(value: float | None, unit: str, digits: int = 5) -> str:
    """A value with an SI prefix and at most this many significant digits: 242.64 mV, 1.8 V, 3 nV."""
    if value is None or math.isnan(value):
        return NO_VALUE
    scale, prefix = si_prefix(float(f"{value:.{digits}g}"))  # rounded first, so that 999.999 mV becomes 1 V
    return f"{float(f'{value / scale:.{digits}g}') + 0.0:.{max(digits, 3)}g} {prefix}{unit}"


def si_prefix(value: float) -> tuple[float, str]:
    """The power of 1000 that brings the value between 1 and 1000, and its prefix; (1, "") where there is none."""
    if not math.isfinite(value):
        return 1.0, ""
    exponent = int(f"{value:e}".partition("e")[2]) // 3 * 3
    return (10.0**exponent, _PREFIXES[exponent]) if exponent in _PREFIXES else (1.0, "")


def format_nominal(volts: float) -> str:
    """A supply as people say it: 0.9 V, not 900 mV."""
    return f"{volts:.5g} V" if 0.1 <= abs(volts) < 1 else format_si(volts, "V")


def format_share(share: float | None) -> str:
    return NO_VALUE if share is None else f"{100 * share:.{4 if share >= 0.1 else 3}g}%"


def format_speedup(speedup: float) -> str:
    if not math.isfinite(speedup):
        return NO_VALUE
    return f"{speedup:.2g}x" if speedup < 1 else f"{speedup:.{1 if speedup < 100 else 0}f}x"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quantity_of(probe: str) -> tuple[str, str]:
    """What a probe of this name measures, and in which unit."""
    return ("Current", "A") if probe.startswith("i(") else ("Voltage", "V")
