"""What holds for the whole deck: its parameters' values, .tran, the temperature and the options."""

import math
import re
from dataclasses import dataclass, replace
from difflib import get_close_matches

from simulator.circuit import Tran
from simulator.errors import InputError
from simulator.netlist.spice.deck import OPTIONS, OTHER_ANALYSES, Deck
from simulator.netlist.spice.elements import Conditions
from simulator.netlist.spice.fields import split_fields, split_keywords, unquoted
from simulator.netlist.spice.limits import MAX_ROWS
from simulator.netlist.spice.notes import Note
from simulator.netlist.spice.parameters import Scope
from simulator.netlist.spice.statements import Statement, placed

_OUTER_WINS = re.compile(r"\bparhier\s*=?\s*['\"]?global\b", re.IGNORECASE)
_ADDS_ELEMENTS = ("rshunt", "cshunt", "gshunt", "rseries")
_OBEYED = ("temp", "tnom", "scale")
_DEFAULT_ROWS = 1000
_ABSOLUTE_ZERO = -273.15


@dataclass
class Settings:
    scope: Scope
    conditions: Conditions = Conditions()
    tran: Tran | None = None
    written_step: float = 0.0  # the deck's own tstep, which fills in the edges that a waveform leaves out


def read_settings(deck: Deck) -> Settings:
    settings = Settings(_top_scope(deck))
    # The temperature first, since the parameters of .tran may use it.
    for statement in sorted(deck.settings, key=lambda statement: statement.keyword == ".tran"):
        settings.scope.constants |= dict.fromkeys(("temp", "temper"), settings.conditions.temp)
        with placed(statement):
            _obey(statement, settings, deck.notes.at(f"{statement.place}: {statement.keyword}"))
    settings.scope.constants |= dict.fromkeys(("temp", "temper"), settings.conditions.temp)
    settings.scope.forget()

    for statement, held in deck.conditions:
        with placed(statement):
            if bool(settings.scope.evaluate(statement.arguments)) != held:
                raise ValueError("a later .param changes this condition. Define its parameters once, before it")
    instead = "only .tran is run" if settings.tran else "the deck has no .tran, so it gets the operating point alone"
    for statement in deck.settings:
        if statement.keyword in OTHER_ANALYSES:
            deck.notes.add(statement.place, f"{statement.keyword} was ignored; {instead}")
    if deck.control_tran and not settings.tran:
        deck.notes.add(deck.control_tran.place, "the only tran command is inside .control; add a .tran line to run it")
    return settings


def _top_scope(deck: Deck) -> Scope:
    declared = deck.top.declarations.parameters
    for name, value in deck.overrides.items():
        if name not in declared:
            near = get_close_matches(name, declared, 1)
            cure = f"Did you mean {near[0]}?" if near else "Only a top-level .param can be overridden."
            raise InputError(f"{deck.files.names[0]} has no parameter '{name}'. {cure}")
        if not math.isfinite(value):
            raise InputError(f"{deck.files.names[0]}: the parameter {name} cannot be {value}. Give a finite number.")
    outer_wins = any(s.keyword in OPTIONS and _OUTER_WINS.search(s.text) for s in deck.settings)
    return Scope(deck.top.declarations, deck.overrides, notes=deck.notes, outer_wins=outer_wins)


def _obey(statement: Statement, settings: Settings, note: Note) -> None:
    keyword = statement.keyword
    if keyword in OTHER_ANALYSES:
        return
    fields = split_fields(statement.arguments)
    if keyword == ".tran":
        tran, step = _tran(fields, settings.scope, note)
        if settings.tran not in (None, tran):
            raise ValueError("this is a second .tran, and a run has one. Remove one of them")
        settings.tran, settings.written_step = tran, step
    elif keyword == ".temp":
        if len(fields := [field for field in fields if field != "="]) != 1:
            raise ValueError("a run has one temperature. Give exactly one")
        _set_condition("temp", fields[0], settings, note)
    else:
        _options(fields, settings, note)


def _options(fields: list[str], settings: Settings, note: Note) -> None:
    words = [field for field in fields if field != "="]
    obeyed = 0
    for name, text in zip(map(str.lower, words), [*words[1:], ""], strict=False):
        if name in _ADDS_ELEMENTS and (not text or settings.scope.evaluate(text) != 0):
            raise ValueError(f"{name} adds elements to the circuit, and is not supported. Remove it")
        if name in _OBEYED:
            _set_condition(name, text, settings, note)
        elif name == "parhier" and unquoted(text).lower() not in ("local", "global"):
            raise ValueError("parhier must be local or global. Choose one")
        obeyed += 2 * (name in (*_OBEYED, "parhier"))
    if obeyed < len(words):
        note("options for tolerances, methods and listings were ignored")


def _set_condition(name: str, text: str, settings: Settings, note: Note) -> None:
    value = settings.scope.evaluate(text, "", note)
    if value <= (0 if name == "scale" else _ABSOLUTE_ZERO):
        raise ValueError(f"{name} cannot be {value:g}. Give {'a positive scale' if name == 'scale' else 'degrees C'}")
    if getattr(settings.conditions, name) not in (value, getattr(Conditions, name)):
        note(f"{name} is set again; the last value holds")
    settings.conditions = replace(settings.conditions, **{name: value})


def _tran(fields: list[str], scope: Scope, note: Note) -> tuple[Tran, float]:
    alone, pairs = split_keywords(fields)
    flags = {field.lower() for field in alone} & {"uic", "noop", "startup", "sweep", "steady", "nodiscard", "step"}
    flags -= {"step"} if scope.defines("step") else set()
    if unknown := sorted(flags - {"uic", "noop"}) + sorted(pairs.keys() - {"start"}):
        raise ValueError(f"'{unknown[0]}' is not supported. Write .tran tstep tstop [tstart [tmax]] [uic]")
    times = [scope.evaluate(field, "", note) for field in alone if field.lower() not in flags]
    if not 1 <= len(times) <= 4 or (pairs and len(times) > 2):
        raise ValueError("this takes one interval. Write .tran tstep tstop [tstart [tmax]] [uic]")
    written_step, stop, start, max_step = [*([0.0] if len(times) == 1 else []), *times, 0.0, 0.0][:4]
    if pairs:
        start = scope.evaluate(pairs["start"], "", note)
    if min(written_step, start, max_step) < 0 or stop <= 0:
        raise ValueError("tstep, tstart and tmax cannot be negative, and tstop must be above 0. Correct the times")
    if start >= stop:
        raise ValueError(f"tstart ({start:g}) is not before tstop ({stop:g}). Write .tran tstep tstop [tstart [tmax]]")
    step = written_step
    if step == 0:
        note(f"there is no tstep, so a row is printed every tstop/{_DEFAULT_ROWS}")
        step = stop / _DEFAULT_ROWS
    elif step > stop:
        note("tstep is longer than tstop, so only the two ends are printed")
        step = stop
    if stop - start > MAX_ROWS * step * (1 + 1e-9):
        raise ValueError(f"tstop/tstep asks for more than the limit of {MAX_ROWS:,} rows. Use a longer tstep")
    return Tran(step, stop, start, max_step or None, bool(flags)), written_step
