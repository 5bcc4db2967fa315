"""Cuts one long run into segments of time, and steps them side by side as the lanes of a few blocks.

A segment starts a little early, from an estimate of the state, and the network forgets the estimate's error during
that overlap. What is left shows at the seam, as the gap to the end of the segment before. In a passive network the
energy of that gap can only decay.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import scipy.sparse as sp

from simulator.integrate import rule
from simulator.integrate.block import RUNS, Block, Request, Wiring
from simulator.integrate.factors import Factors
from simulator.integrate.schedule import Schedule
from simulator.integrate.stepper import Tracking
from simulator.integrate.stimulus import Window
from simulator.integrate.tally import Tally
from simulator.progress import announce

_CALL_WORK = 1e8  # entries of the factor times steps: how long the progress bar and Ctrl-C may have to wait

State = tuple[np.ndarray, np.ndarray]  # x, and the current that the inductors draw from each unknown
Estimate = Callable[[np.ndarray], State]  # from numbers of steps, to a column of the state after each


@dataclass(frozen=True, eq=False)
class Segment:
    schedule: Schedule  # its own steps, and one more where there is one
    events: sp.csr_array
    overlap: int  # steps before the first that counts
    first: int  # that step's number in the whole run
    start: State


@dataclass(frozen=True, eq=False)
class Job:
    """Up to a block of segments: all that a thread or a worker needs beside the factors."""

    B: sp.csr_array
    watch: np.ndarray
    tracking: Tracking
    times: np.ndarray  # of the whole run
    segments: Sequence[Segment]


@dataclass(frozen=True, eq=False)
class Stepped:
    """What a job gives back. The lists have an entry for each segment."""

    watched: list[np.ndarray]
    columns: np.ndarray  # of `watched`, for each unknown that was asked for
    roughness: list[np.ndarray]
    begins: np.ndarray  # (segments, 2, unknowns): the state at each segment's seams, less its own estimated error
    ends: np.ndarray
    tally: Tally


RunJobs = Callable[[Factors, Sequence[Job]], list[Stepped]]


def step_job(factors: Factors, job: Job) -> Stepped:
    """Step a job's segments through their overlaps, and then through their own steps."""
    block = Block(factors, RUNS, job.tracking.dtype, job.tracking.pairs)
    wiring, segments = block.wire(job.B, job.watch), job.segments
    for lane, segment in enumerate(segments):
        block.rest(lane, judged=segment.first == 0 and segment.schedule.start_is_judged, weights=job.tracking.weights)
        block.start_from(lane, segment.schedule.sigma[0], *segment.start)
    _take(block, [_request(block, wiring, s, slice(0, s.overlap)) for s in segments], quietly=True)
    begins = block.corrected_states(len(segments))
    requests = [_request(block, wiring, s, slice(s.overlap, s.events.shape[0])) for s in segments]
    _take(block, requests, quietly=segments[0].first > 0)
    watched, roughness = [request.watched for request in requests], [request.roughness for request in requests]
    tally = block.tally(slice(0, len(segments)), job.times)
    return Stepped(watched, wiring.columns, roughness, begins, block.corrected_states(len(segments)), tally)


def _request(block: Block, wiring: Wiring, segment: Segment, steps: slice) -> Request:
    request = block.request(wiring, segment.schedule, steps, segment.events[steps])
    numbers = request.table[:, rule.NUMBER]
    numbers[:] = np.where(numbers > segment.overlap, numbers + segment.first - segment.overlap, 0)
    return request


def _take(block: Block, requests: list[Request], *, quietly: bool) -> None:
    most = 1 + int(_CALL_WORK / (block.factors.entries + 1))
    while waiting := {lane: request for lane, request in enumerate(requests) if request.left}:
        block.advance(block.alike(waiting), most)
        if not quietly:
            announce("Stepping", requests[0].taken / len(requests[0].sigma))


class Segments:
    """Takes a Stepper's place. `jobs` blocks are stepped by `run_jobs`."""

    def __init__(
        self,
        factors: Factors,
        whole: Job,
        schedule: Schedule,
        jobs: int,
        overlap: int,
        run_jobs: RunJobs,
        estimate: Estimate,
    ) -> None:
        self._factors, self._whole, self._schedule, self._overlap = factors, whole, schedule, overlap
        self._run_jobs, self._estimate = run_jobs, estimate
        self._bounds = np.unique(np.linspace(0, len(schedule), RUNS * jobs + 1).round().astype(int))

    def run(self, windows: Iterable[Window]) -> Iterator[tuple[Window, np.ndarray]]:
        """Step through all the windows, and then yield each with the watched unknowns' values."""
        kept = list(windows)
        segments = self._cut(sp.vstack([window.events for window in kept], "csr"))
        jobs = [replace(self._whole, segments=segments[k : k + RUNS]) for k in range(0, len(segments), RUNS)]
        stepped = self._run_jobs(self._factors, jobs)
        self.tally = reduce(Tally.merged, [each.tally for each in stepped])
        self.roughness = np.concatenate([part for each in stepped for part in each.roughness])
        self._gaps = np.vstack([each.begins for each in stepped])[1:] - np.vstack([each.ends for each in stepped])[:-1]
        watched, bounds = [part for each in stepped for part in each.watched], self._bounds
        for window in kept:
            first, end = window.steps.start, window.steps.stop
            touched = range(np.searchsorted(bounds, first, "right") - 1, np.searchsorted(bounds, end))
            parts = [watched[k][max(first - bounds[k], 0) : end - bounds[k]] for k in touched]
            values, errors = (
                np.vstack([p[:, half].take(stepped[0].columns, axis=1) for p in parts]) for half in (0, 1)
            )
            yield replace(window, errors=errors), values

    def seam_errors(self, nets: np.ndarray) -> np.ndarray:
        """For each net, in volts: the widest gap, and what the gaps would add up to if none of them decayed.

        A gap counts there as the level voltage that would hold its energy in the net's capacitors. Those of a slow
        mode that the estimates miss add up with their signs, and the others as noise does.
        """
        C, Gamma = self._factors.C.diagonal(), self._factors.Gamma.diagonal()
        farads, henries = np.bincount(nets, C), np.divide(1, Gamma, out=np.zeros(len(Gamma)), where=Gamma > 0)

        def energies(gaps: np.ndarray) -> np.ndarray:
            each = [np.bincount(nets, C * volts**2 + henries * amperes**2) for volts, amperes in gaps]
            return np.reshape(each, (len(gaps), len(farads)))

        energy = np.maximum(
            energies(self._gaps).sum(axis=0), energies(self._gaps.cumsum(axis=0)).max(axis=0, initial=0)
        )
        widest = np.zeros(len(farads))
        np.maximum.at(widest, nets, abs(self._gaps[:, 0]).max(axis=0, initial=0))
        return widest + np.sqrt(np.divide(energy, farads, out=np.zeros(len(farads)), where=farads > 0))

    def _cut(self, events: sp.csr_array) -> list[Segment]:
        schedule, bounds = self._schedule, self._bounds
        begins = (bounds[:-1] - self._overlap).clip(0)
        x, currents = self._estimate(begins)
        segments = []
        for k, (begin, first, end) in enumerate(zip(begins, bounds, bounds[1:], strict=False)):
            own, rows = schedule.part(begin, end + 1), events[begin:end]
            if begin:  # Euler steps need no capacitors' currents, and damp what is rough in the estimate
                halved = own.memory[0] == 1
                own = own.damped(np.arange(len(own)) == 0)
                rows = sp.vstack([(events[begin - 1 : begin] + rows[:1]) / 2, rows], "csr") if halved else rows
            segments.append(Segment(own, rows, rows.shape[0] - (end - first), first, (x[:, k], currents[:, k])))
        return segments
