"""Elements in ascending order."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._sets._arguments import constant, dimension, one_tensor
from .._sets._isotonic import isotonic
from .._sets._projectable import Projectable
from .._sets._protocol import Block, Constraint, Depth, Linear, Scope, UserView
from .._vector import WIDE, largest, least_positive, running_sum
from ..errors import ConstraintError


class Ordered(Constraint):
    """Along ``dim``, each element of ``tensor`` exceeds the one before it by more than ``gap``.

    Args:
        tensor: A parameter.
        gap: One number, at least 0. It may be changed between steps.
        dim: The dimension along which the elements ascend.

    >>> Ordered(torch.nn.Parameter(torch.tensor([-1.0, 0.0, 2.0])), gap=0.1).gap
    0.1
    """

    is_domain = True

    def __init__(self, tensor: Tensor, gap: float | Tensor = 0, dim: int = -1) -> None:
        self._tensor = one_tensor(tensor, "Ordered")
        self._dim, self.gap = dimension(dim, tensor, "Ordered"), gap
        self._gap("Ordered")

    def _gap(self, label: str) -> float:
        gap = constant(self.gap, "gap", label)
        if gap.numel() != 1 or not 0 <= float(gap) < math.inf:
            raise ConstraintError(
                f"{label} needs one finite number of at least 0 as gap, but got {self.gap!r}."
            )
        return float(gap)

    def limits(self) -> list[Any]:
        return [self.gap]

    def bind(self, label: str, scope: Scope) -> list[Block]:
        return [OrderedBlock(label, self._tensor, scope, self._gap(label), self._dim)]


class OrderedBlock(Projectable):
    """The outputs gap + xᵢ − xᵢ₊₁. They are linear, so they also have a Jacobian."""

    stored_as, smooth, diagonal, curvature = "Gaps", True, True, 0.0
    max_fraction, ema_weight = 0.2, 1.0  # A lagging force would oppose max_fraction.

    def __init__(self, label: str, tensor: Tensor, scope: Scope, gap: float, dim: int) -> None:
        super().__init__(label, [tensor], scope)
        self.dim, self.gaps, self._gap = dim - tensor.dim(), max(tensor.shape[dim] - 1, 0), gap
        self.shape = (*self.shape[:dim], self.gaps, *self.shape[dim + 1 :])
        self.roundoff, self.sensitivity = self.rounding * gap, 1 / max(self.gaps, 1)
        self.key = tensor.shape, dim, gap
        self.outline.append(list(self.shape))

    def value(self) -> Tensor:
        return self._gap - self.stored()[0].to(WIDE).diff(dim=self.dim).flatten()

    def excess(self, points: list[Tensor], roundings: float = 0.0) -> Tensor:
        return (
            largest(points[0].diff(dim=self.dim).neg_()).to(WIDE)
            + self._gap
            + roundings * self.roundoff
        )

    def max_value(self) -> Tensor:
        return self.excess(self.stored())

    def user_view(self) -> UserView | None:
        return UserView(self._gap - self.value(), lower=self._gap, size=self.scale())

    def linearize(self) -> Linear:
        return _GapsLinear(self)

    def scale(self) -> float:
        return (float(self.stored()[0].abs().mean()) or 1.0) * self.sensitivity

    def nearest(self, target: list[Tensor], w: list[Any], depth: Depth) -> list[Tensor]:
        """Less the sum of the gaps before each element, it is an isotonic regression."""
        y, weight = (
            t.movedim(self.dim, -1) for t in (target[0], torch.zeros_like(target[0]) + w[0])
        )
        # Pooling may carry an element to where the stored numbers lie further apart.
        size = y.abs()
        size = size.amax(-1, True) if depth.roundings > 2 else size[..., 1:].maximum(size[..., :-1])
        roundoff = self.rounding * size + (self.roundoff + least_positive(self.tensor.dtype))
        gaps = (depth.at(roundoff) + self._gap).expand_as(y[..., 1:])
        rise = running_sum(torch.nn.functional.pad(gaps, (1, 0)), -1)
        point = isotonic(y - rise, weight.reciprocal().to(WIDE)) + rise
        return [point.to(y.dtype).movedim(-1, self.dim)]

    def multipliers_for(self, forces: list[Tensor]) -> Tensor:
        return running_sum(forces[0], self.dim).narrow(self.dim, 0, self.gaps).clamp_min(0)


class _GapsLinear(Linear):
    def __init__(self, block: OrderedBlock) -> None:
        super().__init__(block.params, block.value(), block.shards)
        self._dim, self._count, self._shape = block.dim, block.gaps, block.shape

    def jvp(self, direction: Sequence[Tensor]) -> Tensor:
        return -direction[0].diff(dim=self._dim).flatten()

    def vjp(self, z: Tensor) -> list[Tensor]:
        z = z.view(self._shape)
        zeros = torch.zeros_like(z.narrow(self._dim, 0, 1))
        return [z.diff(dim=self._dim, prepend=zeros, append=zeros)]

    def gram_diagonal(self, weights: Sequence[Tensor]) -> Tensor:
        before, after = (weights[0].narrow(self._dim, first, self._count) for first in (0, 1))
        return (before + after).flatten()
