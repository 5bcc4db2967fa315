"""The `gridmor` command. It parses options, calls the library and shows what comes back; it computes nothing."""

import gc
import os
import sys

from reduction.limits import address_room

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from glibc's malloc.h
_ADDRESSES_TO_START = 0.55e9  # bytes: the smallest run maps 0.42 GB, and compiling and the page a little more


def main() -> None:
    # Importing the numerical libraries makes a million objects, and none is garbage: looking for it is a tenth of a
    # short run, and as much again at exit.
    gc.set_threshold(200_000, 2, 2)
    if (room := address_room()) < _ADDRESSES_TO_START:  # the libraries would hang or abort while they load
        need = f"gridmor needs {_ADDRESSES_TO_START / 1e9:g} GB of address space to start"
        print(f"error: {need}, and `ulimit -v` leaves {room / 1e9:.2g} GB. Raise that limit.", file=sys.stderr)
        sys.exit(2)
    # Threads that OpenBLAS starts as it loads spin on our cores, and each maps a buffer. Large work asks for them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    _reuse_freed_memory()
    try:
        from simulator.cli.app import app

        # Typer builds a validator for each option of each command, which is a twentieth of a short run.
        if chosen := [command for command in app.registered_commands if [command.name] == sys.argv[1:2]]:
            app.registered_commands, app.registered_groups = chosen, []
        app(prog_name="gridmor")
    except KeyboardInterrupt:  # before any command began
        sys.exit(130)
    finally:
        gc.freeze()


def _reuse_freed_memory() -> None:
    """glibc hands each freed array back to the system, and a fresh page can cost more than the sums done in it."""
    if sys.platform == "linux":
        import ctypes

        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
            mallopt(_M_MMAP_THRESHOLD, 32 << 20)
            mallopt(_M_TRIM_THRESHOLD, 32 << 20)
            mallopt(_M_ARENA_MAX, 1)  # a thread's own arena would keep what it frees, and maps 64 MB
