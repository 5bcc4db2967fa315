"""A transfer matrix over a band, with its error checked and its impedances' peaks found."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from reduction.linalg.tall import spans
from reduction.memory import require_memory
from simulator.analysis.ac.peaks import find_maxima
from simulator.analysis.ac.transfer import TOLERANCE, BandModels, Transfer
from simulator.progress import announce

PROMISE = 10 * TOLERANCE
# Unknowns times frequencies, with a factorization's overhead counted as 500 unknowns: about two seconds.
_DIRECT_WORK, _OVERHEAD = 8e5, 500
_DENSE = 100  # unknowns, whose dense solve takes less than that overhead


@dataclass(frozen=True, eq=False)
class Response:
    values: np.ndarray  # (frequencies, outputs, inputs)
    maxima: list[tuple[np.ndarray, np.ndarray, np.ndarray]]  # for each port: frequencies, ohms, and which resonate
    order: int | None  # of the models, where the values are theirs
    estimate: float  # of the models' error, which find the maxima either way, as a share
    measured: float  # their error against direct solves
    trusted: bool


def respond(transfer: Transfer, frequencies: np.ndarray, order: np.ndarray | None) -> Response:
    """The transfer matrix at these rising frequencies. `order` is a fill-reducing one, for a symmetric system.

    A small network is solved directly at each, and a large one once in each band, where its models are least sure.
    """
    outputs, inputs = transfer.d[0].shape
    size = 64 * len(frequencies) * outputs * inputs
    require_memory(size, f"{outputs:,} probes at {len(frequencies):,} frequencies", "Ask for fewer of either.")
    ports = np.flatnonzero(transfer.own_output >= 0)
    direct = (transfer.system.size + _OVERHEAD) * len(frequencies) <= _DIRECT_WORK
    checked, modelled = frequencies, transfer.of_inputs(ports) if direct else transfer
    if direct:
        exact = _solve_each(transfer, frequencies)
        if not len(ports):
            return Response(exact, [], None, 0.0, 0.0, True)
    for real in (True, False):
        models = BandModels(modelled, frequencies[0], frequencies[-1], order, real=real)
        estimates, least_sure = np.array(models.least_sure).T
        if not direct:
            checked = least_sure
            exact = _solve_each(transfer, checked)
        errors = [modelled.error(k, models.column(k, checked), exact[:, :, k]) for k in range(len(modelled.own_output))]
        if trusted := bool(models.settled and np.max(errors) <= PROMISE / 2):
            break

    def ohms(k: int, at: np.ndarray) -> np.ndarray:
        return abs(models.column(k, at)[:, transfer.own_output[k]])

    found = [find_maxima(partial(ohms, k), models.landmarks(k)) for k in range(len(ports))]
    maxima = [(at, ohms(k, at), resonant) for k, (at, resonant) in enumerate(found)]
    values, size_of_models = (exact, None) if direct else (models(frequencies), models.order)
    return Response(values, maxima, size_of_models, float(estimates.max()), float(np.max(errors)), trusted)


def _solve_each(transfer: Transfer, frequencies: np.ndarray) -> np.ndarray:
    if transfer.system.size <= _DENSE:
        return np.concatenate([transfer.dense(frequencies[some]) for some in spans(0, len(frequencies), _DENSE)])
    values = []
    for k, frequency in enumerate(frequencies):
        announce("Solving the whole network", k / len(frequencies))
        values.append(transfer.direct(frequency))
    return np.array(values)
