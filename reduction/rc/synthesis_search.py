"""The modal form with the fewest elements that stays within a tolerance."""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from reduction.memory import require_memory
from reduction.methods import method_named
from reduction.rc.admittance import ratio
from reduction.rc.elements import RCNetwork
from reduction.rc.error import DenseErrorMeter
from reduction.rc.synthesis import Macromodel, ModalForm, ModalProjection

_HIGHEST_Q = 40  # ends a search that round-off keeps from its tolerance
_MOST_BASIS_ENTRIES = 1e8  # 800 MB
_PRUNING_GAIN = 4  # pruning never shrinks a model by more than about this
_SLOW_Q = 4  # from here on, a shift toward fmax is worth a try


class ModelSearch:
    """Full reductions of some nodes of a network, with all others grounded. Each has fewer elements than `rival`."""

    def __init__(
        self, whole: RCNetwork, nodes: np.ndarray, resonant: np.ndarray, method: str, fmax: float, rival: float
    ) -> None:
        self.nodes, self.method, self.fmax, self.rival = nodes, method_named(method), fmax, rival
        self.network, self.resonant = whole.alone(nodes), np.r_[False, resonant[nodes]]
        self.ports = self.network.anchors()

    def of_order(self, q: int, shift: float) -> Macromodel | None:
        """The whole model of q blocks, or of fewer if the Krylov space runs out."""
        size, ports = self.network.size, len(self.network.ports)
        what, cure = f"A model of {ports:,} ports at q = {q}", "Choose a lower q, or fewer ports."
        require_memory(8.0 * 5 * size * min(ports * q, size), what, cure)
        if not self._wins(self._projection.static_form):
            return None
        model = self.method.reduce(self._projection.terminated(), q, shift=shift)
        form = self._projection.modal_form(model)
        return Macromodel(self.nodes, form, model.q, self._meter.errors(form.admittance)) if self._wins(form) else None

    def within(self, tol: float, shift: float | None, *, sparse: bool) -> Macromodel | None:
        """The smallest model within `tol`. Only if `sparse` are entries dropped."""
        too_large = 2 * self.network.size * len(self.ports) > _MOST_BASIS_ENTRIES
        if too_large or not self._wins(self._projection.static_form):
            return None
        best, rival = None, self.rival
        for point in (0.0, np.pi * self.fmax / 2) if shift is None else (shift,):
            passes, q = 0, 0
            for q, form in self._forms(point, rival):
                if self._meter.errors(form.admittance, tol).max() <= tol:
                    form = self._pruned(form, tol, sparse)
                    if (elements := len(form.network())) < rival:
                        best, rival = Macromodel(self.nodes, form, q, self._meter.errors(form.admittance)), elements
                    # One block more gives truer modes, of which fewer may do.
                    if (passes := passes + 1) == 2 or not len(form.modes):
                        break
            if passes and q <= _SLOW_Q:
                break
        return best

    @cached_property
    def _projection(self) -> ModalProjection:
        return ModalProjection(replace(self.network, ports=self.ports))

    @cached_property
    def _meter(self) -> DenseErrorMeter:
        return DenseErrorMeter(self.network, self.ports, self.fmax, self.resonant)

    def _wins(self, form: ModalForm) -> bool:
        return len(form.network()) < self.rival

    def _forms(self, shift: float, rival: float) -> Iterator[tuple[int, ModalForm]]:
        network = self._projection.terminated()
        for model in self.method.grow(network, shift=shift):
            form = self._projection.modal_form(model)
            yield model.q, form
            too_dense = np.count_nonzero(form.coupling) > _PRUNING_GAIN * rival
            too_large = network.size * (model.order + network.inputs) > _MOST_BASIS_ENTRIES
            if model.exact or model.q >= _HIGHEST_Q or too_dense or too_large:
                return

    def _pruned(self, form: ModalForm, tol: float, sparse: bool) -> ModalForm:
        """Drop the weakest modes, then the weakest entries, for as long as the form is accurate and passive."""

        def most_pruned(strengths: np.ndarray, prune: Callable[[float], ModalForm]) -> ModalForm:
            def fails(limit: float) -> bool:
                trial = prune(limit)
                return not (self._meter.errors(trial.admittance, tol).max() <= tol and trial.is_passive())

            limits = np.unique(strengths).tolist()
            passing = bisect_left(limits, True, key=fails)  # the limit before this one was tried, and passed
            return prune(limits[passing - 1]) if passing else form

        strength = self._strengths(form).max(axis=0)
        form = most_pruned(strength, lambda limit: form.keep(strength > limit))
        if sparse:
            entries = self._strengths(form)
            form = most_pruned(entries, lambda limit: form.without_entries(entries <= limit))
        return form

    def _strengths(self, form: ModalForm) -> np.ndarray:
        """What each entry of the coupling adds to the error of its port, in Y or in Z."""
        b, strengths, meter = form.coupling[1:], np.zeros(form.coupling.shape), self._meter
        for frequency, currents, voltages in zip(meter.frequencies, meter.currents, meter.voltages, strict=True):
            omega = 2 * np.pi * frequency
            effect = np.outer(ratio(np.ones(len(b)), currents.scale), np.linalg.norm(b, axis=0))
            for error in voltages:
                weight = ratio(abs(error.wanted.diagonal()), error.scale)
                effect = np.maximum(effect, np.outer(weight, np.linalg.norm(error.wanted @ b, axis=0)))
            gain = omega**2 / np.hypot(1, omega * form.time_constants)
            strengths[1:] = np.maximum(strengths[1:], np.abs(b) * gain * effect)
        return strengths
