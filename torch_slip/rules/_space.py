"""What stays the same from one iteration to the next: the rows, their constants, and Null(A)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._linalg._jacobian import Jacobian
from .._linalg._kkt import Coordinates
from .._problem import Problem
from .._vector import WIDE
from ..constraints._box import Bounds
from ..constraints._protocol import Block
from ._constants import Constants, RowConstants
from ._null_space import null_space


class Space:
    """A ``problem`` in the paper's terms: one vector x, rows c(x) < 0, and Ax = b."""

    def __init__(self, problem: Problem, constants: Constants) -> None:
        self.problem, self.constants = problem, RowConstants(constants, problem)
        self.coordinates = Coordinates(problem.movable, problem.blocks)
        self.inequalities = [block for block in problem.blocks if not block.equality]
        self.A = Jacobian(problem.movable, [block for block in problem.blocks if block.equality])
        self.ones = torch.ones(self.coordinates.size, dtype=WIDE, device=self.coordinates.device)
        self.P = null_space(self.A, self.coordinates, self.ones)
        squares = self.A.gram_diagonal(self.coordinates.split(self.ones))
        self._row_lengths = squares.sqrt().clamp_min(1e-8)
        # The sign of c does not tell whether these hold: a box may fix elements.
        self._unsigned = [b for b in problem.blocks if b.equality or isinstance(b, Bounds)]

    def linearize(self) -> Jacobian:
        """c and ∇c at the stored parameters."""
        return Jacobian(self.problem.movable, self.inequalities)

    def slack(self) -> Tensor:
        """−c at the stored parameters."""
        return -self.A.join([block.value() for block in self.inequalities])

    def drift(self) -> Tensor:
        """Ax − b at the stored parameters."""
        return self.A.join([block.value() for block in self.A.blocks])

    def leaves_null_space(self, d: Tensor, error: float) -> bool:
        """Whether ``d`` is further than ``error`` from the null space of any row of A."""
        Ad = self.A.jvp(self.coordinates.split(d))
        return bool((Ad.abs() > error * self._row_lengths).any())

    def everywhere(self, holds: bool) -> bool:
        """Whether ``holds`` is true on every rank."""
        return not self.problem.ranks.worst([float(not holds)])[0]

    def admits(self, rows_hold: bool) -> bool:
        """Whether ``rows_hold``, and the stored parameters meet the equalities and the boxes."""
        return self.everywhere(rows_hold and all(block.holds() for block in self._unsigned))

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

    def multipliers(self, z: Tensor, y: Tensor) -> list[Tensor]:
        """One tensor for each of the user's constraints."""
        shaped: dict[Block, Tensor] = {}
        for blocks, rows in ((self.inequalities, z), (self.A.blocks, y)):
            parts = rows.split_with_sizes([block.size for block in blocks])
            shaped |= {block: block.multipliers(part) for block, part in zip(blocks, parts)}
        return self.problem.multipliers(shaped)
