"""What stays the same from one iteration to the next: the outputs, their constants, and Null(A)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._linalg._flat_problem import FlatProblem
from .._linalg._null_space import null_space
from .._problem import Problem
from .._vector import WIDE
from ._constants import Constants, FlatConstants


class RuleProblem(FlatProblem):
    """``problem`` with a rule's ``constants`` for each output, and the paper's projection ``P``."""

    def __init__(self, problem: Problem, constants: Constants) -> None:
        self.constants = FlatConstants(constants, problem)
        super().__init__(problem, problem.movable, problem.blocks)
        self.P = null_space(self.A)
        self._row_lengths = self.A.lengths().clamp_min(1e-8)
        # The sign of c does not tell whether these hold: a box may fix elements.
        self._unsigned = [b for b in problem.blocks if b.equality or b.intervals is not None]

    def leaves_null_space(self, d: Tensor, error: float) -> bool:
        """Whether ``d`` is further than ``error`` from the null space of any row of A."""
        Ad = self.A.jvp(d)
        return bool((Ad.abs() > error * self._row_lengths).any())

    def everywhere(self, holds: bool) -> bool:
        """Whether ``holds`` is true on every rank."""
        return not self.problem.ranks.worst([float(not holds)])[0]

    def admits(self, inequalities_hold: bool) -> bool:
        """Whether the inequalities, the equalities and the boxes all hold, on every rank."""
        return self.everywhere(inequalities_hold and all(block.holds() for block in self._unsigned))

    def gradient(self, groups: Sequence[dict[str, Any]]) -> Tensor:
        """g from ``.grad``, with ``maximize`` and ``weight_decay`` as ``torch.optim.SGD`` has."""
        group_of = {param: group for group in groups for param in group["params"]}

        def of(param: Tensor) -> Tensor:
            if param.grad is None:
                return torch.zeros_like(param)
            group, g = group_of[param], param.grad.to_dense()
            g = -g if group.get("maximize") else g
            decay = float(group.get("weight_decay", 0.0))
            return g.to(WIDE).add(param, alpha=decay) if decay else g

        return self.coordinates.join(map(of, self.problem.movable))
