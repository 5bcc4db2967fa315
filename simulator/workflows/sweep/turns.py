"""Up to eight runs of one network, stepping together as the lanes of a block.

Each run is the ordinary code of a single run, with its own plan and its own step control. It has a thread only so that
it can be paused: the runs take turns, and when all of them wait for steps, a block takes some. Lanes need not be at
the same time, or use the same rule. They step together whenever their next steps have the same matrix.
"""

import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context

from simulator.integrate.block import RUNS, Block, Request
from simulator.integrate.factors import Factors
from simulator.integrate.stepper import Run, Stepper


class Turns:
    def __init__(self) -> None:
        self._turn = threading.Condition()
        self._running = 0
        self._waiting: dict[int, tuple[Block, Request]] = {}
        self._errors: dict[int, Exception] = {}
        self._blocks: dict[Hashable, Block] = {}

    def run(self, jobs: Sequence[Callable[[], None]]) -> None:
        """Run the jobs to their ends. Job k may step in lane k."""

        def take_turns(job: Callable[[], None]) -> None:
            with self._turn:
                try:
                    job()
                finally:
                    self._running -= 1
                    self._turn.notify_all()

        self._running = len(jobs)
        with ThreadPoolExecutor(len(jobs)) as pool:
            for started in [pool.submit(copy_context().run, take_turns, job) for job in jobs]:
                started.result()

    def block(self, factors: Factors, run: Run) -> Block:
        """The block of all runs that need these factors, pairs and precision."""
        if (key := (factors, run.dtype, run.pairs.tobytes())) not in self._blocks:
            self._blocks[key] = Block(factors, RUNS, run.dtype, run.pairs)
        return self._blocks[key]

    def take_steps(self, block: Block, lane: int, request: Request) -> None:
        """Return when the steps have been taken. No block moves again before the lane's next request."""
        self._waiting[lane] = block, request
        while lane in self._waiting:
            if len(self._waiting) == self._running:
                self._advance()
            else:
                self._turn.wait()
        if lane in self._errors:
            raise self._errors.pop(lane)

    def _advance(self) -> None:
        block = max(self._waiting.values(), key=lambda waiting: waiting[1].left)[0]
        chosen = block.alike({lane: request for lane, (its, request) in self._waiting.items() if its is block})
        try:
            block.advance(chosen)
        except Exception as error:  # a matrix that cannot be factored ends only the runs that need it
            self._errors |= dict.fromkeys(chosen, error)
        for lane, request in chosen.items():
            if lane in self._errors or not request.left:
                del self._waiting[lane]
                self._turn.notify_all()


class LaneStepper(Stepper):
    """One run from rest, whose steps a shared block takes."""

    def __init__(self, turns: Turns, lane: int, factors: Factors, run: Run) -> None:
        super().__init__(factors, run, turns.block(factors, run), lane)
        self._turns = turns

    def take_steps(self, request: Request) -> None:
        self._turns.take_steps(self.block, self.lane, request)
