"""Slices of norm 1."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .._distributed._shards import Slices, fixed_noise
from .._sets._arguments import dimension, one_tensor
from .._sets._norms import STRONGEST
from .._sets._projectable import Projectable
from .._sets._protocol import Block, Constraint, Depth, Reading, Scope
from .._sets._region import Join, Landing, Push, Update
from .._sets._scaling import Scaling
from .._vector import WIDE, elements
from ..errors import ConstraintError

_SHORT = 1024
"""Up to this length, the error of PyTorch's own norm is within the tolerance."""


class UnitNorm(Constraint):
    """Each slice of ``tensor`` along ``dim`` has norm 1; with ``dim=None``, the whole tensor.

    As under ``MaxNorm``, ``dim=0`` is each row of a linear layer and each filter of a convolution.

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
        return [Spheres(label, self._tensor, scope, self._dim)]


class Spheres(Projectable):
    """The outputs ‖slice‖ − 1. The force on a slice x is z·x."""

    stored_as, takes_shards = "Spheres", True
    equality, convex, keeps_force, rough_weights = True, False, False, True

    def __init__(self, label: str, tensor: Tensor, scope: Scope, dim: int | None) -> None:
        super().__init__(label, [tensor], scope)
        self._slices = Slices(tensor, [d for d in range(tensor.dim()) if d != dim], self.shards)
        self.shape = () if dim is None else (self._slices.count,)
        self.outline.append([self.size])
        self.count, self.by_rows = self.size, dim == 0 and not self.shards.group
        self.key = None if self.shards.group else (tensor.shape, dim)
        self._tolerance = 4 * self.rounding if tensor.itemsize >= 4 else 2 * self.rounding

    def joined(self, regions: Sequence[Any], join: Join) -> Self:
        joint = copy.copy(self)
        joint._slices = self._slices.stacked(len(regions))
        return joint

    def _norms(self, x: Tensor) -> Tensor:
        return self._slices.norms(x, _SHORT)

    def value(self) -> Tensor:
        return self._norms(*self.stored()).to(WIDE) - 1

    def reading(self) -> Reading | None:
        return Reading(self.value() + 1, 1.0, 1.0)

    def excess(self, points: list[Tensor], room: float = 0.0) -> Tensor:
        return torch.linalg.vector_norm(self._norms(*points) - 1, math.inf) - self._tolerance

    def weights(self, scalings: list[Scaling], sizes: list[int]) -> list[Any]:
        return [scalings[0].averaged(self._slices.mean)]

    def nearest(self, target: list[Tensor], w: list[Any], depth: Depth) -> list[Tensor]:
        (x,) = target
        top = self._slices.max(x.abs())
        x = torch.where(
            top > 0, x / top, fixed_noise(x, 0).to(x.dtype)
        )  # At 0, any point is nearest.
        return [x / self._slices.expand(self._norms(x))]

    def push(self, push: Push) -> Tensor:
        (g,), (x,), (out,) = push.gradients, push.points, push.out
        most = self._slices.norms(g).mul_(STRONGEST)
        z = push.z.clamp(-most, most)
        torch.addcmul(g, x, self._slices.expand(z), out=out)
        return z

    def advance(self, update: Update) -> Landing:
        if update.careful:
            return Landing(self.nearest(update.points, update.w, update.depth))
        (y,), (w,) = update.points, update.w
        norms = self._norms(y)
        z = (norms - 1).div_(w)
        y.div_(self._slices.expand(norms.clamp_min_(1e-30)))
        return Landing([y], z=z if update.fed is None else z.add_(update.fed))

    def rows_of(self, forces: list[Tensor]) -> Tensor:
        return self._slices.sum(forces[0] * self.stored()[0])
