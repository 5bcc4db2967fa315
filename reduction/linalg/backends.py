"""The libraries that can compute A = L D L^T in place of `multifrontal`, and that check it in the tests."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import numpy as np
import scipy.sparse as sp

from reduction.errors import NotEnoughMemory, NotPositiveDefinite, ReductionError
from reduction.linalg.threads import blas_threads, thread_count

BACKENDS = ("auto", "superlu", "cholmod")
BYTES_PER_ENTRY = {"auto": 0, "superlu": 48, "cholmod": 32}  # beside our panels: its own factor, and the export
_INT32_ENTRIES = 2**31 - 1

_choice: ContextVar[str] = ContextVar("backend", default="auto")


@cache
def has_cholmod() -> bool:
    try:
        import sksparse.cholmod  # noqa: F401
    except ImportError:
        return False
    return True


@contextmanager
def using_backend(name: str) -> Iterator[None]:
    """Have every Cholesky factor within this context computed by this back end."""
    if name not in BACKENDS:
        raise ReductionError(f"There is no back end '{name}'. Choose one of {', '.join(BACKENDS)}.")
    if name == "cholmod" and not has_cholmod():
        raise ReductionError(
            "The cholmod back end needs scikit-sparse, which is not installed. "
            "Install SuiteSparse and gridmor's `cholmod` extra, or use the auto back end."
        )
    token = _choice.set(name)
    try:
        yield
    finally:
        _choice.reset(token)


def choose_backend(entries: int) -> str:
    """The back end that the caller asked for. "auto" is our own factorization."""
    name = _choice.get()
    if name == "superlu" and entries > _INT32_ENTRIES:
        raise ReductionError(
            f"The factor would have {entries:,} entries, and SuperLU can index {_INT32_ENTRIES:,}. "
            "Use the auto or the cholmod back end, which have 64-bit indices."
        )
    return name


def factor_ldl(A: sp.csc_array, backend: str, entries: int) -> tuple[sp.csc_array, np.ndarray]:
    """The unit lower triangle L and the diagonal D. The caller checks the signs of D."""
    try:
        return _cholmod(A, entries) if backend == "cholmod" else _superlu(A)
    except MemoryError:
        raise NotEnoughMemory(
            f"{backend} ran out of memory on a matrix of {A.shape[0]:,} rows. Free memory, or use the auto back end."
        ) from None


def _superlu(A: sp.csc_array) -> tuple[sp.csc_array, np.ndarray]:
    from scipy.sparse.linalg import splu

    try:
        options = {"SymmetricMode": True, "Equil": False}
        lu = splu(A, permc_spec="NATURAL", diag_pivot_thresh=0, relax=1, panel_size=4, options=options)
    except RuntimeError as error:
        if "singular" not in str(error):
            raise MemoryError from error
        raise NotPositiveDefinite("The matrix is singular.") from None
    moved = np.flatnonzero(lu.perm_r != np.arange(A.shape[0]))
    if len(moved):  # it leaves the diagonal only where the pivot is zero
        raise NotPositiveDefinite("The matrix is singular or indefinite.", int(moved[0]))
    return lu.L, lu.U.diagonal()


def _cholmod(A: sp.csc_array, entries: int) -> tuple[sp.csc_array, np.ndarray]:
    from sksparse import cholmod

    try:
        with warnings.catch_warnings(), blas_threads(thread_count()):
            warnings.simplefilter("ignore", cholmod.CholmodWarning)
            wide = entries > _INT32_ENTRIES // 2  # its supernodes hold padding too
            if not hasattr(cholmod, "cho_factor"):  # scikit-sparse 0.4
                LD = cholmod.cholesky(sp.csc_matrix(A), ordering_method="natural", use_long=wide).LD()
                return LD, LD.data[LD.indptr[:-1]]
            A.indices, A.indptr = sp.safely_cast_index_arrays(A, np.int64 if wide else np.int32)
            L, D = cholmod.cho_factor(A.sorted_indices(), lower=True, order=None).get_factor(kind="LDL")
            return L, D.diagonal()
    except cholmod.CholmodNotPositiveDefiniteError as error:
        raise NotPositiveDefinite("The matrix is singular or indefinite.", getattr(error, "column", None)) from None
    except cholmod.CholmodError as error:  # out of memory, or of indices: the two versions name them differently
        raise MemoryError from error
