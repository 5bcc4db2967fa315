"""The modal form with the fewest elements that stays within a tolerance."""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from reduction.memory import require_memory
from reduction.methods import grow, reduce_network
from reduction.rc.admittance import ErrorMeter, column_errors
from reduction.rc.elements import RCNetwork
from reduction.rc.synthesis import ModalForm, Projection

_HIGHEST_Q = 40  # ends a search that round-off keeps from its tolerance
_MOST_BASIS_ENTRIES = 1e8  # 800 MB
_PRUNING_GAIN = 4  # pruning never shrinks a model by more than about this
_OPEN_PORT_SLACK = 5
_SLOW_Q = 4  # from here on, a shift toward fmax is worth a try


@dataclass(frozen=True, eq=False)
class Fit:
    """A model of q blocks, and the count of elements that it is written as."""

    form: ModalForm
    q: int
    elements: int


def fit_order(network: RCNetwork, method: str, q: int, shift: float, rival: float) -> Fit | None:
    """The whole model of q blocks, or of fewer if the Krylov space runs out, if it has fewer elements than `rival`."""
    what, cure = f"A model of {len(network.ports):,} ports at q = {q}", "Choose a lower q, or fewer ports."
    require_memory(8.0 * 5 * network.size * min(len(network.ports) * q, network.size), what, cure)
    projection = Projection(replace(network, ports=network.anchors()))
    if len(projection.static_form.network()) >= rival:
        return None
    model = reduce_network(projection.terminated(), method, q, shift=shift)
    form = projection.modal_form(model.lift(np.eye(model.order)))
    fit = Fit(form, model.q, len(form.network()))
    return fit if fit.elements < rival else None


def fit_tolerance(
    network: RCNetwork, method: str, shift: float | None, tol: float, fmax: float, rival: float, *, sparse: bool
) -> Fit | None:
    """The smallest model within `tol`, if it has fewer elements than `rival`. Only if `sparse` are entries dropped."""
    network = replace(network, ports=network.anchors())
    if 2 * network.size * len(network.ports) > _MOST_BASIS_ENTRIES:
        return None
    projection = Projection(network)
    if len(projection.static_form.network()) >= rival:
        return None
    pruner, best = _Pruner(network, fmax, tol), None
    for point in (0.0, np.pi * fmax / 2) if shift is None else (shift,):
        passes, q = 0, 0
        for q, form in _forms(projection, method, point, rival):
            if pruner.accepts(form):
                form = pruner.pruned(form, sparse)
                if (elements := len(form.network())) < rival:
                    best, rival = Fit(form, q, elements), elements
                # One block more gives truer modes, of which fewer may do.
                if (passes := passes + 1) == 2 or not len(form.modes):
                    break
        if passes and q <= _SLOW_Q:
            break
    return best


def _forms(projection: Projection, method: str, shift: float, rival: float) -> Iterator[tuple[int, ModalForm]]:
    network = projection.terminated()
    for model in grow(network, method, shift=shift):
        form = projection.modal_form(model.lift(np.eye(model.order)))
        yield model.q, form
        too_dense = np.count_nonzero(form.coupling) > _PRUNING_GAIN * rival
        too_large = network.size * (model.order + network.inputs) > _MOST_BASIS_ENTRIES
        if model.exact or model.q >= _HIGHEST_Q or too_dense or too_large:
            return


class _Pruner(ErrorMeter):
    """Judges modal forms against the network's own Y, and makes them as small as the tolerance allows."""

    def __init__(self, network: RCNetwork, fmax: float, tol: float) -> None:
        super().__init__(network, fmax, exact=True)
        pairs, self._tol = zip(self.currents, self.norms, strict=True), tol
        self._impedances = [np.linalg.inv(Y + np.diag(1e-11 * norms + 1e-300)) for Y, norms in pairs]

    def accepts(self, form: ModalForm) -> bool:
        """Ports that are nearly shorted to one another have such large columns that any error hides in them.

        So Z (Y' - Y), the error in the voltages of open ports, must be moderate too.
        """
        for frequency, Z, Y, norms in zip(self.frequencies, self._impedances, self.currents, self.norms, strict=True):
            difference = form.admittance(frequency) - Y
            if not column_errors(difference, norms, self.round_off).max() <= self._tol:
                return False
            if not np.abs(Z @ difference).max() <= max(_OPEN_PORT_SLACK * self._tol, 1e-3):
                return False
        return True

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
        """What each entry of the coupling adds to the column of its port, against that column's norm."""
        b, strengths = np.abs(form.coupling), np.zeros(form.coupling.shape)
        for frequency, norms in zip(self.frequencies, self.norms, strict=True):
            omega = 2 * np.pi * frequency
            gain = omega**2 / np.hypot(1, omega * form.time_constants) * np.linalg.norm(b[1:], axis=0)
            strengths[1:] = np.maximum(strengths[1:], b[1:] * gain / np.maximum(norms, 1e-300)[:, None])
        return strengths
