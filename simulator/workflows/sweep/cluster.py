"""Running batches on a Dask cluster. Circuits go out and results come back over the network: no file is shared."""

import logging
import pickle
import queue
import threading
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

from reduction.linalg.threads import limit_threads
from simulator.errors import InputError
from simulator.progress import announce
from simulator.results import Result
from simulator.workflows.sweep.batch import Batch, Options, Source, make_batches, run_batch
from simulator.workflows.sweep.decks import Decks
from simulator.workflows.sweep.ledger import Ledger
from simulator.workflows.sweep.scenarios import Changes

CONNECT_SECONDS = 10.0
WORKER_SECONDS = 20.0  # how long a cluster may be without a worker
_POLL_SECONDS = 0.5
_AHEAD = 2  # batches sent for each worker thread, so that none idles, and few results wait to be fetched
_RESUME = "Finished scenarios are kept, so the same command goes on from here."


def require_dask() -> None:
    if not find_spec("distributed"):
        raise InputError(
            "--scheduler and --workers need Dask, which is not installed. Install gridmor's `cluster` extra, "
            "or leave the option out to run on this machine's threads."
        )


def run_on_cluster(
    decks: Decks, options: Options, ledger: Ledger, scheduler: str | None, workers: int | None, threads: int
) -> None:
    """Run the pending scenarios at `scheduler`, or else on new workers. Each batch may use so many threads."""
    scenarios = ledger.pending
    announce("Connecting to the cluster")
    with _quiet(), _connected(scheduler, workers and min(workers, len(scenarios))) as client:
        run = _Run(client, decks, options, ledger, threads)
        in_blocks = decks.base.tran is not None and options.request is None
        for batch in make_batches(scenarios, run.places(), in_blocks):
            while len(run.sent) >= _AHEAD * run.places():
                run.collect()
            run.send(batch)
        while run.sent:
            run.collect()


class _Run:
    def __init__(self, client: Any, decks: Decks, options: Options, ledger: Ledger, threads: int) -> None:
        self._client, self._decks, self._ledger, self._address = client, decks, ledger, client.scheduler.address
        self._arguments = version("gridmor"), options, threads
        self._source: tuple[Changes, Any] | None = None
        self._done: queue.Queue[Any] = queue.Queue()
        self.sent: dict[Any, Batch] = {}

    def places(self) -> int:
        """The workers' threads. Waits a while if there is none: a cluster may be starting, or replacing a worker."""
        deadline = time.monotonic() + WORKER_SECONDS
        while not (threads := self._worker_threads()):
            if time.monotonic() > deadline:
                raise InputError(
                    f"The scheduler at {self._address} has had no worker for {WORKER_SECONDS:g} s. "
                    f"Start some with `dask worker {self._address}`. {_RESUME}"
                )
            announce("Waiting for a worker")
            time.sleep(_POLL_SECONDS)
        return threads

    def send(self, batch: Batch) -> None:
        param = batch[0].param
        if self._source is None or self._source[0] != param:
            try:
                pickled = pickle.dumps(self._decks.source(param))
            except InputError as error:
                return self._ledger.fail(batch, str(error))
            # A task, unlike scattered data, can be made again if the workers that hold it die. Each fetches it once.
            self._source = param, self._client.submit(pickle.loads, pickled, pure=False)
        future = self._client.submit(_work, self._source[1], pickle.dumps((batch, *self._arguments)), pure=False)
        self.sent[future] = batch
        future.add_done_callback(self._done.put)

    def collect(self) -> None:
        """Take in a batch, if one ends soon."""
        self._ledger.announce()
        try:
            future = self._done.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            self.places()
            return
        try:
            outcomes = future.result(timeout=WORKER_SECONDS) if future.done() else None
        except TimeoutError:
            outcomes = None
        except Exception as error:
            self.places()  # if the cluster itself is gone, say that
            return self._ledger.fail(self.sent.pop(future), _reason(error))
        if outcomes is None:  # its worker died before it was fetched, and another is doing it again
            future.add_done_callback(self._done.put)
            return
        for scenario in self.sent.pop(future):
            self._ledger.take(scenario, outcomes[scenario.name])
        future.release()

    def _worker_threads(self) -> int:
        try:
            if self._client.status == "running":
                return sum(self._client.nthreads(callback_timeout=CONNECT_SECONDS).values())
        except (OSError, RuntimeError, AttributeError):  # the last where Dask has just dropped its connection
            pass
        raise InputError(f"The connection to the scheduler at {self._address} was lost. Start it again. {_RESUME}")


def _work(source: Source, order: bytes) -> dict[str, Result | str]:
    """What a worker does. The order is pickled so that Dask does not take it apart."""
    batch, wanted, options, threads = pickle.loads(order)
    if (installed := version("gridmor")) != wanted:
        raise InputError(f"A worker has gridmor {installed}, and this is {wanted}. Install the same everywhere.")
    outcomes: dict[str, Result | str] = {}
    with limit_threads(threads):
        run_batch(source, batch, options, lambda s, outcome: outcomes.update({s.name: outcome}), lambda *_: None)
    return outcomes


def _reason(error: Exception) -> str:
    from distributed import KilledWorker

    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, KilledWorker):
        return "Every worker that took it on died, most likely for lack of memory. Give the workers more."
    return f"The cluster could not run it: {error!r}. Install the same gridmor on the scheduler and on every worker."


@contextmanager
def _connected(scheduler: str | None, workers: int | None) -> Iterator[Any]:
    from distributed import LocalCluster

    with ExitStack() as stack:
        try:
            target = scheduler or stack.enter_context(
                LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},  # its health page
                    memory_limit=0,  # gridmor checks for room itself, and says what needs it
                    silence_logs=logging.CRITICAL,
                )
            )
            client = _client(target)
        except Exception as error:  # what Dask raises depends on what it finds at the address
            if scheduler is None:
                raise InputError(
                    f"--workers: the workers did not start: {error}. In a script, call sweep under "
                    '`if __name__ == "__main__":`.'
                ) from error
            raise InputError(
                f"--scheduler: no Dask scheduler answers at {scheduler}. Start one with `dask scheduler`, and give "
                "the address that it prints, such as tcp://127.0.0.1:8786."
            ) from error
        stack.callback(_close, client)
        yield client


def _client(target: Any) -> Any:
    """Dask's own timeout does not cover a port that accepts and then says nothing, so a thread does the waiting."""
    from distributed import Client

    made: Future[Any] = Future()

    def connect() -> None:
        try:
            made.set_result(Client(target, timeout=CONNECT_SECONDS, set_as_default=False))
        except Exception as error:
            made.set_exception(error)

    threading.Thread(target=connect, daemon=True).start()
    return made.result(CONNECT_SECONDS + 1)


def _close(client: Any) -> None:
    with suppress(OSError):  # a scheduler that is gone cannot be said goodbye to
        client.close(timeout=2)


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs tracebacks for events that are handled here, and warns of a graph as large as a circuit."""
    import distributed

    logger = logging.getLogger(distributed.__name__)
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            yield
    finally:
        logger.setLevel(level)
