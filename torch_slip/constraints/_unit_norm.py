"""Slices of norm 1."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .._distributed._shards import Slices, fixed_noise
from .._sets._arguments import dimension, one_tensor
from .._sets._joint_slices import JointSlices
from .._sets._norms import MAX_FORCE
from .._sets._projectable import Projectable
from .._sets._protocol import Block, Constraint, Depth, Scope, UserView
from .._sets._region import ForceInput, Join, ProjectionInput, ProjectionResult
from .._sets._scaling import Scaling
from .._vector import WIDE, elements, largest
from ..errors import ConstraintError

_SHORT = 1024
"""Up to this length, the error of PyTorch's own norm is within the tolerance."""


class UnitNorm(Constraint):
    """Each slice of ``tensor`` along ``dim`` has norm 1; with ``dim=None``, the whole tensor.

    Args:
        tensor: A parameter.
        dim: With 0, a slice is a row of a linear layer or an embedding, or a filter of a
            convolution.

    >>> constraints = [UnitNorm(torch.nn.Parameter(torch.eye(3)))]
    """

    def __init__(self, tensor: Tensor, dim: int | None = 0) -> None:
        self._tensor = one_tensor(tensor, "UnitNorm", real=False)
        self._dim = None if dim is None else dimension(dim, tensor, "UnitNorm")
        if elements(tensor) <= (1 if dim is None else tensor.shape[dim]):
            raise ConstraintError(
                f"UnitNorm with dim={dim} cuts a tensor of shape {tuple(tensor.shape)} into slices "
                "of at most one element, which could never move. For a unit vector, pass dim=None."
            )

    def bind(self, label: str, scope: Scope) -> list[Block]:
        return [UnitNormBlock(label, self._tensor, scope, self._dim)]


class UnitNormBlock(Projectable):
    """The outputs ‖slice‖ − 1. The force on a slice x is z·x."""

    stored_as, takes_shards, any_size = "Spheres", True, True
    equality, convex, keeps_force, rough_weights = True, False, False, True

    def __init__(self, label: str, tensor: Tensor, scope: Scope, dim: int | None) -> None:
        super().__init__(label, [tensor], scope)
        slices = Slices(tensor, [d for d in range(tensor.dim()) if d != dim], self.shards)
        self.slices, self.shape = JointSlices([slices]), () if dim is None else (slices.count,)
        self.outline.append([self.size])
        self.count, self.by_rows = self.size, dim == 0 and not self.shards.group
        self.key = None if self.shards.group else (dim,)
        self._tolerance = 4 * self.rounding if tensor.itemsize >= 4 else 2 * self.rounding

    def joined(self, regions: Sequence[Any], join: Join) -> Self:
        joint = copy.copy(self)
        joint.slices = JointSlices.of(regions, join)
        return joint

    def _norms(self, points: list[Tensor]) -> Tensor:
        return self.slices.norms(points, _SHORT)

    def value(self) -> Tensor:
        return self._norms(self.stored()).to(WIDE) - 1

    def user_view(self) -> UserView | None:
        return UserView(self.value() + 1, 1.0, 1.0)

    def excess(self, points: list[Tensor], roundings: float = 0.0) -> Tensor:
        return largest(self._norms(points).sub_(1).abs_()) - self._tolerance

    def weights(self, scalings: list[Scaling], sizes: list[int]) -> list[Any]:
        return [self.slices.weights(scalings, self.device)]

    def nearest(self, target: list[Tensor], w: list[Any], depth: Depth) -> list[Tensor]:
        points = []
        for slices, y in zip(self.slices.each, target):
            top = slices.max(y.abs())  # At 0, any point is nearest.
            points.append(torch.where(top > 0, y / top, fixed_noise(y, 0).to(y.dtype)))
        return list(map(torch.div, points, self.slices.spread(self._norms(points), y.dtype)))

    def add_force(self, inputs: ForceInput) -> Tensor:
        most = self.slices.norms(inputs.gradients).mul_(MAX_FORCE)
        z = inputs.z.clamp(-most, most)
        factors = self.slices.spread(z, most.dtype)
        for g, x, factor, out in zip(inputs.gradients, inputs.points, factors, inputs.out):
            torch.addcmul(g, x, factor, out=out)
        return z

    def project_step(self, update: ProjectionInput) -> ProjectionResult:
        if update.is_retry:
            return ProjectionResult(self.nearest(update.points, update.w, update.depth))
        norms = self._norms(update.points)
        z = (norms - 1) / update.w[0]
        divisors = self.slices.spread(norms.clamp_min(1e-30), norms.dtype)
        points = list(map(Tensor.div_, update.points, divisors))
        return ProjectionResult(points, z=z if update.applied is None else z + update.applied)

    def multipliers_for(self, forces: list[Tensor]) -> Tensor:
        return self.slices.sums([forces[0] * self.stored()[0]])
