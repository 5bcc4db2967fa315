"""Compiled formatting of CSV rows, since nodes.csv can have millions."""

import math

import numpy as np

from reduction.linalg.kernels.jit import inline, kernel

DIGITS = 12
LONGEST_NUMBER = DIGITS + 8  # with its signs, point, exponent and comma

_POWERS = 10.0 ** np.arange(-170, 171)  # applied twice, these span every double
_COMMA, _NEWLINE, _RETURN, _TAB, _QUOTE, _APOSTROPHE, _EQUALS, _PLUS, _MINUS, _AT, _POINT = b",\n\r\t\"'=+-@."
_ZERO, _E, _I, _N, _F = b"0einf"


@kernel
def format_rows(text: np.ndarray, starts: np.ndarray, picks: np.ndarray, numbers: np.ndarray, out: np.ndarray) -> int:
    """Overwrite `out` with rows of the names picks[row], then the numbers[row]. Returns the bytes used."""
    at = 0
    for row in range(numbers.shape[0]):
        for column in range(picks.shape[1]):
            name = picks[row, column]
            at = _put_name(text, starts[name], starts[name + 1] - 1, out, at)
            out[at] = _COMMA
            at += 1
        for column in range(numbers.shape[1]):
            at = _put_number(numbers[row, column], out, at)
            out[at] = _COMMA
            at += 1
        out[at - 1] = _NEWLINE
    return at


@inline
def _put_name(text: np.ndarray, start: int, stop: int, out: np.ndarray, at: int) -> int:
    """What csv_cell does, in at most twice the name's length and three bytes."""
    quoted = False
    for k in range(start, stop):
        byte = text[np.uint64(k)]
        quoted |= (byte == _COMMA) | (byte == _QUOTE) | (byte == _RETURN)
    if quoted:
        out[at] = _QUOTE
        at += 1
    byte = text[start]
    if (byte == _EQUALS) | (byte == _PLUS) | (byte == _MINUS) | (byte == _AT) | (byte == _TAB) | (byte == _RETURN):
        out[at] = _APOSTROPHE
        at += 1
    for k in range(start, stop):
        byte = text[np.uint64(k)]
        out[np.uint64(at)] = byte
        at += 1
        if byte == _QUOTE:
            out[at] = _QUOTE
            at += 1
    if quoted:
        out[at] = _QUOTE
        at += 1
    return at


@inline
def _put_number(value: float, out: np.ndarray, at: int) -> int:
    """Like %.12g, but NaN is an empty cell."""
    if value != value:
        return at
    if value == 0:
        out[at] = _ZERO
        return at + 1
    if value < 0:
        out[at] = _MINUS
        at += 1
        value = -value
    if value == math.inf:
        out[at], out[at + 1], out[at + 2] = _I, _N, _F
        return at + 3
    exponent = math.floor((math.frexp(value)[1] - 1) * 0.30102999566398120)  # the decimal one, or one less
    shift = DIGITS - 1 - exponent
    scaled = value * _POWERS[170 + (shift >> 1)] * _POWERS[170 + shift - (shift >> 1)]
    if scaled + 0.5 >= 10.0**DIGITS:
        scaled *= 0.1
        exponent += 1
    mantissa = int(scaled + 0.5)
    if -4 <= exponent < DIGITS:
        return _put_digits(mantissa, DIGITS + max(-exponent, 0), max(exponent, 0) + 1, out, at)
    at = _put_digits(mantissa, DIGITS, 1, out, at)
    out[at], out[at + 1] = _E, _MINUS if exponent < 0 else _PLUS
    length = 2 if abs(exponent) < 100 else 3
    return _put_digits(abs(exponent), length, length, out, at + 2)


@inline
def _put_digits(number: int, length: int, whole: int, out: np.ndarray, at: int) -> int:
    """The number padded to `length` digits, with a point after the first `whole`, and no trailing zeros after that."""
    rest, ten = np.uint64(number), np.uint64(10)  # unsigned numbers divide faster, and index with no test for a sign
    while length > whole and rest % ten == 0:
        rest //= ten
        length -= 1
    for k in range(length, 0, -1):
        shorter = rest // ten
        out[np.uint64(at + k - (k <= whole))] = np.uint64(_ZERO) + rest - ten * shorter
        rest = shorter
    out[at + whole] = _POINT
    return at + length + (length > whole)
