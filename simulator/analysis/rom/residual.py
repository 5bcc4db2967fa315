"""A model's error at every node, from its residual in the full equations.

The error e obeys the network's own equation, driven by the residual r = B u - C v' - G v - Gamma (integral of v) of
the model's voltages v. Over a run of length T the real part of the network's admittance is at least M = G + C / T, at
every frequency: capacitors and inductors can cancel in a resonance, but the resistors stay, and nothing rings up for
longer than the run. So M^-1 r is what the residual does if it meets the worst frequency. The DC factor, in which
inductors are shorts, would bound nothing.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr

from reduction.linalg.cholesky import Factor, cholesky
from reduction.linalg.tall import sparse_product
from reduction.topology import components
from simulator.analysis.problem import Problem
from simulator.analysis.rom.inputs import CHUNK
from simulator.analysis.rom.response import NodeResponse, peak
from simulator.equations.system import Equations
from simulator.integrate.rule import Recurrence

_MARGIN = 2  # a square wave's fundamental is 4/pi of it, and M^-1 r bounds the error's energy, not each node's
_SKETCH = 12  # random combinations of the nodes, and so the most directions of the residual that are told apart
_DEFINITE = 1e-13  # of the diagonal, which is added so that rounding leaves M positive definite


class ErrorEquation:
    """Solves with M, for a run of this `duration` and about this `step`."""

    def __init__(self, equations: Equations, duration: float, step: float) -> None:
        self._system, self._order = equations.system, equations.order
        self._duration, self._sigma = duration, 2 / step

    @classmethod
    def of(cls, problem: Problem) -> "ErrorEquation":
        """The one that all models of this network share."""
        stop, step = problem.tran.stop, min(problem.step or problem.tran.step, problem.tran.stop)
        return problem.factory.once(("errors", stop, step), lambda: cls(problem.equations, stop, step))

    @cached_property
    def _factor(self) -> Factor:
        G, C, coils = self._system.G, self._system.C, self._system.Gamma.diagonal() / self._sigma
        M = sp.csr_array(G + C / self._duration)
        # Nodes that hang on inductors alone, or that resonate faster than a step can show, are held by those.
        _, part = components(M)
        hangs = np.bincount(part, coils) > np.bincount(part, (G + self._sigma * C) @ np.ones(len(part)))
        return cholesky(M + sp.diags_array(coils * hangs[part] + _DEFINITE * M.diagonal()), order=self._order)

    @cached_property
    def _probes(self) -> np.ndarray:
        """Y, for which Y^T r is a sketch of M^-1 r."""
        signs = np.random.default_rng(0).random((self._system.size, _SKETCH)) - 0.5
        return self._factor.solve(signs, overwrite=True)

    def forget(self) -> None:
        """Free the factor. It is made again when it is needed."""
        for name in ("_factor", "_probes"):
            vars(self).pop(name, None)

    def effect_of(self, currents: np.ndarray) -> float:
        """The largest voltage that currents of these magnitudes can cause, whatever their waveforms."""
        return _MARGIN * float(abs(self._factor.solve(currents)).max(initial=0))

    def error_of(self, response: NodeResponse) -> float:
        """An estimate of the model's largest error at any node and step, under its own inputs.

        A sketch of M^-1 r at every step shows the few steps whose residuals span the others'. Only those are formed.
        """
        model, inputs, schedule, system = response.model, response.drive, response.plan.schedule, self._system
        matrices = [system.G, system.C, system.Gamma][: 3 if system.Gamma.nnz else 2]
        seen = [model.restrict(sparse_product(M, self._probes)) / response.units[:, None] for M in matrices]
        B = inputs.driving(inputs.network.B)
        sketching = np.vstack([B.T @ self._probes, -np.vstack(seen)])
        rules = [Recurrence(schedule, model.order, integrate=area) for area in (False, True)[: len(matrices) - 1]]
        sketches, chosen = [], np.zeros((0, len(sketching)))
        chunks = zip(schedule.windows(CHUNK), inputs.chunks(response.plan), response.states(), strict=True)
        for steps, u, z in chunks:
            terms = np.hstack([u, z, *(rule(steps, z) for rule in rules)])
            sketches.append(terms @ sketching)
            pivots = qr(np.vstack([chosen @ sketching, sketches[-1]]).T, mode="r", pivoting=True, check_finite=False)[1]
            chosen = np.vstack([chosen, terms])[pivots[:_SKETCH]]
        u, z = np.hsplit(chosen, [B.shape[1]])
        v = np.hsplit(response.lift(np.vstack(np.hsplit(z, len(matrices)))), len(matrices))
        residual = B @ u.T - sum(sparse_product(M, each) for M, each in zip(matrices, v, strict=True))
        weights = np.vstack(sketches) @ np.linalg.pinv(chosen @ sketching, rcond=1e-6)
        T, R = np.linalg.qr(weights)
        errors = (self._factor.solve(residual, overwrite=True) @ R.T).astype(np.float32)
        return _MARGIN * peak(errors, T.T.astype(np.float32))
