"""A deck as it is written, unflattened: its files, its subcircuits, and the R and C lines that could be reduced.

Unlike the simulator's reader this accepts any element and any directive, since they only have to pass through.
"""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import takewhile
from typing import NamedTuple

from simulator.names import Names
from simulator.netlist.numbers import parse_number
from simulator.netlist.spice.deck import OPTIONS, OUTPUTS, Deck, with_keyword_parted
from simulator.netlist.spice.elements import Conditions, Element, passive_value, split_call, split_element
from simulator.netlist.spice.fields import unquoted
from simulator.netlist.spice.limits import MAX_NESTING
from simulator.netlist.spice.parameters import Declarations, Scope
from simulator.netlist.spice.statements import Statement, split_statements
from simulator.netlist.spice.title import FirstLine, judge_first_line
from simulator.progress import announce
from simulator.workflows.reduce.spice_mentions import Mentions

GROUNDS = ("0", "gnd", "gnd!")

_INCLUDES = (".include", ".inc", ".incl")
_PARAMETERS = (".param", ".params", ".parameter", ".parameters", ".global_param")
_WITHOUT_NODES = (".tran", ".ac", ".op", ".temp", ".title", ".width", ".func", ".model", *OPTIONS, *_PARAMETERS)
_ARGUMENT = re.compile(r""""[^"]*"|'[^']*'|\S+""")
_DATA_FILE = re.compile(
    r"""(?i)(?:(?<![^\s(,])\w*file(?:\s*=\s*|\s+)|^\.(?:hdl|vec|osdi)\s+)("[^"]*"|'[^']*'|[^\s()]+)"""
)
_LITERAL = re.compile(r"[-+]?[0-9.][\w.]*(?:(?<=[eEdD])[-+][\w.]*)?")
_OUTSIDE_THE_VALUE = re.compile(r"(?i)\b(?:ic|ac|noisy)\s*=")
_TIME = re.compile(r"(?i)\btime\b")
_NO_PARAMETERS = Scope(Declarations())


@dataclass(eq=False)
class Text:
    """One reading of one file."""

    path: str
    content: bytes
    links: list["Link"] = field(default_factory=list)
    ends: list[Statement] = field(default_factory=list)


class Link(NamedTuple):
    """A statement that names another file."""

    statement: Statement
    written: str  # the name, with its quotes
    path: str
    included: Text | None  # where its lines could stand in the statement's place


class Wire(NamedTuple):
    """A resistor or capacitor with a constant value."""

    name: str
    a: str
    b: str
    value: float
    label: str  # a bare word after the value, which may yet turn out to name a model
    statement: Statement
    text: Text


@dataclass(eq=False)
class Body:
    name: str | None = None  # None at the top level
    pins: list[str] = field(default_factory=list)
    opened: Statement | None = None
    wires: list[Wire] = field(default_factory=list)
    others: list[Statement] = field(default_factory=list)  # the R and C lines that must stay
    instances: list[list[str]] = field(default_factory=list)  # name, pins, subcircuit
    names: set[str] = field(default_factory=set)  # of its other elements
    mentions: Mentions = field(default_factory=Mentions)


class Survey:
    def __init__(self, path: str, content: bytes, title: str) -> None:
        deck = Deck(path, {})
        self.files, self.notes = deck.files, deck.notes
        self.main, self.top = Text(path, content), Body()
        self.bodies = [self.top]
        self.everywhere = Mentions()  # global nodes, and what an .alter block may replace
        self.initial = Mentions()  # nodes of .ic statements
        self.declarations = Declarations()
        self.sources: list[Statement] = []
        self.analyses: list[Statement] = []  # and options
        self.models: set[str] = set()
        self.has_outputs = self.lacks_library = False
        self._open, self._chain = [self.top], [(os.path.realpath(path), "")]
        self._conditions, self._altered = 0, False
        self._control: Statement | None = None

        first = judge_first_line(content, deck, title)
        is_read = first.is_read and first.statement is None
        self._read(self.main, split_statements(content, path, 1 if is_read else 2), is_fixed=False)
        for opened, closer in ((self._control, ".endc"), (self._open[-1].opened, ".ends")):
            if opened:
                raise opened.refusal(f"{''.join(opened.arguments.split()[:1]) or 'this'} is never closed. Add {closer}")
        self.has_title = not (is_read or self._takes_first_line(first))
        _settle_mentions(self)

    def _takes_first_line(self, first: FirstLine) -> bool:
        """The title rule: line 1 is an element only if the rest of the deck shares its nodes."""
        if first.statement is None:
            return False
        if first.is_read and first.element:
            nodes = self.top.mentions.words | {node for wire in self.top.wires for node in (wire.a, wire.b)}
            known = [node in nodes for node in (first.element.a, first.element.b) if node not in GROUNDS]
            if any(known) and (all(known) or first.element.name[0] not in "ci"):
                name = first.element.name
                self.notes.add(
                    first.statement.place, f"line 1 was read as the element {name}; --title yes makes it the title"
                )
                self._take_element(first.statement, self.main, is_fixed=False)
                return True
        if first.statement.keyword[0] in "xm":  # a device, if this file is ever included in another
            self.top.mentions.add_element(first.statement.text)
        return False

    def _read(self, text: Text, statements: Iterable[Statement], *, is_fixed: bool) -> None:
        lines: list[bytes] = []
        for k, statement in enumerate(map(with_keyword_parted, statements), 1):
            if k % 50_000 == 0:
                announce(f"Reading {os.path.basename(text.path)}")
            try:
                if self._control:  # its $ starts a variable, not a comment
                    lines = lines or text.content.split(b"\n")
                    self._take_command(statement, b" ".join(lines[statement.line - 1 : statement.last_line]).decode())
                elif statement.text[0] == ".":
                    self._take_directive(statement, text, is_fixed or bool(text.ends))
                else:  # ngspice reads on after .end, and others do not
                    self._take_element(statement, text, is_fixed=is_fixed or bool(text.ends))
            except ValueError as error:
                raise statement.refusal(error) from None

    def _take_command(self, statement: Statement, whole: str) -> None:
        if statement.keyword == ".endc":
            self._control = None
        elif statement.keyword in ("tran", "ac"):
            self.analyses.append(statement._replace(text=f".{statement.text}"))
        else:
            self.top.mentions.add_text(whole)
            self.has_outputs |= "v(" in whole.lower()

    def _take_element(self, statement: Statement, text: Text, *, is_fixed: bool) -> None:
        body, letter = self._open[-1], statement.text[0].lower()
        if letter in "rc":
            if not (is_fixed or self._conditions or self._altered):
                element = split_element(statement.text)
                value, label = _constant_value(element)
                if value is not None:
                    body.wires.append(Wire(element.name, element.a, element.b, value, label, statement, text))
                    return
            if not is_fixed or len(self._chain) == 1 or body is self.top:
                body.others.append(statement)
        elif letter == "x":
            body.instances.append(split_call(statement.text)[0])
        elif letter in "vi" or (letter in "beg" and _TIME.search(statement.text)):
            self.sources.append(statement)
        body.names.add(statement.keyword)
        body.mentions.add_element(statement.text)
        if self._altered:
            self.everywhere.words.add(statement.keyword)
        self._link_data_file(statement, text)

    def _take_directive(self, statement: Statement, text: Text, is_fixed: bool) -> None:
        keyword, arguments, body = statement.keyword, statement.arguments, self._open[-1]
        if keyword in (".subckt", ".macro"):
            name, *pins = split_call(arguments)[0] or [""]
            self._open.append(Body(name, pins, statement))
            self.bodies.append(self._open[-1])
        elif keyword in (".ends", ".eom"):
            if body is self.top:
                raise ValueError("no subcircuit is open here. Remove it, or write .end to end the deck")
            self._open.pop()
        elif keyword in _INCLUDES:
            self._include(statement, text, arguments, "", is_fixed)
        elif keyword == ".lib":
            self._take_library(statement, text)
        elif keyword in (".if", ".endif", ".endl"):
            self._conditions = max(self._conditions + (1 if keyword == ".if" else -1), 0)
        elif keyword == ".control":
            self._control = statement
        elif keyword == ".end":
            text.ends.append(statement)
        elif keyword == ".global":
            self.everywhere.words.update(split_call(arguments)[0])
        elif keyword in _WITHOUT_NODES:
            self._take_setting(statement, body)
            body.mentions.add_expressions(arguments)
        else:
            self._altered |= keyword == ".alter"
            self.has_outputs |= keyword in (*OUTPUTS, ".measure", ".meas") and "(" in arguments
            body.mentions.add_text(arguments)
            if keyword in (".ic", ".dcvolt"):
                self.initial.add_text(arguments)
        if keyword not in OUTPUTS:  # whose file= is one to write
            self._link_data_file(statement, text)

    def _take_setting(self, statement: Statement, body: Body) -> None:
        if statement.keyword == ".model":
            name = statement.arguments.lower().replace("(", " ").partition(" ")[0]
            self.models.update((name, name.rpartition(".")[0]))  # a binned model is name.1
        elif statement.keyword in (".tran", ".ac", *OPTIONS):
            self.analyses.append(statement)
        elif statement.keyword in _PARAMETERS and body is self.top:
            with suppress(ValueError):  # they serve only to find the fastest edge
                self.declarations.add_parameters(statement.arguments, statement.place)

    def _take_library(self, statement: Statement, text: Text) -> None:
        written, *section = _ARGUMENT.findall(statement.arguments) or [""]
        name = unquoted(written)
        exists = self.files.search(name, text.path)
        if not section and re.search(rb"(?i)\.endl\b", text.content) and not (exists and "." in name):
            self._conditions += 1  # opens a section, which another run may not select
        elif exists:
            self._include(statement, text, written, unquoted(section[0]).lower() if section else "", is_fixed=True)
        else:
            self.lacks_library = True
            missing = "a library was not found, and was taken to hold only models and subcircuits"
            self.notes.add(f"{statement.place}: {name}", missing)

    def _include(self, statement: Statement, text: Text, written: str, section: str, is_fixed: bool) -> None:
        path = self.files.find(unquoted(written), text.path)
        if (step := (os.path.realpath(path), section)) in self._chain:
            if self._conditions:  # a library's sections may call one another
                return
            raise ValueError(f"{path} includes itself, directly or through other files. Break the cycle")
        if len(self._chain) > MAX_NESTING:
            raise ValueError(f"files are included past the limit of {MAX_NESTING} levels. Flatten them")
        inner = Text(path, self.files.read(path))
        text.links.append(Link(statement, written, path, None if is_fixed else inner))
        statements = split_statements(inner.content, path)
        self._chain.append(step)
        self._read(inner, _section(statements, section) if section else statements, is_fixed=is_fixed)
        self._chain.pop()
        if is_fixed:
            inner.content = b""  # a process library can be large

    def _link_data_file(self, statement: Statement, text: Text) -> None:
        if statement.text[0] == "." or "file" in statement.text.lower():
            for written in _DATA_FILE.findall(statement.text):
                if path := self.files.search(unquoted(written), text.path):
                    self.files.index(path)
                    text.links.append(Link(statement, written, path, None))


def _settle_mentions(survey: Survey) -> None:
    """Give each body what others say about it, and set aside the wires that turn out to be named or modelled."""
    below, defined = Mentions(), {body.name for body in survey.bodies}
    for body in survey.bodies:
        if inside := tuple(call[0] + mark for call in body.instances if call[-1] in defined for mark in ".:"):
            paths = {node for wire in body.wires for node in (wire.a, wire.b) if node[0] == "x"}
            body.mentions.words.update(node for node in paths if node.startswith(inside))
        below.update(body.mentions.below())
    for body in survey.bodies:
        body.mentions.update(survey.everywhere)
        if body is not survey.top:
            body.mentions.update(below)
        _refuse_repeated_names(body)
        named = body.mentions.elements_among(Names.of(wire.name for wire in body.wires)).tolist()
        wires, body.wires = body.wires, []
        for wire, is_named in zip(wires, named, strict=True):
            if is_named or (wire.label and (survey.lacks_library or wire.label in survey.models)):
                body.others.append(wire.statement)
                body.mentions.words.update((wire.a, wire.b))
                continue
            if wire.label:
                survey.notes.add(
                    wire.statement.place, "a word after the value names no model, and was taken as a label"
                )
            body.wires.append(wire)


def _refuse_repeated_names(body: Body) -> None:
    first: dict[str, Wire] = {}
    for wire in body.wires:
        if (earlier := first.setdefault(wire.name, wire)) is not wire:
            raise wire.statement.refusal(f"this name is already used at {earlier.statement.place}. Rename one")


def _section(statements: Iterator[Statement], section: str) -> Iterator[Statement]:
    for statement in statements:
        if statement.keyword == ".lib" and unquoted(statement.arguments).lower() == section:
            return takewhile(lambda inner: inner.keyword != ".endl", statements)
    raise ValueError(f"the library has no section '{section}'. Name one that it opens with .lib")


def _constant_value(element: Element) -> tuple[float | None, str]:
    """The value, unless a parameter, a model, the temperature or a voltage can change it; and any label after it."""
    letter, tail = element.name[0], element.tail
    if not tail:
        raise ValueError("this element has no value. Write one after its two nodes")
    if _LITERAL.fullmatch(tail):
        return parse_number(tail, "F" if letter == "c" else ""), ""
    remarks: list[str] = []
    try:
        value, heated = (
            passive_value(letter, tail, _NO_PARAMETERS, None, conditions, remarks.append).value
            for conditions in (Conditions(), Conditions(temp=100.0, tnom=-10.0))
        )
    except ValueError:
        return None, ""
    labelled = any("label" in remark for remark in remarks)
    if value != heated or _OUTSIDE_THE_VALUE.search(tail) or (labelled and "=" in tail):
        return None, ""
    return value, tail.split()[-1].lower() if labelled else ""
