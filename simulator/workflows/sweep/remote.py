"""Running batches on a Dask cluster."""

from functools import partial

from reduction.linalg.threads import limit_threads
from simulator.cluster import Where, connected, failure
from simulator.errors import InputError
from simulator.results import Result
from simulator.workflows.sweep.batch import Batch, Options, Source, make_batches, run_batch
from simulator.workflows.sweep.decks import Decks
from simulator.workflows.sweep.ledger import Ledger


def run_on_cluster(decks: Decks, options: Options, ledger: Ledger, where: Where, threads: int) -> None:
    """Run the pending scenarios. Each batch may use so many threads."""
    scenarios, in_blocks = ledger.pending, decks.base.tran is not None and options.request is None
    with connected(where if isinstance(where, str) else min(where, len(scenarios))) as cluster:
        try:
            batches, work = make_batches(scenarios, cluster.places(), in_blocks), partial(_work, options, threads)
            for batch, outcomes in cluster.map(
                work, batches, lambda each: decks.source(each[0].param), ledger.announce
            ):
                for scenario in batch:
                    ledger.take(
                        scenario, failure(outcomes) if isinstance(outcomes, Exception) else outcomes[scenario.name]
                    )
        except InputError as error:
            raise InputError(f"{error} Finished scenarios are kept, so the same command goes on from here.") from error


def _work(options: Options, threads: int, source: Source, batch: Batch) -> dict[str, Result | str]:
    outcomes: dict[str, Result | str] = {}
    with limit_threads(threads):
        run_batch(source, batch, options, lambda s, outcome: outcomes.update({s.name: outcome}), lambda *_: None)
    return outcomes
