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
from importlib.util import find_spec
from typing import Any

from reduction.linalg.threads import limit_threads
from simulator.errors import InputError
from simulator.progress import announce
from simulator.results import Result
from simulator.workflows.sweep.batch import Batch, Options, Source, make_batches, run_batch
from simulator.workflows.sweep.decks import Decks
from simulator.workflows.sweep.ledger import Ledger
from simulator.workflows.sweep.release import release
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
        self._arguments = options, threads
        self._source: tuple[Changes, Any] | None = None
        self._done: queue.Queue[Any] = queue.Queue()
        self._checked: set[str] = set()  # the workers that have this gridmor
        self.sent: dict[Any, Batch] = {}

    def places(self) -> int:
        """The threads of the workers that are at work or ready for it.

        Waits a while if there is none: a cluster may be starting, replacing a worker, or freeing memory.
        """
        deadline = time.monotonic() + WORKER_SECONDS
        while True:
            workers = self._workers()
            self._check_release(workers.keys() - self._checked)
            stalled = [address for address, worker in workers.items() if _is_stalled(worker)]
            self._take_back(stalled)
            if threads := sum(worker["nthreads"] for address, worker in workers.items() if address not in stalled):
                return threads
            if time.monotonic() > deadline:
                cause = f"has had no worker for {WORKER_SECONDS:g} s. Start some with `dask worker {self._address}`."
                if stalled:
                    cause = (
                        f"has had only workers that are paused for lack of memory, for {WORKER_SECONDS:g} s. "
                        "Start them with a higher --memory-limit, or with fewer threads."
                    )
                raise InputError(f"The scheduler at {self._address} {cause} {_RESUME}")
            announce("Waiting for a worker")
            time.sleep(_POLL_SECONDS)

    def _check_release(self, addresses: set[str]) -> None:
        """Another gridmor may fail to unpickle the circuit, or worse, give other answers."""
        if not addresses:
            return
        for address, theirs in self._client.run(release, workers=list(addresses), on_error="return").items():
            if isinstance(theirs, OSError):  # it has just left
                continue
            if theirs != release():
                has = f"gridmor {theirs}" if isinstance(theirs, str) else "an older gridmor, or none"
                raise InputError(
                    f"The worker at {address} has {has}, and this is {release()}. Install the same everywhere."
                )
            self._checked.add(address)

    def _take_back(self, stalled: list[str]) -> None:
        """Dask leaves a paused worker the tasks that it had been given, so they are sent again for the others."""
        held = {key for keys in self._client.processing(stalled).values() for key in keys} if stalled else set()
        if self._source and self._source[1].key in held:
            held |= {future.key for future in self.sent if not future.done()}
            self._source = None
        for future in [future for future in self.sent if future.key in held]:
            batch = self.sent.pop(future)
            future.cancel()
            self.send(batch)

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
        future: Any = None
        with suppress(queue.Empty):
            future = self._done.get(timeout=_POLL_SECONDS)
        self.places()
        if future not in self.sent:  # none ended, or it was taken back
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

    def _workers(self) -> dict[str, Any]:
        try:
            if self._client.status == "running":
                ask = self._client.scheduler.identity  # scheduler_info() hides a lost connection
                return self._client.sync(ask, n_workers=-1, callback_timeout=CONNECT_SECONDS)["workers"]
        except (OSError, RuntimeError, AttributeError):  # the last where Dask has just dropped its connection
            pass
        raise InputError(f"The connection to the scheduler at {self._address} was lost. Start it again. {_RESUME}")


def _is_stalled(worker: dict[str, Any]) -> bool:
    """A worker that is short of memory finishes the task in hand, and starts no other."""
    return worker["status"] == "paused" and not worker["metrics"].get("task_counts", {}).get("executing")


def _work(source: Source, order: bytes) -> dict[str, Result | str]:
    """What a worker does. The order is pickled so that Dask does not take it apart."""
    batch, options, threads = pickle.loads(order)
    outcomes: dict[str, Result | str] = {}
    with limit_threads(threads):
        run_batch(source, batch, options, lambda s, outcome: outcomes.update({s.name: outcome}), lambda *_: None)
    return outcomes


def _reason(error: Exception) -> str:
    from distributed import KilledWorker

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
