"""A limit on the largest singular value."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._distributed._shards import fixed_noise
from .._sets._arguments import positive
from .._sets._protocol import Block, Constraint, Depth, Scope
from .._vector import WIDE, rounding, working_dtype
from ._matrices import (
    as_wide,
    eigh,
    from_wide,
    indefinite,
    leading_eigenpairs,
    lower_gram,
    matrix_tensor,
    shifted_,
)
from ._projectable import Projectable
from ._wish import Move, Wish

_LEAST_FEW = 16
_WELL_BELOW = 0.7
"""Singular values below this share of the limit fade fast enough from a subspace iteration."""


class SpectralNorm(Constraint):
    """The largest singular value of ``tensor`` is below ``max_norm``.

    All dimensions but the first are flattened, as in torch's ``spectral_norm``. ``max_norm`` may be
    assigned between steps.

    >>> SpectralNorm(torch.nn.Linear(3, 2).weight, 1.0).max_norm
    1.0
    """

    projected = True

    def __init__(self, tensor: Tensor, max_norm: float | Tensor) -> None:
        self._tensor = matrix_tensor(tensor, "SpectralNorm", "L2Ball")
        positive(max_norm, "max_norm", "SpectralNorm")
        self.max_norm = max_norm

    def limits(self) -> list[Any]:
        return [self.max_norm]

    def bind(self, label: str, scope: Scope) -> list[Block]:
        radius = positive(self.max_norm, "max_norm", label)
        return [SingularValues(label, self._tensor, scope, radius)]


class SingularValues(Projectable):
    """The row σ₁ − ``radius``."""

    stored_as, costly = "SingularValues", True

    def __init__(self, label: str, tensor: Tensor, scope: Scope, radius: float) -> None:
        super().__init__(label, [tensor], scope)
        self.shape, self._radius = (), radius
        self.breadth = math.sqrt(min(len(tensor), tensor.numel() // len(tensor)))
        # The error of an SVD grows as the root of the number of singular values that crowd the top.
        self.level = rounding(working_dtype(tensor.dtype)) * self.breadth * radius
        self._blur = max(self.level, 0.6 * self.rounding * radius)

    def value(self) -> Tensor:
        x = self.stored().to(WIDE).flatten(1)
        top = torch.linalg.svdvals(x.nan_to_num(0.0, 0.0, 0.0))[:1]
        return torch.where(x.isfinite().all(), top - self._radius, math.nan)

    def excess(self, room: float = 0.0) -> Tensor:
        gram = lower_gram(as_wide(self.stored()) / (self._radius - room * self.level))
        return indefinite(shifted_(gram.neg_(), 1.0))

    def scale(self) -> float:
        return self._radius

    def _limit(self, depth: Depth) -> float:
        return max(self._radius - depth.at(self._blur), self._radius / 2)

    def nearest(self, target: list[Tensor], w: list[Tensor], depth: Depth) -> list[Tensor]:
        rows = as_wide(target[0]).nan_to_num(0.0, 0.0, 0.0)
        left, values, right = torch.linalg.svd(rows, full_matrices=False)
        return [from_wide(left * values.clamp_max(self._limit(depth)) @ right, target[0])]

    def advance(self, wish: Wish) -> Move:
        """Near the set, the Gram matrix gives the singular vectors at half the cost of an SVD.

        If the last step found only a few singular values near the limit, only the leading ones are
        sought. The check is of the whole matrix either way.
        """
        if wish.careful:
            return super().advance(wish)
        (target,), limit = wish.targets, self._limit(wish.depth)
        rows = as_wide(target)
        few, scaled = len(rows) // 16, rows / limit
        if few >= _LEAST_FEW and wish.hint is not None and wish.hint < _WELL_BELOW**2:
            squares, vectors = leading_eigenpairs(scaled, self._probes.to(rows.dtype))
        else:
            squares, vectors = eigh(lower_gram(scaled))
        cuts = 1 - squares.clamp_min(1).rsqrt()
        point = from_wide(rows.addmm(vectors * cuts, vectors.T @ rows, alpha=-1), target)
        top = squares[-1].to(WIDE).clamp(0, 1).sqrt() * limit
        return wish.ending_at([point], peak=top - self._radius, hint=squares[-(few // 2) - 1])

    @cached_property
    def _probes(self) -> Tensor:
        rows = as_wide(self.stored())
        return fixed_noise(rows[:, : len(rows) // 16], 0)

    def rows_of(self, forces: list[Tensor]) -> Tensor:
        return (forces[0] * self.stored()).sum(dtype=WIDE).clamp_min(0) / self._radius
