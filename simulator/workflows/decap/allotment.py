"""Shares the search, and the budget, among the parts of a network."""

from dataclasses import dataclass

import numpy as np

from simulator.analysis.problem import Problem
from simulator.analysis.rom.stage import expansion_point
from simulator.equations.graph import components
from simulator.integrate.stimulus import Plan
from simulator.workflows.decap.design import Design
from simulator.workflows.decap.goal import Goal
from simulator.workflows.decap.part import Part
from simulator.workflows.decap.search import Search

_MOST_PARTS_APART, _SMALL_GROUP = 32, 24  # beyond the first, small parts are searched together, up to this size
_WORTH_HAVING = 0.002  # of the limit: where the target is out of reach, a smaller gain buys no capacitor
_GIVEN_UP = 0.05  # of the gain that is within reach; the last of it would cost many times all the rest
_BUDGET_PASSES, _BUDGET_USED = 6, 0.98


@dataclass(frozen=True, eq=False)
class Allotment:
    design: Design  # of the whole network
    reached: bool  # whether the search met the target, the budget aside
    needed: float  # the total, the budget aside


def allot(
    problem: Problem, goal: Goal, plan: Plan, bare: np.ndarray, start: Design, aim: float, budget: float
) -> Allotment:
    """`bare` is each unknown's excess with nothing added."""
    shift = expansion_point(problem)
    groups = _groups(problem, (start.excess > 0) | (start.farads > 0))
    shares = [_Share(Search(Part(problem, goal, group, plan), shift), bare[group]) for group in groups]
    designs = [share.best_effort(aim, start[group]) for share, group in zip(shares, groups, strict=True)]
    needed, reached = _total(designs), all(design.worst <= 0 for design in designs)
    if needed > budget:
        designs = _within_budget(shares, designs, aim, budget)
    farads, excess = np.zeros(len(bare)), start.excess.copy()
    for group, design in zip(groups, designs, strict=True):
        farads[group], excess[group] = design.farads, design.excess
    return Allotment(Design(farads, excess), reached, needed)


class _Share:
    """One part's search, and the lowest aim that is worth pursuing there."""

    def __init__(self, search: Search, bare: np.ndarray) -> None:
        self._search, self.nothing = search, Design(np.zeros(len(bare)), bare)
        self._lowest_aim = -np.inf if search.part.allowed.any() else np.inf

    def least(self, aim: float, start: Design) -> Design:
        aim = max(aim, self._lowest_aim)
        return self.nothing if aim >= self.nothing.worst else self._search.least(aim, start)

    def best_effort(self, aim: float, start: Design) -> Design:
        design = self.least(aim, start)
        if design.worst <= 0 or design is self.nothing:
            return design
        gain = self.nothing.worst - design.worst
        self._lowest_aim = design.worst + _GIVEN_UP * gain if gain > _WORTH_HAVING else np.inf
        return self.least(aim, design)

    def scaled(self, design: Design, factor: float) -> Design:
        return self._search.scaled(design, factor) if design.farads.any() else design


def _groups(problem: Problem, in_need: np.ndarray) -> list[np.ndarray]:
    """The unknowns of each part that has one in need."""
    part = components(len(in_need), *problem.equations.pattern.nonzero())
    needy, sizes = np.unique(part[in_need]), np.bincount(part)
    group = np.full(len(sizes), -1)
    group[needy] = np.arange(len(needy)) if len(needy) <= _MOST_PARTS_APART else np.cumsum(sizes[needy]) // _SMALL_GROUP
    members = np.flatnonzero(group[part] >= 0)
    members = members[np.argsort(group[part[members]], kind="stable")]
    return np.split(members, np.flatnonzero(np.diff(group[part[members]])) + 1) if len(members) else []


def _within_budget(shares: list[_Share], over: list[Design], aim: float, budget: float) -> list[Design]:
    """Raise the aim of all parts alike until the budget suffices, which makes the worst excess least."""
    under = [share.nothing for share in shares]
    low, high = aim, _worst(under)
    for _ in range(_BUDGET_PASSES):
        # The total grows about as the square of what it takes off the excess.
        least, most, wanted = np.sqrt([_total(under), _total(over), budget])
        aim = high - (high - low) * np.clip((wanted - least) / (most - least), 0.02, 0.98)
        designs = [share.least(aim, design) for share, design in zip(shares, over, strict=True)]
        if _total(designs) > budget:
            low, over = aim, designs
        else:
            high, under = aim, designs
        if _BUDGET_USED < _total(designs) / budget < 1 / _BUDGET_USED:
            break
    filled = [
        [share.scaled(design, budget / _total(designs)) for share, design in zip(shares, designs, strict=True)]
        for designs in (under, over)
        if _total(designs)
    ]
    return min(under, *filled, key=_worst)


def _total(designs: list[Design]) -> float:
    return float(sum(design.farads.sum() for design in designs))


def _worst(designs: list[Design]) -> float:
    return max(design.worst for design in designs)
