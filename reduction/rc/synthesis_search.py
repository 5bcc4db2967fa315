"""The modal form with the fewest elements that stays within a tolerance."""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from reduction.memory import require_memory
from reduction.methods import method_named
from reduction.rc.admittance import ratio
from reduction.rc.elements import RCNetwork
from reduction.rc.error import DenseErrorMeter
from reduction.rc.synthesis import ModalForm, Projection

_HIGHEST_Q = 40  # ends a search that round-off keeps from its tolerance
_MOST_BASIS_ENTRIES = 1e8  # 800 MB
_PRUNING_GAIN = 4  # pruning never shrinks a model by more than about this
_SLOW_Q = 4  # from here on, a shift toward fmax is worth a try


@dataclass(frozen=True, eq=False)
class Fit:
    """A model of q blocks, and the count of elements that it is written as."""

    form: ModalForm
    q: int
    elements: int
    errors: np.ndarray  # at the form's ports


def fit_order(
    network: RCNetwork, resonant: np.ndarray, method: str, q: int, shift: float, fmax: float, rival: float
) -> Fit | None:
    """The whole model of q blocks, or of fewer if the Krylov space runs out, if it has fewer elements than `rival`."""
    what, cure = f"A model of {len(network.ports):,} ports at q = {q}", "Choose a lower q, or fewer ports."
    require_memory(8.0 * 5 * network.size * min(len(network.ports) * q, network.size), what, cure)
    projection = Projection(replace(network, ports=network.anchors()))
    if len(projection.static_form.network()) >= rival:
        return None
    model = method_named(method).reduce(projection.terminated(), q, shift=shift)
    form = projection.modal_form(model.lift(np.eye(model.order)))
    if (elements := len(form.network())) >= rival:
        return None
    return Fit(
        form, model.q, elements, DenseErrorMeter(network, form.terminals[1:], fmax, resonant).errors(form.admittance)
    )


def fit_tolerance(
    network: RCNetwork,
    resonant: np.ndarray,
    method: str,
    shift: float | None,
    tol: float,
    fmax: float,
    rival: float,
    *,
    sparse: bool,
) -> Fit | None:
    """The smallest model within `tol`, if it has fewer elements than `rival`. Only if `sparse` are entries dropped."""
    ports = network.anchors()
    if 2 * network.size * len(ports) > _MOST_BASIS_ENTRIES:
        return None
    projection = Projection(replace(network, ports=ports))
    if len(projection.static_form.network()) >= rival:
        return None
    pruner, best = _Pruner(DenseErrorMeter(network, ports, fmax, resonant), tol), None
    for point in (0.0, np.pi * fmax / 2) if shift is None else (shift,):
        passes, q = 0, 0
        for q, form in _forms(projection, method, point, rival):
            if pruner.accepts(form):
                form = pruner.pruned(form, sparse)
                if (elements := len(form.network())) < rival:
                    best, rival = Fit(form, q, elements, pruner.meter.errors(form.admittance)), elements
                # One block more gives truer modes, of which fewer may do.
                if (passes := passes + 1) == 2 or not len(form.modes):
                    break
        if passes and q <= _SLOW_Q:
            break
    return best


def _forms(projection: Projection, method: str, shift: float, rival: float) -> Iterator[tuple[int, ModalForm]]:
    network = projection.terminated()
    for model in method_named(method).grow(network, shift=shift):
        form = projection.modal_form(model.lift(np.eye(model.order)))
        yield model.q, form
        too_dense = np.count_nonzero(form.coupling) > _PRUNING_GAIN * rival
        too_large = network.size * (model.order + network.inputs) > _MOST_BASIS_ENTRIES
        if model.exact or model.q >= _HIGHEST_Q or too_dense or too_large:
            return


@dataclass(frozen=True)
class _Pruner:
    """Makes modal forms as small as the tolerance allows."""

    meter: DenseErrorMeter
    tol: float

    def accepts(self, form: ModalForm) -> bool:
        return bool(self.meter.errors(form.admittance, self.tol).max() <= self.tol)

    def pruned(self, form: ModalForm, sparse: bool) -> ModalForm:
        """Drop the weakest modes, then the weakest entries, for as long as the form is accurate and passive."""
        strength = self._strengths(form).max(axis=0)
        form = self._most_pruned(form, strength, lambda limit: form.keep(strength > limit))
        if sparse:
            entries = self._strengths(form)
            form = self._most_pruned(form, entries, lambda limit: form.without_entries(entries <= limit))
        return form

    def _most_pruned(self, form: ModalForm, strengths: np.ndarray, prune: Callable[[float], ModalForm]) -> ModalForm:
        def fails(limit: float) -> bool:
            trial = prune(limit)
            return not (self.accepts(trial) and trial.is_passive())

        limits = np.unique(strengths).tolist()
        passing = bisect_left(limits, True, key=fails)  # the limit before this one was tried, and passed
        return prune(limits[passing - 1]) if passing else form

    def _strengths(self, form: ModalForm) -> np.ndarray:
        """What each entry of the coupling adds to the error of its port, in Y or in Z."""
        b, strengths, meter = form.coupling[1:], np.zeros(form.coupling.shape), self.meter
        for frequency, currents, voltages in zip(meter.frequencies, meter.currents, meter.voltages, strict=True):
            omega = 2 * np.pi * frequency
            effect = np.outer(ratio(np.ones(len(b)), currents.scale), np.linalg.norm(b, axis=0))
            for error in voltages:
                weight = ratio(abs(error.wanted.diagonal()), error.scale)
                effect = np.maximum(effect, np.outer(weight, np.linalg.norm(error.wanted @ b, axis=0)))
            gain = omega**2 / np.hypot(1, omega * form.time_constants)
            strengths[1:] = np.maximum(strengths[1:], np.abs(b) * gain * effect)
        return strengths
