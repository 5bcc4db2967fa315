"""Shares the search, and the budget, among the parts of a network."""

import numpy as np

from simulator.analysis.problem import Problem
from simulator.equations.graph import components
from simulator.integrate.stimulus import Plan
from simulator.workflows.decap.allocation import Allocation
from simulator.workflows.decap.goal import Goal
from simulator.workflows.decap.part import Part
from simulator.workflows.decap.search import Search

# Setting a search up costs more than solving for 24 unknowns, so many small parts are searched in groups of that size.
_MOST_PARTS_APART, _SMALL_GROUP = 32, 24
_BUDGET_PASSES, _BUDGET_USED = 6, 0.98  # each pass is a search; scaling all sizes spends the last 2%


def allocate(
    problem: Problem, goal: Goal, plan: Plan, bare: np.ndarray, start: Allocation, aim: float, budget: float
) -> tuple[Allocation, float | None]:
    """The capacitances for the whole network, and the total that the aim takes, or None if it is out of reach.

    `bare` is each unknown's excess with nothing added.
    """
    groups = _groups(problem, (start.excess > 0) | (start.farads > 0))
    searches = [Search(Part(problem, goal, group, plan), bare[group]) for group in groups]
    choices = [
        search.best_effort(aim, Allocation(start.farads[group], start.excess[group]))
        for search, group in zip(searches, groups, strict=True)
    ]
    needed = _total(choices) if _worst(choices) <= 0 else None
    if _total(choices) > budget:
        choices = _within_budget(searches, choices, aim, budget)
    farads, excess = np.zeros(len(bare)), start.excess.copy()
    for group, choice in zip(groups, choices, strict=True):
        farads[group], excess[group] = choice.farads, choice.excess
    return Allocation(farads, excess), needed


def _groups(problem: Problem, in_need: np.ndarray) -> list[np.ndarray]:
    """The unknowns of each part that has one in need."""
    part = components(len(in_need), *problem.equations.pattern.nonzero())
    needy, sizes = np.unique(part[in_need]), np.bincount(part)
    group = np.full(len(sizes), -1)
    group[needy] = np.arange(len(needy)) if len(needy) <= _MOST_PARTS_APART else np.cumsum(sizes[needy]) // _SMALL_GROUP
    members = np.flatnonzero(group[part] >= 0)
    members = members[np.argsort(group[part[members]], kind="stable")]
    return np.split(members, np.flatnonzero(np.diff(group[part[members]])) + 1) if len(members) else []


def _within_budget(searches: list[Search], over: list[Allocation], aim: float, budget: float) -> list[Allocation]:
    """Raise the aim of all parts alike until the budget suffices, which makes the worst excess least."""
    under = [search.nothing for search in searches]
    low, high = aim, _worst(under)
    for _ in range(_BUDGET_PASSES):
        # The total grows about as the square of what it takes off the excess.
        least, most, wanted = np.sqrt([_total(under), _total(over), budget])
        aim = high - (high - low) * np.clip((wanted - least) / (most - least), 0.02, 0.98)
        choices = [search.least(aim, choice) for search, choice in zip(searches, over, strict=True)]
        if _total(choices) > budget:
            low, over = aim, choices
        else:
            high, under = aim, choices
        if _BUDGET_USED < _total(choices) / budget < 1 / _BUDGET_USED:
            break
    filled = [
        [search.scaled(choice, budget / _total(choices)) for search, choice in zip(searches, choices, strict=True)]
        for choices in (under, over)
        if _total(choices)
    ]
    return min(under, *filled, key=_worst)


def _total(choices: list[Allocation]) -> float:
    return float(sum(choice.farads.sum() for choice in choices))


def _worst(choices: list[Allocation]) -> float:
    return max((choice.worst for choice in choices), default=-np.inf)
