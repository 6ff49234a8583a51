"""All the bounds on one tensor, as a region."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .._torch import foreach_copy_
from .._vector import WIDE, largest, working_dtype
from ._protocol import Block, Depth
from ._region import ProjectionInput, ProjectionResult, Region
from ._scaling import Scaling


class Intersection(Region):
    """Where the intervals of ``blocks``, which all bound one tensor, overlap.

    It is ``uniform`` if all elements have the same interval. Under an ``elementwise`` optimizer a
    clamp alone has the right fixed points, and no force is needed.
    """

    def __init__(self, blocks: Sequence[Any], elementwise: bool = True) -> None:
        self.blocks, self.tensor = list(blocks), blocks[0].tensor
        self.params = [self.tensor]
        self.shards = blocks[0].shards
        self.keeps_force = not elementwise
        self.lowest = reduce(torch.maximum, [block.lowest for block in blocks])
        self.highest = reduce(torch.minimum, [block.highest for block in blocks])
        self.has_fixed = any(block.fixed is not None for block in blocks)
        self.uniform = all(block.ends is not None for block in blocks)
        self._unclamped: list[Tensor] = []
        if self.uniform:
            lower, low, high, upper = zip(*(block.ends for block in blocks))
            self.key = self._ends = max(lower), max(low), min(high), min(upper)
            self.max_slack = max(min(upper) - max(lower), 0.0) / 2

    def joint_shape(self, regions: int) -> tuple[int, ...] | None:
        return (-1,) if regions > 1 else None

    def excess(self, points: list[Tensor], roundings: float = 0.0) -> Tensor:
        (x,) = points
        if not self.uniform:
            max_value = reduce(torch.maximum, [block.max_value_at(x) for block in self.blocks])
            inside = ((x >= self.lowest) & (x <= self.highest)).all()
            return torch.where(inside, max_value.clamp_max(-1e-300), 1.0)
        if not x.numel():
            return largest(x)
        lower, low, high, upper = self._ends
        least, most = torch.stack(torch.aminmax(x)).to(WIDE)
        max_value = torch.maximum(lower - least, most - upper)  # It is NaN at an infinite element.
        return max_value.where((least >= low) & (most <= high), 1.0)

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

    def weights(self, scalings: list[Scaling], sizes: list[int]) -> list[Any]:
        """The clamp itself needs no W. It is computed only for a force, or for the report."""
        return [scalings[0].diagonal()] if self.keeps_force else scalings

    def nearest(self, target: list[Tensor], w: list[Any], depth: Depth) -> list[Tensor]:
        return [target[0].clamp(*self.limits(depth.theta))]

    def project_step(self, update: ProjectionInput) -> ProjectionResult:
        if self.keeps_force:
            return super().project_step(update)
        (y,), (scaling,), limits = update.points, update.w, self.limits(update.depth.theta)
        self._unclamped = self._unclamped or [torch.empty_like(y)]
        foreach_copy_(self._unclamped, [y])

        def bound_forces() -> list[Tensor]:
            return [(y - y.clamp(*limits)) / scaling.diagonal() for y in self._unclamped]

        return ProjectionResult([y.clamp_(*limits)], bound_forces=bound_forces)

    def report(self, z: Tensor, forces: list[Tensor]) -> dict[Block, Tensor]:
        return self.multipliers(forces[0])

    def multipliers(self, force: Tensor) -> dict[Any, Tensor]:
        """Share out the ``force`` that the bounds hold back, positive against an upper bound."""
        left = torch.stack([-force, force]).to(WIDE).nan_to_num_(0.0, math.inf).clamp_min_(0)
        shared = {}
        for block in self.blocks:
            tight = [block.lowest == self.lowest, block.highest == self.highest]
            shared[block] = left * torch.stack([side.expand_as(force) for side in tight])
            left = left - shared[block]
        return shared
