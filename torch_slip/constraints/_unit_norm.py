"""Slices of norm 1."""

from __future__ import annotations

import torch
from torch import Tensor

from .._shards import Slices, fixed_noise
from .._vector import WIDE
from ..errors import ConstraintError
from ._arguments import dimension, one_tensor
from ._projectable import Projectable
from ._protocol import Block, Constraint, Depth, Scope
from ._wish import Move, Wish


class UnitNorm(Constraint):
    """Each slice of ``tensor`` along ``dim`` has norm 1; with ``dim=None``, the whole tensor.

    As under ``MaxNorm``, ``dim=0`` is each row of a linear layer and each filter of a convolution.

    >>> constraints = [UnitNorm(torch.nn.Parameter(torch.eye(3)))]
    """

    projected = True

    def __init__(self, tensor: Tensor, dim: int | None = 0) -> None:
        self._tensor = one_tensor(tensor, "UnitNorm")
        self._dim = None if dim is None else dimension(dim, tensor, "UnitNorm")
        if tensor.numel() <= (1 if dim is None else tensor.shape[dim]):
            raise ConstraintError(
                f"UnitNorm with dim={dim} cuts a tensor of shape {tuple(tensor.shape)} into slices "
                "of at most one element, which could never move. For a unit vector, pass dim=None."
            )

    def bind(self, label: str, scope: Scope) -> list[Block]:
        return [Spheres(label, self._tensor, scope, self._dim)]


class Spheres(Projectable):
    """The rows ‖slice‖ − 1."""

    stored_as, takes_shards = "Spheres", True
    equality, convex = True, False

    def __init__(self, label: str, tensor: Tensor, scope: Scope, dim: int | None) -> None:
        super().__init__(label, [tensor], scope)
        self._slices = Slices(tensor, [d for d in range(tensor.dim()) if d != dim], self.shards)
        self.shape = () if dim is None else (self._slices.count,)
        self.outline.append([self.size])

    def _sums(self, x: Tensor) -> Tensor:
        """The sum of each slice, shaped to broadcast."""
        if self.shards.group is None:
            return x.sum(self._slices.dims, keepdim=True)
        return self._slices.expand(self._slices.sum(x)).to(x.dtype)

    def value(self) -> Tensor:
        return self._slices.sum(self.stored().square()).sqrt_() - 1

    def excess(self, room: float = 0.0) -> Tensor:
        return self.peak() - 2 * self.rounding

    def even(self, root: Tensor) -> Tensor:
        return self._sums(root) / self._slices.length

    def nearest(self, target: list[Tensor], w: list[Tensor], depth: Depth) -> list[Tensor]:
        (x,) = target
        top = self._slices.max(x.abs())
        x = torch.where(
            top > 0, x / top, fixed_noise(self.tensor, 0)
        )  # At 0, any point is nearest.
        return [x / self._sums(x.square()).sqrt()]

    def advance(self, wish: Wish) -> Move:
        """The radial part of the step goes to the force, and only the rest moves the point.

        An outward part also shortens the move, as it does under the projection. An inward one
        would throw the point through the origin, and is left out.
        """
        (x,), (step,) = wish.starts, wish.steps
        radial = self._sums(step * x)
        end = step.addcmul(x, 1 - radial.clamp_max(0))
        end /= self._sums(end.square()).sqrt_()
        return Move([end], [end * radial])

    def rows_of(self, forces: list[Tensor]) -> Tensor:
        return self._slices.sum(forces[0] * self.stored()).to(WIDE)
