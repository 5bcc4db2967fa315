"""Model order reduction of RC and RLC networks: matrices in, matrices out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from reduction.errors import ReductionError
    from reduction.methods.prima import prima
    from reduction.methods.sip import sip
    from reduction.methods.sparserc import sparserc
    from reduction.methods.turbomor import turbomor
    from reduction.model import ReducedModel
    from reduction.network import Network

__all__ = ["Network", "ReducedModel", "ReductionError", "prima", "sip", "sparserc", "turbomor"]

_HOMES = {"Network": "network", "ReducedModel": "model", "ReductionError": "errors"}


def __getattr__(name: str) -> Any:
    """Import on first use, so that catching a ReductionError costs no SciPy or numba."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, f'methods.{name}')}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
