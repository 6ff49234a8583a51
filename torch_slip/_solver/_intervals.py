"""All the bounds on one tensor, with their margin θ."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import torch
from torch import Tensor

from .._vector import WIDE, working_dtype
from ._protocol import Memory, Step


class Intersection:
    """Where the intervals of ``blocks``, which all bound one tensor, overlap.

    It is ``uniform`` if all elements have the same interval.
    """

    def __init__(self, blocks: Sequence[Any]) -> None:
        self.blocks, self.tensor = list(blocks), blocks[0].tensor
        self.lowest = reduce(torch.maximum, [block.lowest for block in blocks])
        self.highest = reduce(torch.minimum, [block.highest for block in blocks])
        self.has_fixed = any(block.fixed is not None for block in blocks)
        self.uniform = all(block.ends is not None for block in blocks)
        if self.uniform:
            lower, low, high, upper = zip(*(block.ends for block in blocks))
            self._ends = max(lower), max(low), min(high), min(upper)

    @cached_property
    def _signs_and_offsets(self) -> Sequence[Tensor]:
        lower, low, high, upper = self._ends
        # The float64 just outside an extreme value turns <= into <.
        offsets = [math.nextafter(low, -math.inf), -math.nextafter(high, math.inf), lower, -upper]
        return torch.tensor([[-1, 1] * 2, offsets], dtype=WIDE, device=self.lowest.device).unbind()

    def measure(self, x: Tensor) -> Tensor:
        """Four numbers, all below 0 if ``x`` is inside; the last two are values of c.

        If the bounds are uniform, ``x`` may have any shape.
        """
        if not x.numel():
            return torch.full((4,), -math.inf, dtype=WIDE, device=x.device)
        if self.uniform:
            signs, offsets = self._signs_and_offsets
            return offsets.addcmul(torch.stack(torch.aminmax(x) * 2), signs)
        outside = ~((x >= self.lowest) & (x <= self.highest)).all()
        peak = reduce(torch.maximum, [block.peak_at(x) for block in self.blocks])
        return torch.stack([outside.to(WIDE) - 0.5] * 2 + [peak] * 2)

    def limits(self, theta: float) -> tuple[Any, Any]:
        """The bounds of N(θ), as numbers or tensors. They stay inside when rounded for storage."""
        if self.uniform:
            _, low, high, _ = self._ends
            theta = min(theta, (high - low) / 4)
            return low + theta, high - theta
        dtype = working_dtype(self.tensor.dtype)
        lowest, highest = self.lowest.to(dtype), self.highest.to(dtype)
        margin = (highest - lowest).div_(4).clamp_max_(theta)
        return lowest + margin, highest - margin

    def multipliers(self, force: Tensor) -> dict[Any, Tensor]:
        """Share out the ``force`` that the bounds hold back, positive against an upper bound."""
        left = torch.stack([-force, force]).to(WIDE).clamp_min_(0)
        shared = {}
        for block in self.blocks:
            tight = [block.lowest == self.lowest, block.highest == self.highest]
            shared[block] = left * torch.stack([side.expand_as(force) for side in tight])
            left = left - shared[block]
        return shared


def margins_of(boxes: Sequence[Intersection], step: Step) -> tuple[list[float], Memory]:
    """This step's θ for each of ``boxes``, and the θ₀ of any that is at its first step."""
    known: dict[Intersection, Any] = {
        box: step.memory.get(box.blocks[0], {}).get("theta0") for box in boxes
    }
    new = [box for box, first in known.items() if first is None]
    if new:
        peaks = [box.measure(box.blocks[0].stored())[2:].amax() for box in new]
        known.update(zip(new, step.margin.first_of_sets(-torch.stack(peaks), step.ranks)))
    memory = {box.blocks[0]: {"theta0": known[box]} for box in new}
    return [first * step.margin.decay for first in known.values()], memory
