"""Matrices with orthonormal rows or columns."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._sets._matrices import (
    MatrixShape,
    full_precision,
    interleaved,
    lower_gram,
    matrix_tensor,
    orthonormalized,
    shifted_,
    symmetric,
    times,
)
from .._sets._projectable import Projectable
from .._sets._protocol import Block, Constraint, Depth, Scope
from .._sets._region import ProjectionInput, ProjectionResult
from .._vector import WIDE, rounding, working_dtype


class Orthonormal(Constraint):
    """The columns of ``tensor`` are orthonormal, or its rows if there are fewer of those.

    Args:
        tensor: A parameter. All its dimensions but the first are flattened, as in
            ``torch.nn.init.orthogonal_``.
        batched: Take the last two dimensions as the matrix, as for a stack of rotations.

    >>> constraints = [Orthonormal(torch.nn.init.orthogonal_(torch.nn.Linear(3, 2).weight))]
    """

    def __init__(self, tensor: Tensor, *, batched: bool = False) -> None:
        self._batched = bool(batched)
        self._tensor = matrix_tensor(tensor, "Orthonormal", "UnitNorm(tensor, dim=None)")

    def bind(self, label: str, scope: Scope) -> list[Block]:
        return [OrthonormalBlock(label, self._tensor, scope, self._batched)]


class OrthonormalBlock(Projectable):
    """The outputs AAᵀ − I, where A is each matrix, transposed if it is tall."""

    stored_as, slow_check = "Frame", True
    equality, convex, ema_weight = True, False, 1.0

    def __init__(self, label: str, tensor: Tensor, scope: Scope, batched: bool) -> None:
        super().__init__(label, [tensor], scope)
        self._matrix, self.key = MatrixShape(tensor, batched), (tensor.shape, batched)
        self.outline += [list(self._matrix.sides)] if batched and tensor.dim() > 2 else []
        summing = rounding(working_dtype(tensor.dtype)) * max(
            4, math.sqrt(max(self._matrix.sides)) / 8
        )
        self._tolerance = 2 * self.rounding + summing

    def value(self) -> Tensor:
        return super().value() + self._tolerance

    @full_precision
    def excess(self, points: list[Tensor], roundings: float = 0.0) -> Tensor:
        errors = shifted_(lower_gram(interleaved(self._matrix.wide(*points))), -1.0)
        return errors.abs().amax().to(WIDE) - self._tolerance

    def mean(self, tensor: Tensor) -> Tensor:
        return self._matrix.mean(tensor)

    @staticmethod
    def _polar(rows: Tensor) -> Tensor:
        left, _, right = torch.linalg.svd(rows.nan_to_num(0.0, 0.0, 0.0), full_matrices=False)
        polar = left @ right  # One step of Newton's method takes out the SVD's own error.
        return polar.baddbmm(polar @ polar.mH, polar, beta=1.5, alpha=-0.5)

    @full_precision
    def nearest(self, target: list[Tensor], w: list[Any], depth: Depth) -> list[Tensor]:
        return [self._matrix.restore(self._polar(self._matrix.wide(*target)), *target)]

    @full_precision
    def project_step(self, update: ProjectionInput) -> ProjectionResult:
        """The normal part SA of the step goes to the force, and only the rest moves the point.

        So no inward force can throw the point through the origin. The Gram matrix at the end of a
        tangent step is at least I, and its Cholesky factor leads back to the set.
        """
        (x,), (y,), (w,), matrix = update.starts, update.targets, update.w, self._matrix
        rows, step = interleaved(matrix.wide(x)), interleaved(matrix.wide(y - x))
        normal = symmetric(times(step, rows.mH))
        end = step.sub_(times(normal, rows)).add_(rows)
        end = self._polar(end) if update.is_retry else orthonormalized(end)
        return ProjectionResult(
            [matrix.restore(end, x)], [matrix.restore(times(normal, end), x).div_(w)]
        )
