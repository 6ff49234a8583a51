"""A limit on the largest singular value."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._distributed._shards import fixed_noise
from .._sets._arguments import positive
from .._sets._matrices import (
    MatrixShape,
    eigh,
    full_precision,
    indefinite,
    leading_eigenpairs,
    lower_gram,
    matrix_tensor,
    shifted_,
)
from .._sets._projectable import Projectable
from .._sets._protocol import Block, Constraint, Depth, Scope, UserView
from .._sets._region import ProjectionInput, ProjectionResult, Region
from .._sets._scaling import Scaling
from .._torch import local
from .._vector import WIDE, rounding, working_dtype

_MIN_FEW = 16
_WELL_BELOW = 0.7
"""Singular values below this share of the limit fade fast enough from a subspace iteration."""

_INERTIA = 16.0
"""The factor on w under an optimizer that is not elementwise. The force changes that much slower.

Muon gives a weak direction as long a step as a strong one. With w itself, the force from one noisy
step outward would rule that direction, and throw its singular value far inside.
"""


class SpectralNorm(Constraint):
    """The largest singular value of ``tensor`` is below ``max_norm``.

    Args:
        tensor: A parameter. All its dimensions but the first are flattened, as in torch's
            ``spectral_norm``.
        max_norm: The limit, which may be assigned between steps.
        batched: Take the last two dimensions as the matrix, and limit each matrix on its own.

    >>> SpectralNorm(torch.nn.Linear(3, 2).weight, 1.0).max_norm
    1.0
    """

    def __init__(self, tensor: Tensor, max_norm: float | Tensor, *, batched: bool = False) -> None:
        self._tensor = matrix_tensor(tensor, "SpectralNorm", "L2Ball")
        positive(max_norm, "max_norm", "SpectralNorm")
        self.max_norm, self._batched = max_norm, bool(batched)

    def limits(self) -> list[Any]:
        return [self.max_norm]

    def bind(self, label: str, scope: Scope) -> list[Block]:
        radius = positive(self.max_norm, "max_norm", label)
        return [SingularValues(label, self._tensor, scope, radius, self._batched)]


class SingularValues(Projectable):
    """The output σ₁ − ``radius`` of each matrix."""

    stored_as, slow_check = "SingularValues", True
    _inertia = 1.0

    def __init__(
        self, label: str, tensor: Tensor, scope: Scope, radius: float, batched: bool
    ) -> None:
        super().__init__(label, [tensor], scope)
        self.shape, self._radius = tuple(tensor.shape[:-2]) if batched else (), radius
        self.outline += [list(self.shape)] if self.shape else []
        self._matrix = MatrixShape(tensor, batched)
        self.key = (tensor.shape, batched, radius)
        self.sensitivity = math.sqrt(min(self._matrix.sides))
        # The error of an SVD grows as the root of the number of singular values that crowd the top.
        self.roundoff = rounding(working_dtype(tensor.dtype)) * self.sensitivity * radius
        self.max_slack = radius
        self._storage_error = max(self.roundoff, 0.6 * self.rounding * radius)

    def value(self) -> Tensor:
        x = self._matrix.wide(self.stored()[0].to(WIDE))
        top = torch.linalg.svdvals(x.nan_to_num(0.0, 0.0, 0.0))[:, 0]
        return torch.where(x.isfinite().all(), top - self._radius, math.nan)

    @full_precision
    def excess(self, points: list[Tensor], roundings: float = 0.0) -> Tensor:
        gram = lower_gram(self._matrix.wide(*points) / (self._radius - roundings * self.roundoff))
        return indefinite(shifted_(gram.neg_(), 1.0))

    def user_view(self) -> UserView | None:
        return UserView(self.value() + self._radius, upper=self._radius)

    def scale(self) -> float:
        return self._radius

    def mean(self, tensor: Tensor) -> Tensor:
        return self._matrix.mean(tensor)

    def region(self, bounds: list[Block], elementwise: bool) -> Region:
        self._inertia = 1.0 if elementwise else _INERTIA
        return self

    def weights(self, scalings: list[Scaling], sizes: list[int]) -> list[Any]:
        return [self._inertia * w for w in super().weights(scalings, sizes)]

    def _limit(self, depth: Depth) -> float:
        return max(self._radius - depth.at(self._storage_error), self._radius / 2)

    @full_precision
    def nearest(self, target: list[Tensor], w: list[Any], depth: Depth) -> list[Tensor]:
        rows = self._matrix.wide(*target).nan_to_num(0.0, 0.0, 0.0)
        left, values, right = torch.linalg.svd(rows, full_matrices=False)
        clipped = left * values.clamp_max(self._limit(depth))[:, None] @ right
        return [self._matrix.restore(clipped, *target)]

    @full_precision
    def project_step(self, update: ProjectionInput) -> ProjectionResult:
        """Near the set, the Gram matrix gives the singular vectors at half the cost of an SVD.

        If the last step found only a few singular values near the limit, only the leading ones are
        sought. The check is of the whole matrix either way.
        """
        limit = self._limit(update.depth)
        if update.is_retry:
            points = self.nearest(update.targets, update.w, update.depth)
            return update.result(points, max_value=points[0].new_full((), limit - self._radius))
        rows = self._matrix.wide(*update.targets)
        few, scaled = min(self._matrix.sides) // 16, rows / limit
        if few >= _MIN_FEW and update.hint is not None and update.hint < _WELL_BELOW**2:
            squares, vectors = leading_eigenpairs(scaled, self._probes.to(rows.dtype))
        else:
            squares, vectors = eigh(lower_gram(scaled))
        cuts = 1 - squares.clamp_min(1).rsqrt()
        point = rows.baddbmm(vectors * cuts[:, None], vectors.mH @ rows, alpha=-1)
        max_value = squares.amax().to(WIDE).clamp(0, 1).sqrt() * limit - self._radius
        points = [self._matrix.restore(point, *update.targets)]
        return update.result(points, max_value=max_value, hint=squares[:, -(few // 2) - 1].amax())

    @cached_property
    def _probes(self) -> Tensor:
        rows = min(self._matrix.sides)
        return fixed_noise(local(self.tensor).new_empty(rows, rows // 16), 0)

    def multipliers_for(self, forces: list[Tensor]) -> Tensor:
        products = (forces[0] * self.stored()[0]).reshape(-1, self._matrix.elements)
        return products.sum(1, dtype=WIDE).clamp_min(0) / self._radius
