"""The methods by name. Each projects by a congruence, so a passive network gives a passive model.

A new method is a file here that defines a `Method`, and its line in the table.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from reduction.errors import ReductionError

if TYPE_CHECKING:
    from reduction.substructure.reducer import Method

# Each name's file and `Method`. They are imported on first use, so that listing the names costs no SciPy or numba.
METHODS = {
    "turbomor": ("turbomor", "TURBOMOR"),
    "turbomor-part": ("turbomor", "PARTITIONED_TURBOMOR"),
    "prima": ("prima", "PRIMA"),
    "sparserc": ("sparserc", "SPARSERC"),
    "sip": ("sip", "SIP"),
}


def method_named(name: str) -> "Method":
    """The method of this name in the table."""
    if name not in METHODS:
        raise ReductionError(f"There is no method {name!r}. Choose one of {', '.join(METHODS)}.")
    file, method = METHODS[name]
    return getattr(import_module(f"{__name__}.{file}"), method)
