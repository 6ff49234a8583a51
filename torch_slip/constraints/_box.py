"""Elementwise bounds."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._distributed._shards import local, own_part
from .._sets._arguments import Bound, interval, require_broadcast, tensor_list
from .._sets._protocol import Block, Constraint, Depth, Linear, Scope, UserView
from .._vector import WIDE, largest, least_positive, working_dtype
from ..errors import ConstraintError


class Box(Constraint):
    """lower < x < upper for every element of ``tensors``.

    Args:
        tensors: One parameter, or an iterable of them.
        lower: A number, or a tensor that broadcasts to each tensor. None or an infinity leaves the
            side open. It may be changed between steps.
        upper: Likewise. Where both are equal, the element is fixed.

    >>> Box(torch.nn.Linear(3, 2).weight, lower=0).upper is None
    True
    """

    is_domain = True

    def __init__(
        self, tensors: Tensor | Iterable[Tensor], lower: Bound = None, upper: Bound = None
    ) -> None:
        self._tensors = list(dict.fromkeys(tensor_list(tensors, "Box")))
        self.lower, self.upper = lower, upper
        self._bounds("Box")

    def _bounds(self, label: str) -> tuple[Tensor, Tensor]:
        lower, upper = interval(self.lower, self.upper, label)
        for tensor in self._tensors:
            require_broadcast(lower, tensor.shape, "a lower bound", label)
            require_broadcast(upper, tensor.shape, "an upper bound", label)
        return lower, upper

    def limits(self) -> list[Any]:
        return [self.lower, self.upper]

    def bind(self, label: str, scope: Scope) -> list[Block]:
        scope.require_any(self._tensors, label)
        bounds = self._bounds(label)
        return [Bounds(label, tensor, scope, *bounds) for tensor in self._tensors]

    def multipliers(self, blocks: Sequence[Block], parts: Sequence[Tensor]) -> Tensor:
        sides = parts[0]
        if len(parts) > 1:
            sides = torch.cat([part.reshape(2, -1).to(sides.device) for part in parts], 1)
        lower, upper = (bool(bound.isfinite().any()) for bound in self._bounds("Box"))
        return sides if lower == upper else sides[int(upper)]


class Bounds(Block):
    """The bounds on one tensor: its finite lower bounds as outputs, then its finite upper bounds.

    ``lowest`` and ``highest`` are the extreme values that the tensor may store. They coincide on
    a ``fixed`` element, which has no output. Under sharding, the outputs are this process's alone.
    """

    separable, curvature, stored_as = True, 0.0, "Bounds"

    def __init__(
        self, label: str, tensor: Tensor, scope: Scope, lower: Tensor, upper: Tensor
    ) -> None:
        super().__init__(label, [tensor], scope)
        self.tensor, self.intervals = tensor, self
        self.lower, self.upper = (own_part(b, tensor).to(tensor.device) for b in (lower, upper))
        fixed = self.lower == self.upper
        self.fixed = fixed if (lower == upper).any() else None
        self.lowest = _first_inside(self.lower, tensor.dtype, math.inf, self.fixed)
        self.highest = _first_inside(self.upper, tensor.dtype, -math.inf, self.fixed)
        if self.shards.max((self.lowest > self.highest).any().to(WIDE)):
            raise ConstraintError(
                f"{label} leaves no {tensor.dtype} number strictly between its bounds. Widen "
                "them, make them equal to fix the element, or use a wider dtype."
            )
        self.ends: tuple[float, ...] | None = None
        """lower, lowest, highest and upper as numbers, if all elements have the same."""
        if not (self.lowest.dim() or self.highest.dim()) and self.fixed is None:
            ends = self.lower, self.lowest, self.highest, self.upper
            self.ends = tuple(torch.stack([end.to(WIDE) for end in ends]).tolist())

    def stored(self) -> Tensor:
        """This process's part of the tensor."""
        return local(self.tensor)

    @cached_property
    def _outputs(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each output's place among the stacked sides, its element and its sign."""
        x = local(self.tensor)
        present = torch.stack([b.isfinite().expand_as(x) for b in (self.lower, self.upper)])
        if self.fixed is not None:
            present = present & ~self.fixed
        place = present.flatten().nonzero().squeeze(1)
        return place, place % max(x.numel(), 1), (place >= x.numel()).to(WIDE) * 2 - 1

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self._outputs[0])

    def _sides(self) -> Tensor:
        x = local(self.tensor).to(WIDE)
        return torch.stack([self.lower - x, x - self.upper])

    def value(self) -> Tensor:
        return self._sides().flatten()[self._outputs[0]]

    def max_value(self) -> Tensor:
        return self.shards.max(self.max_value_at(self.stored()))

    def max_value_at(self, x: Tensor) -> Tensor:
        """The largest of this process's outputs at ``x``, found without listing them."""
        x = torch.stack(x.aminmax()) if self.ends and x.numel() else x
        x = x.to(working_dtype(self.tensor.dtype))
        value = torch.maximum(self.lower.to(x.dtype) - x, x - self.upper.to(x.dtype))
        if self.fixed is not None:
            value = value.masked_fill(self.fixed & (x == self.lowest), -math.inf)
        return largest(value).to(WIDE)

    def user_view(self) -> UserView | None:
        return UserView(self.stored(), self.lower, self.upper)

    def linearize(self) -> Linear:
        return _BoundsLinear(self, *self._outputs[1:])

    def holds(self) -> Tensor:
        x = local(self.tensor)
        return ((x >= self.lowest) & (x <= self.highest)).all()

    def pin(self) -> None:
        """Set the fixed elements to their values."""
        if self.fixed is not None and self.params:
            x = local(self.tensor)
            x.copy_(torch.where(self.fixed, self.lowest, x))

    def inner(self, margin: float) -> tuple[Tensor, Tensor]:
        """The bounds moved in by ``margin`` times their scale, for the elements that need it.

        The scale is the width, or if less, the size of the bound or of the tensor's elements.
        """
        x = local(self.tensor).to(WIDE)
        typical = (self.shards.sum(x.square().sum()) / max(self.tensor.numel(), 1)).sqrt()
        typical = torch.where(typical > 0, typical, 1.0)
        low, high = self.lowest.to(WIDE), self.highest.to(WIDE)
        width = high - low

        def depth(bound: Tensor) -> Tensor:
            return margin * torch.minimum(width, bound.abs().nan_to_num(posinf=0.0).clamp(typical))

        inner_low, inner_high = low + depth(low), high - depth(high)
        return (
            torch.where(x < low, inner_low, torch.minimum(inner_low, x)),
            torch.where(x > high, inner_high, torch.maximum(inner_high, x)),
        )

    def nearest(self, target: list[Tensor], w: list[Any], depth: Depth) -> list[Tensor]:
        low, high = self.lowest.to(WIDE), self.highest.to(WIDE)
        margin = ((high - low) / 4).clamp_max(depth.theta)
        return [target[0].clamp(low + margin, high - margin)]

    def project_affine(self, points: list[Tensor]) -> list[Tensor]:
        return points if self.fixed is None else [torch.where(self.fixed, self.lowest, points[0])]

    def project(self, margin: float) -> bool:
        if self.params:
            x = local(self.tensor)
            x.copy_(x.to(WIDE).clamp(*self.inner(margin)))
        return bool(self.params)

    def multipliers(self, z: Tensor) -> Tensor:
        x = local(self.tensor)
        return z.new_zeros(2 * x.numel()).index_copy_(0, self._outputs[0], z).view(2, *x.shape)


def _first_inside(bound: Tensor, dtype: torch.dtype, inward: float, fixed: Tensor | None) -> Tensor:
    """The first usable number of ``dtype`` past both ``bound`` and its rounded value."""
    rounded = bound.to(dtype)
    inside = torch.nextafter(rounded, torch.full_like(rounded, inward))
    tiny = least_positive(dtype)
    inside = inside.masked_fill(inside.abs() < tiny, math.copysign(tiny, inward))
    inside = torch.where(bound.isinf(), rounded, inside)
    return inside if fixed is None else torch.where(fixed, rounded, inside)


class _BoundsLinear(Linear):
    def __init__(self, block: Bounds, element: Tensor, sign: Tensor) -> None:
        super().__init__(block.params, block.value(), block.shards)
        self._x, self._element, self._sign = local(block.tensor), element, sign

    def jvp(self, direction: Sequence[Tensor]) -> Tensor:
        return self.gram_diagonal(direction) * self._sign

    def vjp(self, z: Tensor) -> list[Tensor]:
        total = z.new_zeros(self._x.numel()).index_add_(0, self._element, z * self._sign)
        return [total.view(self._x.shape)]

    def gram_diagonal(self, weights: Sequence[Tensor]) -> Tensor:
        return weights[0].reshape(-1)[self._element]

    def matrices(self) -> list[Tensor]:
        matrix = self._sign.new_zeros(len(self._sign), self._x.numel())
        return [matrix.scatter_(1, self._element[:, None], self._sign[:, None])]
