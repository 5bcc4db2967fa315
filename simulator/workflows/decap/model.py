"""A reduced model of what changes when the capacitors at a few places do.

Let v be a full run's voltages. With the capacitance changed by D at the places, they move by d, where

    (C + D) d' + G d + Gamma (integral of d) = -D v'.

Only d is modelled, by PRIMA with the places as ports. So the model is exact at the full run however many loads there
are, and its error shrinks with D. For capacitors behind a resistance, their own voltages u take the place of v.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from reduction.linalg.inductive import split_inductive
from reduction.linalg.kernels.jit import vector_kernel
from reduction.linalg.tall import dense
from reduction.methods import method_named
from reduction.network import Network
from simulator.equations.system import System
from simulator.integrate.factors import Factors
from simulator.workflows.decap.part import NetworkPart, Trial, step_modes, widened

# The model is exact where nothing changes, so it needs only to point the way to the next full run. Capacitors behind
# a resistance add a pole to each place, and so a block.
BLOCKS = 2
_STRAY = 1e-8  # of each state's admittance: a capacitance that keeps the modes distinct


class ChangeModel:
    """In first-order form, (M + inputs^T D taps) w' + N w = -inputs^T D u'.

    The states w include the inductors' currents, and the voltage of each capacitor that is behind a resistance.
    """

    def __init__(self, part: NetworkPart, trial: Trial, places: np.ndarray, watched: np.ndarray) -> None:
        shift, self.schedule, self.first = part.shift, part.schedule, part.first_judged
        self.places, self.watched, self.shift = places, watched, shift
        self.goal, self.farads = part.goal[watched], trial.farads[places]
        self.at_places = part.behind_resistance(trial.voltages(places))
        self.at_watched = trial.voltages(watched) + part.supply_offsets(watched)
        ports = widened(part.ports, len(trial.factors.order))
        G, C, Gamma, V = _project(trial.factors, ports[places], shift, BLOCKS + bool(part.series_rc))
        unit = 1 / np.sqrt(np.diag(G + shift * C + Gamma / shift))
        G, C, Gamma = (matrix * unit * unit[:, None] for matrix in (G, C, Gamma))
        R, _ = split_inductive(Gamma / shift)
        coils, own = len(R), len(places) if part.series_rc else 0
        self.inputs, self.outputs = (
            np.pad(ports[rows] @ V * unit, [(0, 0), (0, coils + own)]) for rows in (places, watched)
        )
        self.N = block_diag(np.block([[G, R.T], [-R, np.zeros((coils, coils))]]), np.eye(own))
        self.M = block_diag(C, np.eye(coils) / shift, part.series_rc * np.eye(own))
        self.M += np.diag(_STRAY / self.schedule.usual_sigma * np.linspace(1, 2, len(self.M)))
        self.taps = self.inputs
        if own:
            self.N[-own:] -= self.inputs
            self.taps = np.eye(len(self.M))[-own:]

    @property
    def work(self) -> float:
        """Roughly the multiplications in one prediction."""
        return 25.0 * len(self.M) ** 3 + len(self.schedule) * len(self.M) * (50.0 + len(self.watched))

    @cached_property
    def drive(self) -> np.ndarray:
        return _drive(self.schedule.sigma, self.at_places)


class Prediction:
    """The model with these capacitances at its places. It is diagonalized, so each mode steps alone."""

    def __init__(self, model: ChangeModel, farads: np.ndarray) -> None:
        self.model, self.farads, change = model, farads, farads - model.farads
        M = model.M + model.inputs.T * change @ model.taps
        solved = np.linalg.solve(model.N + model.shift * M, np.hstack([M, model.inputs.T]))
        taus, vectors = np.linalg.eig(solved[:, : len(M)])
        # Of two conjugate modes one is enough, counted twice.
        taus, upper = taus.astype(complex), taus.imag >= 0
        self._into = (np.linalg.solve(vectors, solved[:, len(M) :]) * (1 + (taus.imag > 0))[:, None] + 0j)[upper]
        self._taus, vectors = taus[upper], np.ascontiguousarray(vectors[:, upper], complex)
        self._to_places, self._to_watched = model.taps @ vectors, model.outputs @ vectors

        states = np.zeros((len(model.schedule) + 1, len(self._taus)), complex)
        states.view(float)[1:] = model.drive @ np.ascontiguousarray((self._into * change).T).view(float)
        step_modes(*self._rule, states)
        self.at_places = model.at_places + states.view(float) @ self._to_places.conj().view(float).T
        self.at_watched = model.at_watched + states.view(float) @ self._to_watched.conj().view(float).T
        judged = self.at_watched[model.first :]
        self.excess = model.goal.excess(judged.min(axis=0), judged.max(axis=0))
        self.worst = float(np.nan_to_num(self.excess.max(), nan=np.inf))

    def sensitivities(self, steps: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The derivatives of at_watched[steps, columns] by each place's capacitance. `steps` must ascend, from 1."""
        result = np.zeros((len(steps), len(self.farads)))
        drive = _drive(self.model.schedule.sigma, self.at_places)
        _sensitivities(*self._rule, drive, self._into, steps.astype(np.int64), self._to_watched[columns], result)
        return result

    @cached_property
    def natural_farads(self) -> np.ndarray:
        """For each place, the capacitance that would match the network's admittance at the pace of its voltage."""
        schedule = self.model.schedule
        slopes = abs(np.diff(self.at_places[1:], axis=0) / schedule.lengths[1:, None]).max(axis=0, initial=0)
        pace = 2 * slopes / np.maximum(np.ptp(self.at_places, axis=0), 1e-30)
        pace = pace.clip(1 / schedule.times[-1], schedule.usual_sigma)
        modes = 1 + (pace[:, None] - self.model.shift) * self._taus
        return 1 / (pace * abs((self._to_places * self._into.T / modes).sum(axis=1).real))

    @property
    def _rule(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each mode obeys tau y' + leak y = its input."""
        return self.model.schedule.sigma, self.model.schedule.memory, self._taus, 1 - self.model.shift * self._taus


def _project(factors: Factors, ports: sp.csr_array, shift: float, q: int) -> tuple[np.ndarray, ...]:
    """G, C and Gamma in a basis, and the basis. A network no larger than its model is taken whole."""
    if (system := factors.system).size <= q * ports.shape[0]:
        V = np.eye(system.size)
    else:
        network = Network(system.G, system.C, B=sp.csr_array(ports.T), Gamma=system.Gamma)
        model = method_named("prima").reduce(network, q, shift=shift, order=factors.order)
        system, V = System.of(model), model.lift(np.eye(model.order))
    return dense(system.G), dense(system.C), dense(system.Gamma), V


def _drive(sigma: np.ndarray, voltages: np.ndarray) -> np.ndarray:
    """The current that a farad feeds in, as each step's rule weighs its two ends."""
    return np.ascontiguousarray(-sigma[:, None] * np.diff(voltages, axis=0))


@vector_kernel
def _sensitivities(
    sigma: np.ndarray,
    memory: np.ndarray,
    taus: np.ndarray,
    leaks: np.ndarray,
    drive: np.ndarray,
    into: np.ndarray,
    steps: np.ndarray,
    outputs: np.ndarray,
    result: np.ndarray,
) -> None:
    """Pass each place's drive through each mode, and add up row r of the result after step steps[r]."""
    places = drive.shape[1]
    for m in range(len(taus)):
        real, imag, into_real, into_imag = np.zeros(places), np.zeros(places), np.zeros(places), np.zeros(places)
        for j in range(places):
            into_real[j], into_imag[j] = into[m, j].real, into[m, j].imag
        k, gain, decay = 0, 0j, 0j
        for r in range(len(steps)):
            while k < steps[r]:
                if k == 0 or sigma[k] != sigma[k - 1] or memory[k] != memory[k - 1]:
                    gain = 1 / (sigma[k] * taus[m] + leaks[m])
                    decay = (sigma[k] * taus[m] - memory[k] * leaks[m]) * gain
                for j in range(places):
                    a, b = real[j], imag[j]
                    real[j] = decay.real * a - decay.imag * b + gain.real * drive[k, j]
                    imag[j] = decay.real * b + decay.imag * a + gain.imag * drive[k, j]
                k += 1
            out = outputs[r, m]
            for j in range(places):
                result[r, j] += out.real * (into_real[j] * real[j] - into_imag[j] * imag[j])
                result[r, j] -= out.imag * (into_real[j] * imag[j] + into_imag[j] * real[j])
