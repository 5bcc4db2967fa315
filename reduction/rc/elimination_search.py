"""Eliminate as many nodes of each net as a tolerance allows.

Each net has a budget e. A node with omega tau <= e goes with a first-order error, and one with (omega tau)^2 <= e with
a second-order one. Every round measures the true error and cuts the budget of the nets that miss.
"""

from functools import reduce
from operator import add

import numpy as np
import scipy.sparse as sp

from reduction.rc.elements import RCNetwork, leaders, marked, same_label
from reduction.rc.elimination import eliminate
from reduction.rc.error import ErrorMeter

_SMALL = 50_000  # elements; below this, rounds are cheap enough to start from a generous budget
_FEW = 0.005  # of the nets
_ROUNDS_BEFORE_GIVING_UP = 10


def thin(
    network: RCNetwork, meter: ErrorMeter, tol: float, fmax: float, held: np.ndarray
) -> tuple[RCNetwork, np.ndarray]:
    """The thinned network, and the error at each port's node. The nets of the `held` nodes lose none.

    A group has no more elements than it had. It misses `tol` only if it does so with no node eliminated.
    """
    search = _Search(network, meter, tol, 2 * np.pi * fmax, held)
    finished = []
    while len(search.network.ports):
        finished.append(search.next_round())
    return reduce(add, finished, search.unseen), search.errors


class _Search:
    def __init__(self, network: RCNetwork, meter: ErrorMeter, tol: float, omega: float, held: np.ndarray) -> None:
        self.net, self.group, self.nets = network.net, network.group, int(network.net.max()) + 1
        self.meter, self.omega, self.round = meter, omega, 0
        self.group_of_net = self.group[leaders(self.net)]
        self.owner_of_net = network.owner[leaders(self.net)]
        seen = same_label(self.group, network.ports)
        self.network, self.unseen = network.within(seen), network.within(~seen & (self.group > 0))
        self.errors, self.allowed = np.zeros(network.size), np.ones(network.size)
        self.allowed[meter.ports] = tol * meter.margin
        self.is_small = len(network) < _SMALL
        self.budget = np.full(self.nets, (16 if self.is_small else 4) * tol)
        self.budget[self.net[held]] = 0
        # With one port there is no conductance in Y to measure against, and every error is of first order.
        self.power = np.where(np.bincount(self.net[network.ports], minlength=self.nets) > 1, 0.5, 1.0)
        self.last_excess = np.full(self.nets, np.inf)
        self.first_shares = network.shares(self.net, self.nets)
        a, b = network.capacitors.labels(self.net)
        self.near, self.far = np.r_[a[a != b], b[a != b]], np.r_[b[a != b], a[a != b]]
        self.eager, self.may_go = np.zeros(self.nets, bool), np.ones(network.size, bool)
        self._choose_eager()

    def next_round(self) -> RCNetwork:
        """Try the budgets. Returns the groups that are done, and keeps the others for another round."""
        trial, delays = self._eliminate()
        ports = trial.ports
        self.errors[ports] = self.meter.errors(trial)
        excess = self._largest(self.net[ports], self.errors[ports] / self.allowed[ports])[self.owner_of_net]
        gone = np.flatnonzero(delays >= 0)
        spent = self._spent(self.net[gone], self.omega * delays[gone])
        growth = trial.shares(self.net, self.nets) - self.first_shares
        grown = np.bincount(self.group_of_net, growth, self.nets) > 0
        missed = marked(self.nets, self.group_of_net[excess > 1]) & marked(self.nets, self.group[gone])
        self.eager &= (growth <= 0) & ~grown[self.group_of_net]
        self._cut_budgets(excess, spent)
        if not self.is_small:  # else each cut frees other nodes, whose nets then miss in turn
            self.may_go = delays >= 0
        again = (missed | grown)[self.group]
        self.network = self.network.within(again)
        return trial.within(~again & (self.group > 0))

    def _eliminate(self, *, lump: bool = True) -> tuple[RCNetwork, np.ndarray]:
        slowest = np.maximum(self.budget**self.power, self.budget)[self.net] * self.may_go
        return eliminate(
            self.network, slowest / self.omega, lump * self.budget[self.net] / self.omega, self.eager[self.net]
        )

    def _choose_eager(self) -> None:
        """Let coupling multiply on the way in the nets that end smaller for it, even if no term can be left out."""
        neighbours = np.diff(sp.csr_array((np.ones(len(self.near)), (self.near, self.far)), (self.nets,) * 2).indptr)
        # Only capacitors between the same two nets can merge.
        hopeful = np.bincount(self.near, minlength=self.nets) > 2 * neighbours
        if self.first_shares[hopeful].sum() > (0 if self.is_small else 0.05 * len(self.network)):
            strict = self._eliminate(lump=False)[0].shares(self.net, self.nets)
            self.eager = hopeful
            self.eager = hopeful & (self._eliminate(lump=False)[0].shares(self.net, self.nets) < strict - 1)

    def _largest(self, nets: np.ndarray, values: np.ndarray) -> np.ndarray:
        largest = np.zeros(self.nets)
        np.maximum.at(largest, nets, values)
        return largest

    def _spent(self, nets: np.ndarray, delays: np.ndarray) -> np.ndarray:
        """The least budget that would have treated each net's nodes as they were treated."""
        return self._largest(nets, np.where(delays <= self.budget[nets], delays, delays ** (1 / self.power[nets])))

    def _cut_budgets(self, excess: np.ndarray, spent: np.ndarray) -> None:
        self.round += 1
        # Where a net's own cuts do not help, the error is in the crosstalk from its neighbours.
        stalled = (excess > 1) & ((spent == 0) | (excess > 0.8 * self.last_excess) | (self.round > 3))
        # In a large network, a round costs more than the last few nets can save.
        are_few = not self.is_small and np.count_nonzero(excess > 1) < _FEW * self.nets
        if is_last := are_few or self.round >= _ROUNDS_BEFORE_GIVING_UP:
            stalled = excess > 1
        blame = np.maximum(excess, self._largest(self.far, np.where(stalled, excess, 0)[self.near]))
        guilty, self.last_excess = blame > 1, np.where(excess > 1, excess, np.inf)
        caution = (0.8 if self.is_small else 0.4) / self.round
        factor = 0 if is_last else np.maximum(caution / blame[guilty], 0.2 * caution)
        self.budget[guilty] = np.minimum(self.budget, spent)[guilty] * factor
        if self.round > _ROUNDS_BEFORE_GIVING_UP + 1:
            self.budget[same_label(self.group_of_net, guilty)] = 0
