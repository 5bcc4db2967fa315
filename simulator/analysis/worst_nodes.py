"""The worst nodes' waveforms. Which nodes those are is known only after the run, so likely ones are recorded too."""

from collections.abc import Callable

import numpy as np

from simulator.analysis.measure.recorder import Record, Wanted
from simulator.analysis.problem import Problem
from simulator.analysis.step_control import Trace
from simulator.results import NodeResults

_SPARE_VALUES = 10_000_000
_MOST_NETS = 256


def likely_worst(problem: Problem) -> np.ndarray:
    """As many nodes as there is room for: those of each net that drop most under the average load."""
    nodes, room = len(problem.circuit.nodes), _SPARE_VALUES // (len(problem.rows) * problem.machinery.runs_at_once)
    if nodes <= room:
        return np.arange(1, nodes)
    if not problem.start.solvers:
        return np.linspace(1, nodes - 1, room, dtype=np.int64)
    equations, net = problem.equations, problem.drops.net
    waveforms = equations.waveforms
    usual = waveforms.sample(np.sort(np.random.default_rng(0).uniform(0, problem.tran.stop, 200))).values.mean(axis=0)
    amperes = equations.loads.at(usual + 0.01 * waveforms.range)  # a spike that no sample hit still counts
    # A drop is deepest where the current is drawn, so nodes without a load come last.
    loaded = equations.merge.spread(abs(equations.load_edges).T @ abs(amperes)) > 0
    score = (abs(problem.start.solvers[0].load_effect(amperes)) * np.where(loaded, 1, 1e-6))[1:]
    by_score = np.lexsort([-score, net])
    sizes = np.bincount(net)
    rank = (np.arange(len(net)) - (np.cumsum(sizes) - sizes)[net[by_score]]) / sizes[net[by_score]]
    rank += equations.nets.is_bare[net[by_score]] * (len(sizes) > _MOST_NETS)
    return 1 + by_score[np.argsort(rank, kind="stable")[:room]]


def worst_of_nets(problem: Problem, nodes: NodeResults) -> np.ndarray:
    """Each net's worst node, in the nets' order. On a signal net that is the one with the largest swing."""
    badness = np.where(problem.drops.nets.is_signal[nodes.net], nodes.max - nodes.min, nodes.worst_drop)
    badness = np.nan_to_num(badness, nan=-1.0)
    worst = problem.drops.worst_of_each_net(badness)
    if len(worst) > _MOST_NETS:
        worst = worst[~problem.equations.nets.is_bare]
        worst = worst[np.sort(np.argsort(-badness[worst], kind="stable")[:_MOST_NETS])]
        problem.notes.append(
            f"No probe was given, and the deck has {len(problem.equations.nets):,} nets, so the worst node is recorded "
            f"for the worst {len(worst):,} of those with a supply or a load. --probe records any other."
        )
    return 1 + worst


def worst_overall(problem: Problem, nodes: NodeResults, count: int) -> np.ndarray:
    """The worst node of each of the worst nets, worst first."""
    drop = np.nan_to_num(nodes.worst_drop, nan=-1.0)
    worst = problem.drops.worst_of_each_net(drop)
    worst = worst[(drop[worst] >= 0) & ~problem.equations.nets.is_bare]
    return 1 + worst[np.argsort(-drop[worst], kind="stable")[:count]]


def node_waveforms(
    nodes: np.ndarray, spare: np.ndarray, trace: Trace, record_again: Callable[[Wanted], Record]
) -> dict[int, np.ndarray]:
    """The waveforms of these nodes: from the spare ones of the run where it has them, or else from another run."""
    found = np.flatnonzero(np.isin(spare, nodes))
    waveforms = dict(zip(spare[found].tolist(), trace.record.spare_waveforms(found).T, strict=True))
    if len(missed := np.setdiff1d(nodes, spare)):
        again = record_again(Wanted(spare_nodes=missed, moving_nodes=False))
        waveforms |= zip(missed.tolist(), again.spare_waveforms(np.arange(len(missed))).T, strict=True)
    return waveforms
