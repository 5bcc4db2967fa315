"""The runs that .step and .alter ask for, each as the parameters that make the reader give its circuit."""

import math
import re
from collections.abc import Mapping
from itertools import product

from simulator.circuit import Variant
from simulator.netlist.spice.deck import ALTER, TEMPERATURE, Deck
from simulator.netlist.spice.fields import split_list
from simulator.netlist.spice.limits import MAX_VARIANTS
from simulator.netlist.spice.parameters import Parameter, Scope
from simulator.netlist.spice.statements import Statement, placed

_USAGE = "Write .step param name list values..., or .step [dec|oct] param name start stop increment"
_TOO_MANY = f"this makes more than the limit of {MAX_VARIANTS:,} runs. Use fewer values"


def stepped_values(deck: Deck) -> dict[str, list[float]]:
    """The values of each stepped parameter. One that has no .param is declared."""
    axes: dict[str, list[float]] = {}
    for statement in deck.steps:
        with placed(statement):
            name, values = _axis(statement, deck)
            if name in axes and not deck.is_altering:
                raise ValueError(f"{name} is stepped twice. Give all its values in one list")
            axes[name] = list(dict.fromkeys(values))
            if math.prod(map(len, axes.values())) * (len(deck.alters) + 1) > MAX_VARIANTS:
                raise ValueError(_TOO_MANY)
            if name != TEMPERATURE:
                deck.top.declarations.parameters.setdefault(name, Parameter(repr(values[0]), statement.place))
    return axes


def variants_of(deck: Deck, axes: dict[str, list[float]], chosen: Mapping[str, float]) -> tuple[Variant, ...]:
    """Every combination of the alterations and stepped values that `chosen` leaves open."""
    choices = [
        [(f"{name.lstrip('.')}={value:.15g}", name, value) for value in values]
        for name, values in axes.items()
        if name not in chosen
    ]
    if deck.alters and ALTER not in chosen:
        names = ["base", *(f"alter{k} {alter.arguments[:60]}".strip() for k, alter in enumerate(deck.alters, 1))]
        choices.insert(0, [(name, ALTER, float(k)) for k, name in enumerate(names)])
    return tuple(
        Variant(tuple(re.sub(r"[^\w=+.-]+", "_", c[0]).strip("._") for c in run), tuple(c[1:] for c in run))
        for run in product(*choices)
        if run
    )


def _axis(statement: Statement, deck: Deck) -> tuple[str, list[float]]:
    fields = [field for field in split_list(statement.arguments.lower(), ("list",)) if field != "="]
    spacing = fields.pop(0) if fields[:1] in (["lin"], ["dec"], ["oct"]) else "lin"
    is_parameter = fields[:1] == ["param"]
    name, *fields = fields[is_parameter:] or [""]
    if name == "temp" and name not in deck.top.declarations.parameters:
        name = TEMPERATURE
    elif not is_parameter and name not in deck.top.declarations.parameters:
        raise ValueError(f"only a parameter or temp can be stepped, and '{name[:60]}' is neither. {_USAGE}")
    scope, is_list = Scope(deck.top.declarations, deck.overrides), fields[:1] == ["list"]
    numbers = [scope.evaluate(field) for field in fields[is_list:]]
    if is_list and numbers:
        return name, numbers
    if len(numbers) != 3 or not numbers[2] or (spacing != "lin" and min(numbers) <= 0):
        raise ValueError(f"this gives no list and no range. {_USAGE}")
    return name, _range(spacing, *numbers)


def _range(spacing: str, start: float, stop: float, increment: float) -> list[float]:
    """As in LTspice, `stop` is run even where the increments pass over it."""
    base = 10 if spacing == "dec" else 2
    span = stop - start if spacing == "lin" else math.log(stop, base) - math.log(start, base)
    step = math.copysign(increment if spacing == "lin" else 1 / increment, span)
    if not span / step <= MAX_VARIANTS:
        raise ValueError(_TOO_MANY)
    offsets = [k * step for k in range(math.ceil(span / step - 1e-9))]
    if spacing == "lin":
        values = [0.0 if abs(start + x) < 1e-12 * abs(step) else start + x for x in offsets]
    else:
        values = [start * base**x for x in offsets]
    return [*(float(f"{value:.12g}") for value in values), stop]
