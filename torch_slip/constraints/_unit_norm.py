"""Slices of norm 1."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._distributed._shards import Slices, fixed_noise
from .._sets._arguments import dimension, one_tensor
from .._sets._protocol import Block, Constraint, Depth, Scope
from .._vector import WIDE
from ..errors import ConstraintError
from ._projectable import Projectable
from ._wish import Move, Wish

_SHORT = 1024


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
        self._tolerance = 4 * self.rounding if tensor.itemsize >= 4 else 2 * self.rounding
        # PyTorch's own norm needs no temporary, but its error grows with the length.
        self._short = self.shards.group is None and self._slices.length <= _SHORT and dim == 0

    def _sums(self, x: Tensor) -> Tensor:
        """The sum of each slice, shaped to broadcast."""
        if self.shards.group is None:
            return x.sum(self._slices.dims, keepdim=True)
        return self._slices.expand(self._slices.sum(x)).to(x.dtype)

    def _norms(self, x: Tensor) -> Tensor:
        """The norm of each slice, shaped to broadcast."""
        if self._short:
            return torch.linalg.vector_norm(x, 2, self._slices.dims, keepdim=True)
        return self._sums(x.square()).sqrt_()

    def value(self) -> Tensor:
        return self._slices.unexpand(self._norms(self.stored())).to(WIDE) - 1

    def excess(self, room: float = 0.0) -> Tensor:
        if not self._short:
            return self.peak() - self._tolerance
        return torch.linalg.vector_norm(self._norms(self.stored()) - 1, math.inf) - self._tolerance

    def even(self, root: Tensor) -> Tensor:
        return self._sums(root) / self._slices.length

    def nearest(self, target: list[Tensor], w: list[Tensor], depth: Depth) -> list[Tensor]:
        (x,) = target
        top = self._slices.max(x.abs())
        x = torch.where(
            top > 0, x / top, fixed_noise(self.tensor, 0)
        )  # At 0, any point is nearest.
        return [x / self._norms(x)]

    def advance(self, wish: Wish) -> Move:
        """The radial part of the step goes to the force, and only the rest moves the point.

        An outward part also shortens the move, as it does under the projection. An inward one
        would throw the point through the origin, and is left out.
        """
        (x,), (step,), (end,) = wish.starts, wish.steps, wish.spares
        radial = self._sums(torch.mul(step, x, out=end))
        torch.addcmul(step, x, 1 - radial.clamp_max(0), out=end)
        end /= self._norms(end)
        return Move([end], [torch.mul(end, radial, out=step)])

    def rows_of(self, forces: list[Tensor]) -> Tensor:
        return self._slices.sum(forces[0] * self.stored()).to(WIDE)
