"""Compiled kernels on disk, each filed under a digest of all that went into it.

numba's own cache looks only at the kernel's file, so it serves old code after a helper or a constant in another file
has changed. It also trusts what it reads, and imports its whole compiler first, which is a tenth of a short run.
"""

import hashlib
import os
import pickle
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np

_VERSIONS = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
_LIBRARIES = {"numba", "llvmlite", "numpy", "scipy", *sys.stdlib_module_names}  # their versions stand for their code
_KEPT_SECONDS = 30 * 86400  # a kernel's other entries go after this long, once it is compiled anew
_CHECKSUM = hashlib.sha256().digest_size


class KernelCache:
    """What a numba dispatcher asks of its cache. Any failure is a miss, so the kernel is then compiled."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher, function = dispatcher, dispatcher.py_func
        self._name, self._home = f"{function.__module__}.{function.__name__}", Path(function.__code__.co_filename)

    @property
    def cache_path(self) -> str:
        return str(_folder(self._home.parent, os.environ.get("NUMBA_CACHE_DIR")))

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            from numba.core.compiler import CompileResult
            from numba.core.runtime import rtsys

            stored = self._path(signature, context.codegen()).read_bytes()
            if hashlib.sha256(stored[_CHECKSUM:]).digest() == stored[:_CHECKSUM]:
                rtsys.initialize(context)
                return CompileResult._rebuild(context, *pickle.loads(stored[_CHECKSUM:]))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            from numba.core.serialize import dumps

            if result.library.has_dynamic_globals:  # addresses that hold only in this process
                return
            *parts, environments = result._reduce()
            # Compiled code never reads that of np.zeros and its like, and to unpickle it is to import the compiler.
            needed = [each for each in environments if each.globals["__name__"] != "numba.np.arrayobj"]
            path, code = self._path(signature, result.codegen), dumps((*parts, needed))
            unfinished = path.with_name(f"{path.name}.{os.urandom(8).hex()}")
            unfinished.write_bytes(hashlib.sha256(code).digest() + code)
            unfinished.replace(path)
            for other in path.parent.glob(f"{self._name}-*.nbc*"):
                if other.stat().st_mtime < time.time() - _KEPT_SECONDS:
                    other.unlink()

    def _path(self, signature: Any, codegen: Any) -> Path:
        settings = codegen.magic_tuple(), numba.config.BOUNDSCHECK, repr(numba.config.OPT)
        key = digest(_VERSIONS, settings, tuple(getattr(signature, "args", signature)), self._dispatcher)
        return Path(self.cache_path) / f"{self._name}-{key}.nbc"


def digest(*things: Any) -> str:
    """A name that changes when any of these does, or any function or constant that they use."""
    return hashlib.sha256(repr(list(_ingredients(things, set()))).encode()).hexdigest()[:24]


def _ingredients(thing: Any, seen: set[int]) -> Iterator[Any]:
    if isinstance(thing, tuple | list | set | frozenset):
        yield len(thing), getattr(thing, "_fields", None)
        for item in thing if isinstance(thing, tuple | list) else sorted(thing, key=repr):
            yield from _ingredients(item, seen)
    elif isinstance(thing, dict):
        yield from _ingredients(list(thing.items()), seen)
    elif isinstance(thing, np.ndarray):
        yield thing.dtype, thing.shape, thing.tobytes()
    elif isinstance(thing, numba.types.Type):  # a named tuple's type does not spell its fields
        yield str(thing), getattr(thing, "fields", None)
        yield from _ingredients(tuple(getattr(thing, "types", ())), seen)
    elif isinstance(thing, CodeType):
        yield thing.co_code, thing.co_names, thing.co_varnames
        yield from _ingredients(thing.co_consts, seen)
    elif hasattr(thing, "py_func"):
        yield from _ingredients(thing.targetoptions, seen)
        yield from _function_ingredients(thing.py_func, seen)
    elif callable(thing) and isinstance(home := getattr(thing, "__module__", None), str) and _is_ours(home):
        # An intrinsic or a type: its file may also define the operators on its values.
        yield _source_digest(home), getattr(thing, "_fields", None)
        if isinstance(function := getattr(thing, "__wrapped__", thing), FunctionType):
            yield from _function_ingredients(function, seen)
    elif callable(thing) or isinstance(thing, ModuleType):
        yield getattr(thing, "__name__", type(thing).__name__)
    else:
        yield type(thing).__name__ if type(thing).__repr__ is object.__repr__ else repr(thing)


def _function_ingredients(function: FunctionType, seen: set[int]) -> Iterator[Any]:
    yield function.__module__, function.__qualname__
    if id(function) in seen:
        return
    seen.add(id(function))
    names = sorted(_names(function.__code__))
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    for module in [thing for thing in used if isinstance(thing, ModuleType) and _is_ours(thing.__name__)]:
        used += [vars(module)[name] for name in names if name in vars(module)]
    yield from _ingredients([function.__code__, function.__defaults__, used], seen)


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] not in _LIBRARIES


@cache
def _source_digest(module: str) -> bytes:
    return hashlib.sha256(Path(str(sys.modules[module].__file__)).read_bytes()).digest()


@cache
def _folder(beside: Path, chosen: str | None) -> Path:
    """The first that can be written: the user's choice, the installation, the user's cache, a temporary one."""
    user = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    for folder in filter(None, (Path(chosen) if chosen else None, beside / "__pycache__", Path(user) / "gridmor")):
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    if hasattr(os, "getuid"):  # the cache holds code, so nobody else may be able to write there
        folder = Path(tempfile.gettempdir()) / f"gridmor-cache-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            return folder
    return Path(tempfile.mkdtemp(prefix="gridmor-cache-"))
