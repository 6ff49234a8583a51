"""What stays the same from one iteration to the next: the rows, their constants, and Null(A)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._jacobian import Jacobian
from .._kkt import Coordinates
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
        self.row_lengths = self.A.gram_diagonal(self.coordinates.split(self.ones)).sqrt()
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

    def everywhere(self, holds: Tensor) -> bool:
        """Whether all of ``holds`` is true, on every rank."""
        return not self.problem.ranks.read(~holds.all())

    def admits(self, rows_hold: Tensor) -> bool:
        """Whether ``rows_hold``, and the stored parameters meet the equalities and the boxes."""
        flags = [rows_hold.all(), *(block.holds() for block in self._unsigned)]
        return self.everywhere(torch.stack(flags))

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
