"""An L1 ball in a smooth form, for ``minimize``: |x − center| < t and Σt < radius."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._vector import WIDE
from ._protocol import Block, Constraint, Linear, Scope


class Envelope(Constraint):
    """The ball ``diamond``, which must hold, with a variable in ``heights`` for each element."""

    def __init__(self, diamond: Any) -> None:
        self.__name__ = "L1Ball"  # For messages.
        self._diamond = diamond
        spare = -diamond.peak() / (2 * sum(param.numel() for param in diamond.params))
        self.heights = [diamond.offset(p).abs().to(WIDE) + spare for p in diamond.params]
        for height in self.heights:
            height.requires_grad_()

    def bind(self, label: str, scope: Scope) -> list[Block]:
        return [_Faces(label, self._diamond, self.heights, scope)]

    def multipliers(self, blocks: Sequence[Block], parts: Sequence[Tensor]) -> Tensor:
        return parts[0][-1]


class _Faces(Block):
    """The rows x − center − t, then center − x − t, then Σt − radius."""

    curvature, stored_as = 0.0, "Faces"

    def __init__(self, label: str, diamond: Any, heights: list[Tensor], scope: Scope) -> None:
        super().__init__(label, diamond.params + heights, scope)
        self.diamond, self.heights = diamond, heights
        self.size = 2 * sum(map(Tensor.numel, heights)) + 1
        spent = _flat([diamond.offset(p).abs() for p in diamond.params]).sum()
        self._left = spent - diamond.peak()

    def value(self) -> Tensor:
        offsets = [self.diamond.offset(p, p.to(WIDE)) for p in self.diamond.params]
        return _rows(_flat(offsets), _flat(self.heights), self._left)

    def linearize(self) -> Linear:
        return _FacesLinear(self.params, self.value(), self.shards)

    def floor(self, linear: Linear) -> Tensor:
        stored = _flat([p.abs() for p in self.diamond.params]) * self.rounding
        return torch.cat([stored, stored, stored.new_full((1,), self.diamond.level)])


def _flat(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(-1).to(WIDE) for tensor in tensors])


def _rows(x: Tensor, t: Tensor, budget: Tensor | float) -> Tensor:
    return torch.cat([x - t, -x - t, t.sum(0, keepdim=True) - budget])


class _FacesLinear(Linear):
    def jvp(self, direction: Sequence[Tensor]) -> Tensor:
        x, t = _flat(direction).chunk(2)
        return _rows(x, t, 0.0)

    def vjp(self, rows: Tensor) -> list[Tensor]:
        above, below = rows[:-1].chunk(2)
        whole = torch.cat([above - below, rows[-1] - above - below])
        parts = whole.split([param.numel() for param in self.params])
        return [part.view(param.shape) for part, param in zip(parts, self.params)]

    def gram_diagonal(self, weights: Sequence[Tensor]) -> Tensor:
        x, t = _flat(weights).chunk(2)
        return torch.cat([x + t, x + t, t.sum(0, keepdim=True)])
