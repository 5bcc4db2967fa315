"""A SPICE deck, with the resistors and capacitors of its top level and of each subcircuit reduced in place."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import count
from pathlib import Path

import numpy as np

from reduction.rc.elements import Branches, same_label
from simulator.errors import InputError
from simulator.names import Names
from simulator.netlist.spice.mentions import inner_names
from simulator.netlist.spice.survey import Body, Survey, Wire
from simulator.report.text import counted, format_si
from simulator.workflows.reduce.forms import reduce_netlist
from simulator.workflows.reduce.goal import Goal
from simulator.workflows.reduce.parts import Part, element_lines, named_part
from simulator.workflows.reduce.preparation import Netlist
from simulator.workflows.reduce.spice_bandwidth import highest_ac_frequency
from simulator.workflows.reduce.spice_rewrite import Rewrite


class SpiceExport:
    def __init__(self, survey: Survey, goal: Goal, keep: Sequence[str], nets: Sequence[str]) -> None:
        self._survey, self.files = survey, [Path(name) for name in survey.files.names]
        self._scopes = [_Scope(body, survey.grounds) for body in survey.bodies if body.wires]
        if not any(body.wires or body.others or body.names for body in survey.bodies):
            raise InputError(f"{survey.main.path} has no elements. Give a SPICE netlist or a SPEF file.")
        kept, chosen = self._fitting(keep), self._fitting(nets)
        self.parts: list[Part] = []
        for scope, kept_here, chosen_here in zip(self._scopes, kept, chosen, strict=True):
            netlist = scope.netlist(kept_here)
            held = self._held_for_initial_charge(scope, netlist.net)
            if nets:
                held |= ~same_label(netlist.net, chosen_here) & (netlist.net > 0)
            self.parts.append(named_part(reduce_netlist(netlist, goal, held), scope.nodes, scope.body.name or None))
        self._note_limits(goal, bool(keep))
        self.notes = list(survey.notes.messages())

    def lines(self, header: list[str], output: Path) -> Iterator[str]:
        rewrite = Rewrite(self._survey, output)
        stem = _unused_stem(self._survey)
        for scope, part in zip(self._scopes, self.parts, strict=True):
            gone, lines = scope.changes(part.reduced.after, stem)
            for wire in gone:
                rewrite.replace(wire.text, wire.statement, lines)
                lines = []
        yield rewrite.text(header)

    def _fitting(self, patterns: Sequence[str]) -> list[np.ndarray]:
        """In each scope, the nodes that fit a pattern. A subcircuit's node may be given with a path of instances."""
        fits = [np.zeros(len(scope.nodes), bool) for scope in self._scopes]
        for pattern in patterns:
            found = False
            for scope, fit in zip(self._scopes, fits, strict=True):
                for reading in (pattern, *(inner_names([pattern.lower()]) if scope.body.name else ())):
                    fit[(nodes := scope.nodes.match(reading))] = True
                    found |= bool(len(nodes))
            if not found and not any(len(Names.of(body.mentions.words).match(pattern)) for body in self._survey.bodies):
                raise InputError(
                    f"{self._survey.main.path}: no node fits '{pattern}'. Check it, and quote any * in it."
                )
        return fits

    def _held_for_initial_charge(self, scope: "_Scope", net: np.ndarray) -> np.ndarray:
        """Under uic, .ic charges only the capacitors at its own node, so those may not grow."""
        survey, initial = self._survey, self._survey.initial
        held = np.zeros(len(net), bool)
        uic = [statement for statement in survey.settings if "uic" in statement.text.lower().split()]
        if uic and initial.words:
            named = initial.nodes_among(scope.nodes) | initial.below().nodes_among(scope.nodes)
            words = initial.words | initial.below().words
            if any(words.intersection(call.pins) for body in survey.bodies for call in body.instances):
                named[1 : 1 + len(scope.pins)] = True
            held = same_label(net, named) & (net > 0)
        if held.any():
            survey.notes.add(uic[0].place, "under uic, the nets that .ic charges were left as they are")
        return held

    def _note_limits(self, goal: Goal, has_kept: bool) -> None:
        survey, notes = self._survey, self._survey.notes
        for body in survey.bodies:
            for statement in body.others:
                notes.add(
                    f"{statement.place}: {statement.keyword}",
                    "an R or C stays as it is, since it is named elsewhere or its value is not a fixed number",
                )
        for scope, part in zip(self._scopes, self.parts, strict=True):
            place = scope.body.place or survey.main.path
            if not len(part.reduced.before.ports):
                notes.add(place, "no source, device, pin or probe touches the network; name its ports with --keep")
            elif scope.body is survey.top and not survey.has_outputs and not has_kept:
                ports = counted(len(part.reduced.before.ports), "port")
                notes.add(
                    place, f"nothing is probed, and any node but the {ports} may be gone; keep others with --keep"
                )
        if not self._scopes:
            notes.add(survey.main.path, "there is no resistor or capacitor to reduce")
        if (highest := highest_ac_frequency(survey)) > goal.fmax:
            notes.add(survey.main.path, f".ac goes to {format_si(highest, 'Hz')}, past fmax; raise --fmax to cover it")
        for statement in survey.settings:
            if re.search(r"(?i)\b[rc]shunt\b", statement.text):
                notes.add(statement.place, "rshunt and cshunt load every node, and the reduced deck has fewer nodes")


class _Scope:
    """The wires of one body, with their nodes numbered."""

    def __init__(self, body: Body, grounds: Sequence[str]) -> None:
        self.body, self.grounds, wires = body, grounds, body.wires
        used = {node for wire in wires for node in (wire.a, wire.b)}
        # Simulators differ on which of these are one node, so the first in use is ground and the others are ports.
        ground = next((name for name in grounds if name in used), "0")
        self.pins = list(dict.fromkeys(pin for pin in body.pins if pin in used and pin != ground))
        number: dict[str, int] = defaultdict(count().__next__)
        for name in (ground, *self.pins):
            number[name]
        ends = np.array([number[node] for wire in wires for node in (wire.a, wire.b)], np.int32)
        self.nodes = Names.of(number)
        self.branches = Branches(ends[::2], ends[1::2], np.array([wire.value for wire in wires]))
        self.is_resistor = np.array([wire.name[0] == "r" for wire in wires])

    def netlist(self, kept: np.ndarray) -> Netlist:
        is_port = kept | self.body.mentions.nodes_among(self.nodes)
        is_port[1 : 1 + len(self.pins)] = True
        is_port |= [name.endswith("!") or name in self.grounds for name in self.nodes]  # global by convention
        resistors, capacitors = self.branches.take(self.is_resistor), self.branches.take(~self.is_resistor)
        return Netlist(len(self.nodes), resistors, capacitors, np.flatnonzero(is_port[1:]) + 1)

    def changes(self, after: Netlist, stem: str) -> tuple[list[Wire], list[str]]:
        """The wires that go, and the lines that take their place. A wire that did not change keeps its line."""
        stays, new = np.zeros(len(self.branches), bool), []
        for kind, branches in ((self.is_resistor, after.resistors), (~self.is_resistor, after.capacitors)):
            twin = _unchanged_from(branches, self.branches.take(kind), after.size)
            stays[np.flatnonzero(kind)[twin[twin >= 0]]] = True
            new.append(branches.take(twin < 0))
        names = self._spellings(np.concatenate([ends for kind in new for ends in (kind.a, kind.b)]), after.size, stem)
        lines = element_lines(f"R{stem}", new[0], names) + element_lines(f"C{stem}", new[1], names)
        return [self.body.wires[k] for k in np.flatnonzero(~stays)], lines

    def _spellings(self, wanted: np.ndarray, size: int, stem: str) -> np.ndarray:
        """Names in the case that the deck first wrote them in, since a few simulators mind."""
        names, old = np.empty(size, object), len(self.nodes)
        wire_of = np.zeros(old, int)
        for ends in (self.branches.b, self.branches.a):
            wire_of[ends] = np.arange(len(ends))
        for serial, node in enumerate(np.unique(wanted[wanted >= old]), 1):
            names[node] = f"{stem}{serial}"
        for node in np.unique(wanted[wanted < old]):
            name, words = self.nodes[node], self.body.wires[wire_of[node]].statement.text.split()[1:3]
            names[node] = next((word for word in words if word.lower() == name), name)
        return names


def _unchanged_from(new: Branches, old: Branches, size: int) -> np.ndarray:
    """For each new branch the old one between the same nodes with the same value, or -1."""
    if not len(old):
        return np.full(len(new), -1)
    new_key, old_key = (np.minimum(k.a, k.b).astype(np.int64) * size + np.maximum(k.a, k.b) for k in (new, old))
    order = np.argsort(old_key, kind="stable")
    twin = order[np.minimum(np.searchsorted(old_key[order], new_key), len(old) - 1)]
    same = (old_key[twin] == new_key) & np.isclose(old.value[twin], new.value, rtol=1e-14, atol=0)
    return np.where(same, twin, -1)


def _unused_stem(survey: Survey) -> str:
    """A start for new names that occurs nowhere in the deck."""
    words = "\n".join(
        "\n".join([*body.names, *body.mentions.words, *body.pins, *(f"{w.name} {w.a} {w.b}" for w in body.wires)])
        + "".join(f"\n{statement.keyword}" for statement in body.others)
        for body in survey.bodies
    )
    return next(stem for k in count() if (stem := f"mor{k or ''}_") not in words)
