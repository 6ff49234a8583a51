"""Matrices with orthonormal rows or columns."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._sets._protocol import Block, Constraint, Depth, Scope
from .._vector import WIDE, rounding, working_dtype
from ._matrices import as_wide, from_wide, lower_gram, matrix_tensor, shifted_, symmetric
from ._projectable import Projectable
from ._wish import Move, Wish


class Orthonormal(Constraint):
    """The columns of ``tensor`` are orthonormal, or its rows if there are fewer of those.

    All dimensions but the first are flattened, as in ``torch.nn.init.orthogonal_``.

    >>> constraints = [Orthonormal(torch.nn.init.orthogonal_(torch.nn.Linear(3, 2).weight))]
    """

    projected = True

    def __init__(self, tensor: Tensor) -> None:
        self._tensor = matrix_tensor(tensor, "Orthonormal", "UnitNorm(tensor, dim=None)")

    def bind(self, label: str, scope: Scope) -> list[Block]:
        return [Frame(label, self._tensor, scope)]


class Frame(Projectable):
    """The rows AAᵀ − I, where A is the tensor as a wide matrix."""

    stored_as, costly = "Frame", True
    equality, convex = True, False

    def __init__(self, label: str, tensor: Tensor, scope: Scope) -> None:
        super().__init__(label, [tensor], scope)
        length = max(len(tensor), tensor.numel() // len(tensor))
        summing = rounding(working_dtype(tensor.dtype)) * max(4, math.sqrt(length) / 8)
        self._tolerance = 2 * self.rounding + summing

    def value(self) -> Tensor:
        return shifted_(lower_gram(as_wide(self.stored())), -1.0).abs_().amax().to(WIDE).view(1)

    def excess(self, room: float = 0.0) -> Tensor:
        return self.peak() - self._tolerance

    def nearest(self, target: list[Tensor], w: list[Tensor], depth: Depth) -> list[Tensor]:
        rows = as_wide(target[0]).nan_to_num(0.0, 0.0, 0.0)
        left, _, right = torch.linalg.svd(rows, full_matrices=False)
        polar = left @ right  # One step of Newton's method takes out the SVD's own error.
        return [from_wide(polar.addmm(polar @ polar.T, polar, beta=1.5, alpha=-0.5), target[0])]

    def advance(self, wish: Wish) -> Move:
        """The normal part SA of the step goes to the force, and only the rest moves the point.

        So no inward force can throw the point through the origin. The Gram matrix at the end of a
        tangent step is at least I, and its Cholesky factor leads back to the set.
        """
        (x,), rows, step = wish.starts, as_wide(wish.starts[0]), as_wide(wish.steps[0])
        strain = symmetric(step @ rows.T)
        end = step.addmm(strain, rows, alpha=-1).add_(rows)
        if wish.careful:
            (end,) = self.nearest([end], wish.w, wish.depth)
        else:
            factor, _ = torch.linalg.cholesky_ex(lower_gram(end))
            end = torch.linalg.solve_triangular(factor.T, end.T, upper=True, left=False).T
        return Move([from_wide(end, x)], [from_wide(strain @ end, x)])
