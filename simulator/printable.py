"""Users' text, made safe for a terminal. It imports nothing heavy, so that any error can be shown."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

_NAMES_IN_A_NOTE = 3


def printable(text: str | Path, longest: int | None = None) -> str:
    """The text with control characters spelled out (\\x1b), and its middle cut if it is over `longest` characters."""
    text = str(text).replace("\t", " ")
    if not text.isprintable():
        text = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
    if longest is not None and len(text) > longest:
        half = (longest - 3) // 2
        return f"{text[:half]}...{text[-half:]}"
    return text


def some_of(items: Any, spell: Callable[[Any], str] = str) -> str:
    """The first few of a list or an array, for a message: a, b, c and 4 more."""
    more = len(items) - _NAMES_IN_A_NOTE
    return ", ".join(map(spell, items[:_NAMES_IN_A_NOTE])) + (f" and {more:,} more" if more > 0 else "")
