"""The factors of G + sigma C + Gamma / sigma that a run steps on, each checked by a solve with a known answer."""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from reduction.errors import ReductionError
from reduction.linalg.cholesky import factor_in_layout
from reduction.linalg.kernels.lanes import aligned_zeros, template
from reduction.linalg.kernels.triangular import Packed, solve_block
from reduction.linalg.lu import LU, lu
from reduction.linalg.supernodes import PanelLayout, lay_out
from reduction.linalg.threads import thread_count
from reduction.memory import available_memory
from simulator.equations.system import System
from simulator.integrate.time_loop import StepFactor

KEPT_ENTRIES = 200_000_000  # of all factors kept for reuse together, some 2 GB, or a fifth of the free memory
# Of one solve. It adds up over the steps that the network remembers, which the error's lanes count; past these they
# would be spoilt themselves.
_WORST_ROUNDING: dict[type, float] = {np.float32: 2e-5, np.float64: 1e-2}
_WORST_RESIDUAL = 1e-9  # of |A| |x|; pivoting gives about 1e-15


class LostDigits(ReductionError):
    """Rounding spoils a step's solve. `row` is the unknown that it spoils most."""

    def __init__(self, row: int) -> None:
        super().__init__(f"Rounding spoils the solution at row {row}.")
        self.row = row


def layout_for(system: System, order: np.ndarray, parts: int | None = None) -> PanelLayout | None:
    """The layout of a system's Cholesky factors, by default with a part for each thread. None if it needs LU."""
    return lay_out(system.pattern, order, parts or thread_count()) if system.symmetric else None


class Factors:
    """A system, and its factors by sigma: Cholesky's, all in one layout, or without a layout LU."""

    def __init__(self, system: System, layout: PanelLayout | None) -> None:
        self.system, self.layout = system, layout
        self.order = np.arange(system.size) if layout is None else layout.order
        self._kept: dict[tuple[float, type | None], Any] = {}
        self.entries = 10 * (system.G.nnz + system.C.nnz) if layout is None else layout.nonzeros
        self.worst_rounding = (0.0, 0)  # of any solve in double precision, and its row
        self._lock = threading.RLock()  # runs on several threads may share them

    def __reduce__(self) -> tuple[Any, ...]:
        """It travels to a worker without its factors, and without what its system has cached."""
        return Factors, (replace(self.system), self.layout)

    def __getitem__(self, sigma: float) -> Any:
        def factor() -> Any:
            A = self.system.admittance(sigma)
            return lu(A) if self.layout is None else factor_in_layout(A, self.layout)

        return self._once((sigma, None), factor)

    def for_loop(self, sigma: float, dtype: type) -> StepFactor:
        """The factor as the time loop takes it, in this precision. Raises LostDigits if that is too low."""
        return self._once(
            (sigma, dtype), lambda: self._pivoted(sigma) if self.layout is None else self._rounded(sigma, dtype)
        )

    @cached_property
    def _most_kept(self) -> int:
        """Two for each sigma. A run with one sigma is spared asking the system."""
        return 2 * int(min(KEPT_ENTRIES, available_memory() / 40) / (self.entries + 1))

    def _once(self, key: tuple[float, type | None], make: Callable[[], Any]) -> Any:
        with self._lock:
            if (found := self._kept.pop(key, None)) is None:
                while len(self._kept) >= 2 and len(self._kept) >= self._most_kept:
                    del self._kept[next(iter(self._kept))]
                found = make()
            self._kept[key] = found
            return found

    def _rounded(self, sigma: float, dtype: type) -> StepFactor:
        """A level voltage is what cancellation hurts most, so solve for it, from sums formed as the loop forms them."""
        assert self.layout
        system = self.system
        factor = self[sigma] if dtype is np.float64 else factor_in_layout(system.admittance(sigma), self.layout, dtype)
        ones: np.ndarray = np.ones(len(self.order), dtype)
        panels, starts, rows, values, scale = factor.packed
        L: Packed = panels, starts, rows, values, scale.astype(dtype, copy=False)
        b = system.G @ ones + dtype(sigma) * (system.C.astype(dtype, copy=False) @ ones) + system.Gamma @ ones / sigma
        x = aligned_zeros((len(ones), 2), dtype)
        x[:, 0] = b[self.order]
        solve_block(L, x, template(2, dtype), True, True)
        rounding = x[:, 0] - ones
        if not abs(rounding).max(initial=0) <= _WORST_ROUNDING[dtype]:
            raise LostDigits(int(self.order[abs(rounding).argmax()]))
        if len(rounding) and dtype is np.float64:
            self.worst_rounding = max(self.worst_rounding, (abs(rounding).max(), self.order[abs(rounding).argmax()]))
        none = np.zeros(0, np.uint32)
        return StepFactor(L, L, none, np.zeros(0, dtype), none, np.pad(rounding, (0, 8)))

    def _pivoted(self, sigma: float) -> StepFactor:
        factor: LU = self[sigma]
        A = self.system.admittance(sigma) * factor.row_scale[:, None]
        b = A @ np.random.default_rng(0).uniform(1, 2, A.shape[0])
        x = factor.solve(b / factor.row_scale)
        if not (residual := abs(A @ x - b)).max(initial=0) <= _WORST_RESIDUAL * min(abs(x).max(initial=0), 1e3):
            raise LostDigits(int(residual.argmax()))
        rows, columns = factor.row_order.astype(np.uint32), factor.column_order.astype(np.uint32)
        return StepFactor(*factor.packed, rows, factor.row_scale, columns, np.zeros(len(x) + 8))
