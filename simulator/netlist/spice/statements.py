"""Physical lines to statements: comments are stripped and continuations joined."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from simulator.errors import InputError

_MAY_HOLD_COMMENT = re.compile(r"[;$/]")
_DEAD_LINES = re.compile(rb"(?:[ \t\r\n]*\n|[ \t]*[*;$#][^\n]*\n){1,999}")  # skipped together, as there may be millions
_QUOTED_OR_COMMENT = re.compile(r"""(?<![^\s=(,+])(?:"[^"]*"|'[^']*')|(;|(?<!\S)(?:\$|//))""")
_DIRECTIVE = re.compile(r"""\A(\.[a-z_]+)(?:=|(?=[('"]))""", re.IGNORECASE)  # `.if(a)` and `.temp=50` get a blank
# What word processors and web pages do to a deck. A byte order mark inside a file is left by joining files.
_TYPOGRAPHY = str.maketrans(
    {"\ufeff": "", "\u200b": "", "\u2018": "'", "\u2019": "'", "\u201c": '"', "\u201d": '"', "\u2212": "-"}
)


class Statement(NamedTuple):
    text: str  # on one line, in its own case, without comments
    file: str
    line: int  # the first physical line, from 1
    last_line: int  # comments and blank lines between the two belong to the statement

    @property
    def place(self) -> str:
        return f"{self.file}:{self.line}"

    @property
    def keyword(self) -> str:
        """The first word in lower case: an element's name, or a directive with its dot."""
        return self.text.split(None, 1)[0].lower()

    @property
    def arguments(self) -> str:
        return "".join(self.text.split(None, 1)[1:])

    def refusal(self, cause: object) -> InputError:
        return refusal(f"{self.place}: {self.keyword[:80]}", cause)


def refusal(place: str, cause: object) -> InputError:
    """A cause, given its place. One that has a place already keeps it."""
    if isinstance(cause, InputError):
        return cause
    message = f"{place}: {cause}"
    return InputError(message if message.endswith((".", "?")) else message + ".")


@contextmanager
def placed(statement: Statement) -> Iterator[None]:
    """Give the statement's place to any ValueError."""
    try:
        yield
    except ValueError as error:
        raise statement.refusal(error) from None


def read_statement(text: bytes, offset: int, line: int, file: str) -> Statement | None:
    """The first statement from `offset`, which is on `line`."""
    parts: list[str] = []
    first = last = line
    continued = False
    while offset < len(text):
        if parts and not continued and text[offset : offset + 1].isalpha():
            break
        end = text.find(b"\n", offset) + 1 or len(text)
        if live := strip_comment(text[offset:end].decode(errors="replace")):
            if not parts:
                first = line
            elif live[0] == "+":
                live = live[1:]
            elif not continued:
                break
            continued = live.endswith("\\")
            parts.append(live.rstrip("\\"))
            last = line
        elif dead := _DEAD_LINES.match(text, end):
            line, end = line + text.count(b"\n", end, dead.end()), dead.end()
        offset, line = end, line + 1
    joined = _DIRECTIVE.sub(r"\1 ", " ".join(parts).strip())
    return Statement(joined or "\\", file, first, last) if parts else None


def strip_comment(line: str) -> str:
    """What is live on one physical line, without the blanks around it."""
    line = (line if line.isascii() else line.translate(_TYPOGRAPHY)).strip()
    return "" if line.startswith(("*", "#")) else strip_trailing_comment(line)


def strip_trailing_comment(line: str) -> str:
    if _MAY_HOLD_COMMENT.search(line):
        for found in _QUOTED_OR_COMMENT.finditer(line):
            if found[1]:
                return line[: found.start()].rstrip()
    return line
