"""The second-order cone, in the form c = ‖x[:-1]‖ − x[-1]."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._distributed._shards import local, own_part
from .._sets._arguments import one_tensor
from .._sets._dense import MatrixLinear
from .._sets._protocol import Block, Constraint, Depth, Linear, Scope
from .._vector import WIDE, least_positive
from ..errors import ConstraintError


class SecondOrderCone(Constraint):
    """‖x[:-1]‖ < x[-1], for a vector x.

    Args:
        tensor: The vector x, of two or more elements.

    >>> x = torch.nn.Parameter(torch.tensor([0.3, 0.4, 1.0]))
    >>> constraints = [SecondOrderCone(x)]
    """

    def __init__(self, tensor: Tensor) -> None:
        self._tensor = one_tensor(tensor, "SecondOrderCone")
        if tensor.dim() != 1 or len(tensor) < 2:
            raise ConstraintError(
                "SecondOrderCone needs a vector of two or more elements, but got shape "
                f"{tuple(tensor.shape)}. For other layouts, write the cone as a callable."
            )

    def bind(self, label: str, scope: Scope) -> list[Block]:
        scope.require_any([self._tensor], label)
        return [Cone(label, self._tensor, scope)]


class Cone(Block):
    """The one output of a cone. ``_axis`` marks the last element, and ``_base`` the others."""

    size, stored_as = 1, "Cone"

    def __init__(self, label: str, tensor: Tensor, scope: Scope) -> None:
        super().__init__(label, [tensor], scope)
        self._tensor = tensor
        last = torch.arange(len(tensor), device=tensor.device) == len(tensor) - 1
        self._axis = own_part(last, tensor).to(WIDE)
        self._base = 1 - self._axis

    def _parts(self) -> tuple[Tensor, Tensor, Tensor]:
        """x with its last element zeroed, the norm of that, and the last element."""
        x = local(self._tensor).to(WIDE)
        base = x * self._base
        square, height = self.shards.sum(torch.stack([base.dot(base), x.dot(self._axis)]))[:, None]
        return base, square.sqrt(), height

    def value(self) -> Tensor:
        _, norm, height = self._parts()
        return norm - height

    def linearize(self) -> Linear:
        base, norm, height = self._parts()
        gradient = base / norm.clamp_min(torch.finfo(WIDE).tiny) - self._axis
        return MatrixLinear(self.params, norm - height, self.shards, [gradient[None]])

    def model(self) -> Linear:
        """‖v‖ <= (‖v‖² + ρ²)/2ρ for any ρ > 0. This ρ is tight at the boundary, and never 0."""
        base, norm, height = self._parts()
        rho = torch.maximum(norm, (norm + height) / 2).clamp_min(1e-150)
        gradient = base / rho - self._axis
        model = _ConeModel(self.params, norm - height, self.shards, [gradient[None]])
        model.excess, model.curvature = (rho - norm).square() / (2 * rho), self._base / rho
        return model

    def nearest(self, target: list[Tensor], w: list[Any], depth: Depth) -> list[Tensor]:
        (y,) = target
        lift = depth.at(2 * self.rounding * y.norm() + least_positive(self._tensor.dtype))
        base, height = y * self._base, y[-1] - lift
        norm = base.norm()
        radius = ((norm + height) / 2).clamp_min(0)
        edge = base * (radius / norm).nan_to_num(0.0) + self._axis * (radius + lift)
        return [torch.where(norm <= height, y, edge)]

    def project(self, margin: float) -> bool:
        if not self.params:
            return False
        base, norm, height = self._parts()
        size = torch.maximum(norm, height.abs())
        depth = max(margin, 8 * self.rounding) * torch.where(size > 0, size, 1.0)
        radius = ((norm + height) / 2).clamp_min(0)
        inside = base * (radius / norm).nan_to_num(0.0) + self._axis * (radius + depth)
        x = local(self._tensor)
        x.copy_(torch.where(norm < height, x, inside))
        return True

    def multipliers(self, z: Tensor) -> Tensor:
        return z.view(())


class _ConeModel(MatrixLinear):
    curved = True
    curvature: Tensor

    def gather(self, direction: Sequence[Tensor]) -> Tensor:
        return self.shards.sum(self.curvature.dot(direction[0]).view(1))

    def spread(self, z: Tensor) -> list[Tensor]:
        return [self.curvature * z]
