"""An L1 ball in a smooth form, for ``minimize``: |x − center| < t and Σt < radius."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._vector import WIDE
from ._protocol import Block, Constraint, Linear, Scope


class LiftedL1Ball(Constraint):
    """The ball ``ball``, which must hold, with a variable in ``heights`` for each element."""

    def __init__(self, ball: Any) -> None:
        self.__name__ = "L1Ball"  # For messages.
        self._ball = ball
        spare = -ball.max_value() / (2 * sum(param.numel() for param in ball.params))
        self.heights = [ball.offset(p).abs().to(WIDE) + spare for p in ball.params]
        for height in self.heights:
            height.requires_grad_()

    def bind(self, label: str, scope: Scope) -> list[Block]:
        return [_LiftedBlock(label, self._ball, self.heights, scope)]

    def multipliers(self, blocks: Sequence[Block], parts: Sequence[Tensor]) -> Tensor:
        return parts[0][-1]


class _LiftedBlock(Block):
    """The outputs x − center − t, then center − x − t, then Σt − radius."""

    curvature, stored_as = 0.0, "Faces"

    def __init__(self, label: str, ball: Any, heights: list[Tensor], scope: Scope) -> None:
        super().__init__(label, ball.params + heights, scope)
        self.ball, self.heights = ball, heights
        self.size = 2 * sum(map(Tensor.numel, heights)) + 1
        spent = _flat([ball.offset(p).abs() for p in ball.params]).sum()
        self._left = spent - ball.max_value()

    def value(self) -> Tensor:
        offsets = [self.ball.offset(p, p.to(WIDE)) for p in self.ball.params]
        return _outputs(_flat(offsets), _flat(self.heights), self._left)

    def linearize(self) -> Linear:
        return _LiftedLinear(self.params, self.value(), self.shards)

    def roundoff_at(self, linear: Linear) -> Tensor:
        stored = _flat([p.abs() for p in self.ball.params]) * self.rounding
        return torch.cat([stored, stored, stored.new_full((1,), self.ball.roundoff)])


def _flat(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(-1).to(WIDE) for tensor in tensors])


def _outputs(x: Tensor, t: Tensor, budget: Tensor | float) -> Tensor:
    return torch.cat([x - t, -x - t, t.sum(0, keepdim=True) - budget])


class _LiftedLinear(Linear):
    def jvp(self, direction: Sequence[Tensor]) -> Tensor:
        x, t = _flat(direction).chunk(2)
        return _outputs(x, t, 0.0)

    def vjp(self, z: Tensor) -> list[Tensor]:
        above, below = z[:-1].chunk(2)
        whole = torch.cat([above - below, z[-1] - above - below])
        parts = whole.split([param.numel() for param in self.params])
        return [part.view(param.shape) for part, param in zip(parts, self.params)]

    def gram_diagonal(self, weights: Sequence[Tensor]) -> Tensor:
        x, t = _flat(weights).chunk(2)
        return torch.cat([x + t, x + t, t.sum(0, keepdim=True)])
