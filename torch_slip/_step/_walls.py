"""All the bounds on one tensor, with their margin θ."""

from __future__ import annotations

import math
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .._vector import WIDE
from ..constraints._box import Bounds
from ..constraints._protocol import Block
from ._slot import Slot
from ._solver import Memory, Step


class Walls:
    """The intersection of ``blocks``, which bound the tensor of ``slot``."""

    def __init__(self, blocks: list[Bounds], slot: Slot, memory: Memory) -> None:
        self.blocks, self.slot = blocks, slot
        self.lowest = reduce(torch.maximum, [block.lowest for block in blocks])
        self.highest = reduce(torch.minimum, [block.highest for block in blocks])
        self.has_fixed = any(block.fixed is not None for block in blocks)
        self.uniform = not (self.lowest.dim() or self.highest.dim() or self.has_fixed)
        if self.uniform:
            self._numbers = float(self.lowest), float(self.highest)
            lower = max(float(block.lower) for block in blocks)
            upper = min(float(block.upper) for block in blocks)
            self._signs = torch.tensor([-1.0, 1.0] * 2, dtype=WIDE, device=slot.x.device)
            self._offsets = self._signs.new_tensor(
                [_beyond(self._numbers[0], -1), -_beyond(self._numbers[1], 1), lower, -upper]
            )
        theta0 = memory.get(blocks[0], {}).get("theta0")
        self._theta0: float | None = theta0 if isinstance(theta0, float) else None

    def measure(self) -> Tensor:
        """Four numbers, all below 0 if the stored tensor is inside; the last two are of c."""
        x = self.slot.x
        if self.uniform and x.numel():
            ends = torch.stack(torch.aminmax(x) * 2)
            return self._offsets.addcmul(ends, self._signs)
        outside = ~((x >= self.lowest) & (x <= self.highest)).all()
        peak = reduce(torch.maximum, [block.local_peak() for block in self.blocks])
        return torch.stack([outside.to(WIDE) - 0.5] * 2 + [peak] * 2)

    def begin(self, step: Step) -> Tensor:
        """``measure``, having set this step's θ."""
        numbers = self.measure()
        self._first = (
            step.first_theta(-numbers[2:].amax()) if self._theta0 is None else self._theta0
        )
        self.theta = self._first * step.theta_decay
        return numbers

    def limits(self, theta: float) -> tuple[Any, Any]:
        """The bounds of N(θ), as numbers or tensors. They stay inside when rounded for storage."""
        if self.uniform:
            low, high = self._numbers
            theta = min(theta, (high - low) / 4)
            return low + theta, high - theta
        lowest, highest = self.lowest.to(self.slot.dtype), self.highest.to(self.slot.dtype)
        margin = (highest - lowest).div_(4).clamp_max_(theta)
        return lowest + margin, highest - margin

    def commit(self) -> None:
        self._theta0 = self._first

    def remember(self) -> Memory:
        return {self.blocks[0]: {"theta0": self._theta0}}

    def multipliers(self, force: Tensor) -> dict[Block, Tensor]:
        """Share out the ``force`` that the bounds hold back, positive against an upper bound."""
        left = torch.stack([-force, force]).to(WIDE).clamp_min_(0)
        shared: dict[Block, Tensor] = {}
        for block in self.blocks:
            tight = [block.lowest == self.lowest, block.highest == self.highest]
            shared[block] = left * torch.stack([side.expand_as(force) for side in tight])
            left = left - shared[block]
        return shared


def _beyond(limit: float, direction: float) -> float:
    """The float64 just outside ``limit``, which turns <= into <."""
    return math.nextafter(limit, direction * math.inf)
