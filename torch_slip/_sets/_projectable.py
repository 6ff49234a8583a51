"""The base class of sets that are enforced by a projection, and need no Jacobian."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._torch import local
from .._vector import WIDE, real_shape, working_dtype
from ..errors import ConstraintError
from ._protocol import Block, Depth, Linear, Scope
from ._region import Region


class Projectable(Block, Region):
    """A ``Block`` that is its own ``Region``. A subclass defines ``excess`` and ``nearest``."""

    smooth, projected = False, True
    convex, takes_shards = True, False

    def __init__(self, label: str, tensors: Sequence[Tensor], scope: Scope) -> None:
        scope.require_any(tensors, label)
        super().__init__(label, tensors, scope)
        self.tensor, self.blocks = tensors[0], [self]
        self.shape = tuple(real_shape(self.tensor))
        """The shape of the multipliers that the user sees."""
        if self.shards.group is not None and not self.takes_shards:
            raise ConstraintError(
                f"{label} needs its whole tensor in one process, but FSDP has sharded it. Use DDP, "
                "or list the tensor in fully_shard's ignored_params and average its gradient."
            )

    @property
    def size(self) -> int:  # type: ignore[override]
        return torch.Size(self.shape).numel()

    def stored(self) -> list[Tensor]:
        """The stored point, as ``excess`` takes it."""
        return [local(self.tensor).to(working_dtype(self.tensor.dtype))]

    @abstractmethod
    def nearest(self, target: list[Tensor], w: list[Any], depth: Depth) -> list[Tensor]: ...

    def value(self) -> Tensor:
        return self.excess(self.stored()).to(WIDE).view(1)

    def holds(self) -> Tensor:
        return self.excess(self.stored()) < 0

    def holds_safely(self) -> Tensor:
        return self.excess(self.stored(), 1.0) < 0

    def obstacle(self, blocks: Sequence[Block]) -> str | None:
        return super().obstacle(blocks) if self.convex else "it is not known to be convex"

    def linearize(self) -> Linear:
        raise ConstraintError(
            f"{self.label} is kept by a projection and has no Jacobian, which minimize, the "
            'paper\'s rules and method="phase1" need. Train with the default step, and call '
            "find_feasible with its default method."
        )

    def region(self, bounds: list[Block], elementwise: bool) -> Region:
        return self

    def project(self, margin: float) -> bool:
        x = [local(param).to(WIDE) for param in self.params]
        for roundings in (2.0, 8.0) if x else ():
            points = self.nearest(x, [1.0] * len(x), Depth(margin * self.scale(), roundings))
            for param, point in zip(self.params, points):
                local(param).copy_(point)
            if self.holds_safely():
                break
        return bool(x)

    def scale(self) -> float:
        """The size of the set in the units of ``value``, which sets ``find_feasible``'s margin."""
        return 0.0

    def multipliers_for(self, forces: list[Tensor]) -> Tensor:
        return forces[0].to(WIDE, copy=True)

    def multipliers(self, z: Tensor) -> Tensor:
        return z.reshape(self.shape)
