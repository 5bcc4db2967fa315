"""The output of every method, and its file: NumPy's .npz, with a version and no pickles (see docs/methods.md)."""

import os
import secrets
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_lapack_funcs
from scipy.sparse.linalg import splu

from reduction.basis import Basis
from reduction.errors import NotEnoughMemory, ReductionError
from reduction.linalg.inductive import split_inductive
from reduction.linalg.tall import dense, own_threads
from reduction.memory import require_memory

_DENSE_ORDER, _DENSE_SHARE = 1000, 0.1  # a model that is smaller, or fuller, is solved as a dense one
_SINGULAR = 1e-15  # reciprocal condition number, after scaling

FORMAT = 1
STRUCTURES = ("dense", "tridiagonal", "bordered")
_CSR_PARTS = ("data", "indices", "indptr", "shape")
# What zipfile and NumPy raise on a damaged archive.
_DAMAGE = (ValueError, EOFError, OSError, RuntimeError, SyntaxError, TokenError, zipfile.BadZipFile, zlib.error)


@dataclass(frozen=True, eq=False, repr=False)
class ReducedModel:
    """(G + s C + Gamma / s) z = B u, with outputs B^T z and node voltages V z.

    `blocks` has the sizes of the consecutive diagonal blocks of G, C and Gamma, and `structure` says which other
    blocks may be filled: "dense" has one block, "tridiagonal" couples each to its neighbours, and "bordered" couples
    each only to the last. The matrices are SciPy sparse wherever there are zero blocks, as between independent nets.
    """

    G: Any
    C: Any
    B: Any
    Gamma: Any = None
    method: str = ""
    q: int = 1
    shift: float = 0.0
    blocks: tuple[int, ...] = ()
    structure: str = "dense"
    exact: bool = False  # the Krylov space ran out, so the transfer function is the network's own
    port_names: tuple[str, ...] | None = None
    basis: Basis | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not self.blocks and self.order:
            object.__setattr__(self, "blocks", (self.order,))

    @property
    def order(self) -> int:
        return int(self.G.shape[0])

    @property
    def nonzeros(self) -> int:
        """Entries of G, C and Gamma together."""
        matrices = [M for M in (self.G, self.C, self.Gamma) if M is not None]
        return sum(int(np.count_nonzero(M.data if sp.issparse(M) else M)) for M in matrices)

    def __repr__(self) -> str:
        return f"<ReducedModel {self.method} q={self.q} of order {self.order} with {self.B.shape[1]} inputs>"

    def transfer(self, s: complex) -> np.ndarray:
        """The impedance matrix B^T (G + s C + Gamma / s)^-1 B at one s [1/s]. At s = 0, inductors are shorts."""
        if np.ndim(s) or np.asarray(s).dtype.kind not in "iufc" or not np.isfinite(s):
            raise ReductionError(f"s is {s!r}. Give one finite number, such as 2j * pi * f.")
        A, B = self.G + s * self.C, dense(self.B)
        if self.Gamma is not None and s != 0:
            A = A + self.Gamma / s
        elif self.Gamma is not None and self.order:
            _, free = split_inductive(dense(self.Gamma))
            A, B = free.T @ A @ free, free.T @ B
        if (states := _solve(A, B)) is None:
            raise ReductionError(
                f"The model has no impedance at s = {s:g}: it has a pole there, or a net with no path to ground. "
                "Choose another s."
            )
        return B.T @ states

    def lift(self, z: Any) -> np.ndarray:
        """V z: all node voltages, from states of shape (order,) or (order, k)."""
        return self._apply_basis(z, transposed=False)

    def restrict(self, F: Any) -> np.ndarray:
        """V^T F, for node currents of shape (m,) or (m, k), dense or sparse."""
        return self._apply_basis(F, transposed=True)

    def _apply_basis(self, given: Any, *, transposed: bool) -> np.ndarray:
        if self.basis is None:
            raise ReductionError(
                "This model has no basis: it was loaded from a file, or made with basis=False. "
                "Use B.T @ z for its ports, or reduce the network again."
            )
        block = given.toarray() if sp.issparse(given) else np.asarray(given)
        rows, what = (self.basis.shape[0], "node") if transposed else (self.order, "state")
        if block.ndim not in (1, 2) or len(block) != rows:
            raise ReductionError(f"The shape is {block.shape}. Give a row per {what}: ({rows},) or ({rows}, k).")
        if np.iscomplexobj(block):
            real, imaginary = (self._apply_basis(part, transposed=transposed) for part in (block.real, block.imag))
            return real + 1j * imaginary
        columns = np.ascontiguousarray(block[:, None] if block.ndim == 1 else block, dtype=float)
        with own_threads(self.basis.shape[0]):
            result = self.basis.restrict(columns) if transposed else self.basis.lift(columns)
        return result[:, 0] if block.ndim == 1 else result

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything but the basis to an .npz file. A failure leaves an existing file as it was."""
        entries: dict[str, Any] = {
            "format": FORMAT,
            "blocks": np.array(self.blocks, np.int64),
            "shift": float(self.shift),
        }
        entries |= {name: getattr(self, name) for name in ("method", "q", "structure", "exact")}
        if self.port_names is not None:
            entries["port_names"] = np.array(self.port_names, dtype=str)
        for name in ("G", "C", "B", "Gamma"):
            if sp.issparse(matrix := getattr(self, name)):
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

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "ReducedModel":
        """Read a model that `save` wrote."""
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
                        return _model(archive)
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


def _solve(A: Any, B: np.ndarray) -> np.ndarray | None:
    """A^-1 B, or None where A is singular."""
    if not len(B):
        return B.astype(A.dtype)
    scale = sp.diags_array(np.where(A.diagonal() == 0, 1.0, abs(A.diagonal())) ** -0.5)  # states differ in units
    A, B = scale @ A @ scale, (scale @ B).astype(A.dtype)
    if sp.issparse(A) and len(B) > _DENSE_ORDER and A.nnz < _DENSE_SHARE * len(B) ** 2:
        try:
            lu = splu(A.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        except RuntimeError:
            return None
        return None if abs(lu.U.diagonal()).min() < _SINGULAR * len(B) else scale @ lu.solve(B)
    require_memory(3 * A.dtype.itemsize * len(B) ** 2, f"Solving a model of order {len(B):,}", "Use a smaller model.")
    factor, condition, solve = get_lapack_funcs(("getrf", "gecon", "getrs"), (B,))
    lu, pivots, failed = factor(A.toarray() if sp.issparse(A) else A)
    if failed or condition(lu, abs(A).sum(axis=0).max())[0] < _SINGULAR:
        return None
    return scale @ solve(lu, pivots, B)[0]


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


def _model(archive: Mapping[str, Any]) -> ReducedModel:
    if lost := set(_entry(archive, "contents", "U", 1).tolist()) - set(archive):
        raise ValueError(f"it has no entry {min(lost)!r}")
    model = ReducedModel(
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
