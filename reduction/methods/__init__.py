"""The methods by name. Each projects by a congruence, so a passive network gives a passive model.

A new method is a file here that defines a `Method`, and its line in the table.
"""

from collections.abc import Iterator
from typing import Any

from reduction.errors import ReductionError
from reduction.methods.prima import PRIMA
from reduction.methods.sip import SIP
from reduction.methods.sparserc import SPARSERC
from reduction.methods.turbomor import PARTITIONED_TURBOMOR, TURBOMOR
from reduction.model import ReducedModel
from reduction.network import Network
from reduction.substructure.reducer import Method

_TABLE = {method.name: method for method in (TURBOMOR, PARTITIONED_TURBOMOR, PRIMA, SPARSERC, SIP)}
METHODS = tuple(_TABLE)


def reduce_network(network: Network, method: str, q: int, **options: Any) -> ReducedModel:
    """`Method.reduce` for the method of this name."""
    return _named(method).reduce(network, q, **options)


def grow(network: Network, method: str, **options: Any) -> Iterator[ReducedModel]:
    """`Method.grow` for the method of this name."""
    return _named(method).grow(network, **options)


def _named(method: str) -> Method:
    if method not in METHODS:
        raise ReductionError(f"There is no method {method!r}. Choose one of {', '.join(METHODS)}.")
    return _TABLE[method]
