"""--rom auto: what a model would cost, against the full run that it would save. Costs are in the planner's units."""

from dataclasses import dataclass

import numpy as np

from reduction.model import ReducedModel
from simulator.analysis.problem import Problem
from simulator.integrate.stimulus import Plan

# Fitted to the phases of runs on ibmpg2t and on dense meshes of 4,000 to 160,000 nodes.
_FACTORING = 25  # times a step of the full network
_SOLVING = 0.25  # the same, for each column of a block
_ORTHOGONALIZING = 0.1  # for each node and pair of columns
_DIAGONALIZING = 1.0  # times the order cubed
_STEPPING = 0.25  # for each step and state, times the outputs and the inductors
_MAPPING = 0.02  # for each node, step and direction of the trajectory, of which there are about 30
_ANY_BLOCK = 5e6
_SETTING_UP = 150  # steps: reading, ordering and the operating point, which both ways pay

_WASTE = 0.2  # of the full run: what may be spent on a model that is then given up
_FEWEST_BLOCKS = 3  # that give a rate of convergence


@dataclass(frozen=True, eq=False)
class Budget:
    problem: Problem
    plan: Plan
    every_node: bool

    @property
    def full(self) -> float:
        return self.problem.planner.cost(self.plan.schedule)

    def to_grow(self, width: float, q: float) -> float:
        """Building q blocks of this width, with a trial run after each."""
        equations, step, order = self.problem.equations, self.problem.planner.step_cost, width * q
        coils = min(float(np.count_nonzero(equations.system.Gamma.diagonal())), order)
        trial = _DIAGONALIZING * order**3 + _STEPPING * len(self.plan.schedule) * order * (width + 2 * coils)
        building = (_FACTORING + _SOLVING * order) * step + _ORTHOGONALIZING * equations.size * order**2
        return building + q * _ANY_BLOCK + (1 + q / 3) * trial

    def to_finish(self) -> float:
        """Judging the last model, and mapping it back."""
        nodes, step = self.problem.equations.size, self.problem.planner.step_cost
        return self.every_node * ((_FACTORING + 60 * _SOLVING) * step + 30 * _MAPPING * nodes * len(self.plan.schedule))

    def is_worth_trying(self, width: int) -> bool:
        """Whether a model would pay at the usual size, and be cheap enough to drop once its convergence shows."""
        pays = self.to_grow(width, 8 if self.every_node else 4) + self.to_finish() < self.full
        return pays and self.to_grow(width, _FEWEST_BLOCKS) < self._may_waste

    def too_costly(self, model: ReducedModel, blocks_to_go: float) -> bool:
        """Whether to give up: the next block is past what may be wasted, and finishing is no sure gain."""
        width = model.order / model.q
        if self.to_grow(width, model.q + 1) < self._may_waste:
            return False
        if blocks_to_go == np.inf:
            return True
        spent, total = self.to_grow(width, model.q), self.to_grow(width, model.q + blocks_to_go) + self.to_finish()
        return total - spent * (spent > self._may_waste) > self.full

    @property
    def _may_waste(self) -> float:
        return _WASTE * (self.full + _SETTING_UP * self.problem.planner.step_cost)
