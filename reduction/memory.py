"""Refuse work that would not fit, before it starts."""

import ctypes
import os
import sys

from reduction.errors import NotEnoughMemory, ReductionError
from reduction.limits import address_room, cgroup_room

_ALWAYS_FITS = 32e6  # bytes; below this, asking the system costs more than the work
_WORTH_A_TRIM = 100e6  # bytes; a trim takes some 30 ms


def available_memory() -> float:
    """Bytes that this process can still take: the least of the machine's, the container's and the user's limits."""
    import psutil

    room = [float(psutil.virtual_memory().available), cgroup_room(), address_room()]
    if cap := os.environ.get("GRIDMOR_MEMORY_GB"):
        try:
            room.append(float(cap) * 1e9 - psutil.Process().memory_info().rss)
        except ValueError:
            raise ReductionError(f"GRIDMOR_MEMORY_GB is '{cap}'. Set it to a number of gigabytes, such as 8.") from None
    return max(min(room), 0.0)


def require_memory(needed: float, what: str, cure: str) -> None:
    """Raise NotEnoughMemory if `needed` more bytes are not at hand. `what` names the work, and `cure` is a sentence."""
    if needed > _WORTH_A_TRIM:
        _return_freed_memory()
    if needed > _ALWAYS_FITS and needed > (room := available_memory()):
        raise NotEnoughMemory(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, and {room / 1e9:.3g} GB is available. {cure}"
        )


def _return_freed_memory() -> None:
    """glibc keeps the holes that freed arrays leave in its heap, and a large array cannot use them."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
