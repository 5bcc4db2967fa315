"""The currents and powers that a .measure reads. An R, a C or an I gets a 0 V source in series."""

import re
from dataclasses import replace

from simulator.circuit import Circuit, Elements, Sources
from simulator.names import Names
from simulator.netlist.spice.probes import find_element

_AT_A_PIN = re.compile(r"(?<![\w.])i([12])\s*\(([^()]*)\)")  # HSPICE: into the first pin, and into the second
_OF_DEVICE = re.compile(r"@([^\s\[]+)\[(?:(p)|i|current)\]")  # ngspice
_POWER = re.compile(r"(?<![\w.])p\s*\(\s*([^\s(),]+)\s*\)")
_CURRENT = re.compile(r"(?<![\w.])i\s*\(\s*([^\s(),]+)\s*\)")
_WITHOUT_A_CURRENT = ("resistors", "capacitors", "loads")


def with_ammeters(circuit: Circuit, text: str, path: str) -> tuple[Circuit, str]:
    """The circuit in which every current that the text reads can be probed, and the text in v() and i() alone."""

    def power(found: re.Match[str]) -> str:
        for elements in (getattr(circuit, kind) for kind in (*_WITHOUT_A_CURRENT, "inductors", "supplies")):
            if (k := find_element(elements.names, path + found[1])) >= 0:
                return f"(v({circuit.nodes[elements.a[k]]},{circuit.nodes[elements.b[k]]})*i({found[1]}))"
        return found[0]

    text = _AT_A_PIN.sub(lambda found: f"i({found[2]})" if found[1] == "1" else f"(-i({found[2]}))", text)
    text = _POWER.sub(power, _OF_DEVICE.sub(lambda found: f"{found[2] or 'i'}({found[1]})", text))
    for name in _CURRENT.findall(text):
        for kind in _WITHOUT_A_CURRENT:
            k = find_element(getattr(circuit, kind).names, path + name)
            if k >= 0 and find_element(circuit.supplies.names, path + name) < 0:
                circuit = _with_ammeter(circuit, kind, k)
    return circuit, text


def _with_ammeter(circuit: Circuit, kind: str, k: int) -> Circuit:
    """The source takes the element's name. It goes on the side away from ground, as Rser= does."""
    elements, inner = getattr(circuit, kind), len(circuit.nodes)
    a, b, name = elements.a.copy(), elements.b.copy(), elements.names[k]
    if a[k]:
        plus, minus, a[k] = a[k], inner, inner
    else:
        plus, minus, b[k] = inner, b[k], inner
    ammeter = Elements.of(Names.of([name]), plus, minus, 0.0, elements.file[k], elements.line[k])
    return replace(
        circuit,
        nodes=circuit.nodes + Names.of([f"{circuit.nodes[min(plus, minus)]}#{name}"]),
        supplies=circuit.supplies + Sources.constant(ammeter),
        **{kind: replace(elements, a=a, b=b)},
    )
