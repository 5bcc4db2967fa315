"""The model file: NumPy's .npz, with a version and no pickles. docs/methods.md describes its entries."""

import os
import secrets
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from tokenize import TokenError
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

from reduction.errors import NotEnoughMemory, ReductionError

FORMAT = 1
STRUCTURES = ("dense", "tridiagonal", "bordered")
_CSR_PARTS = ("data", "indices", "indptr", "shape")
# What zipfile and NumPy raise on a damaged archive.
_DAMAGE = (ValueError, EOFError, OSError, RuntimeError, SyntaxError, TokenError, zipfile.BadZipFile, zlib.error)


def write_model(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a ReducedModel's fields, whole or not at all."""
    entries: dict[str, Any] = {
        "format": FORMAT,
        "blocks": np.array(model.blocks, np.int64),
        "shift": float(model.shift),
    }
    entries |= {name: getattr(model, name) for name in ("method", "q", "structure", "exact")}
    if model.port_names is not None:
        entries["port_names"] = np.array(model.port_names, dtype=str)
    for name in ("G", "C", "B", "Gamma"):
        if sp.issparse(matrix := getattr(model, name)):
            entries |= {f"{name}_{part}": getattr(sp.csr_array(matrix), part) for part in _CSR_PARTS}
        elif matrix is not None:
            entries[name] = matrix
    entries["contents"] = np.array(list(entries))  # an archive's own directory has no checksum
    target = Path(os.path.realpath(path))
    partial = target.parent / f".{secrets.token_hex(8)}.partial"
    try:
        file = partial.open("xb")
        try:
            with file:
                np.savez(file, **entries)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise ReductionError(f"{path}: cannot write the model: {error.strerror}. Choose another place.") from None


def read_model(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The checked fields of the ReducedModel in a file."""
    try:
        file = open(path, "rb")  # noqa: SIM115 (a file that cannot be opened is not a damaged one)
    except OSError as error:
        raise ReductionError(f"{path}: cannot read the model: {error.strerror}. Check the path.") from None
    try:
        with file:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is not a whole .npz archive")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                version = _entry(archive, "format", "iu", 0).item()
                if version <= FORMAT:
                    return vars(_model(archive))
    except MemoryError:
        raise NotEnoughMemory(f"{path}: the model does not fit in memory, or the file is damaged.") from None
    except _DAMAGE as error:
        raise ReductionError(
            f"{path}: this is not a gridmor model, or it is damaged ({error}). Copy or write it again."
        ) from None
    raise ReductionError(
        f"{path}: the model has format version {version}, newer than version {FORMAT}, which this gridmor reads. "
        "Upgrade gridmor."
    )


def _entry(archive: Mapping[str, Any], name: str, kinds: str, dimensions: int) -> np.ndarray:
    if name not in archive:
        raise ValueError(f"it has no entry '{name}'")
    value = archive[name]
    if not isinstance(value, np.ndarray) or value.dtype.kind not in kinds or value.ndim != dimensions:
        raise ValueError(f"'{name}' has the wrong type or shape")
    if value.dtype.kind == "f" and not np.isfinite(value).all():
        raise ValueError(f"'{name}' is not finite")
    return value


def _matrix(archive: Mapping[str, Any], name: str) -> Any:
    if f"{name}_data" not in archive:
        return _entry(archive, name, "fiu", 2)
    data, indices, indptr, shape = (
        _entry(archive, f"{name}_{part}", "fiu" if part == "data" else "iu", 1) for part in _CSR_PARTS
    )
    if len(shape) != 2:
        raise ValueError(f"'{name}' is not a matrix")
    matrix = sp.csr_array((data, indices, indptr), shape=tuple(shape))
    matrix.check_format(full_check=True)
    return matrix


def _model(archive: Mapping[str, Any]) -> SimpleNamespace:
    if lost := set(_entry(archive, "contents", "U", 1).tolist()) - set(archive):
        raise ValueError(f"it has no entry {min(lost)!r}")
    model = SimpleNamespace(
        G=_matrix(archive, "G"),
        C=_matrix(archive, "C"),
        B=_matrix(archive, "B"),
        Gamma=_matrix(archive, "Gamma") if any(name.startswith("Gamma") for name in archive) else None,
        method=_entry(archive, "method", "U", 0).item(),
        q=_entry(archive, "q", "iu", 0).item(),
        shift=_entry(archive, "shift", "f", 0).item(),
        blocks=tuple(_entry(archive, "blocks", "iu", 1).tolist()),
        structure=_entry(archive, "structure", "U", 0).item(),
        exact=_entry(archive, "exact", "b", 0).item(),
        port_names=tuple(_entry(archive, "port_names", "U", 1).tolist()) if "port_names" in archive else None,
    )
    order, inputs = model.B.shape
    if any(M is not None and M.shape != (order, order) for M in (model.G, model.C, model.Gamma)):
        raise ValueError("its matrices differ in size")
    if sum(model.blocks or [order]) != order or min(model.blocks, default=0) < 0 or model.structure not in STRUCTURES:
        raise ValueError("its blocks do not describe its matrices")
    if model.port_names is not None and len(model.port_names) != inputs:
        raise ValueError("its port names do not match its ports")
    return model
