"""What sets have in common that are kept by a projection, and offer no Jacobian."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from .._sets._protocol import Block, Depth, Linear, Scope
from .._solver import Slot, Solver
from .._torch import local
from .._vector import WIDE, working_dtype
from ..errors import ConstraintError
from ._feedback import Feedback
from ._overlap import Overlap
from ._wish import Move, Wish


class Projectable(Block):
    """A set with a ``nearest`` point. Its force Jᵀz is kept as a tensor, see ``Feedback``."""

    smooth, projected = False, True
    convex, takes_shards = True, False
    costly = False
    """Whether a check of the start costs more than a comparison with the last checked point."""
    may_throw = False
    """Whether ``advance`` leaves it to the solver to notice a force that carries the point off."""
    diagonal = False
    """Whether ``nearest`` takes any diagonal W. Otherwise it gets what ``even`` makes of that."""
    reach = 1.0
    """Below 1 if losses are often singular on the boundary: the most that ``Care`` allows Adam."""
    level = 0.0
    """How far the user's own evaluation of a row may differ from ``value``."""

    def __init__(self, label: str, tensors: Sequence[Tensor], scope: Scope) -> None:
        scope.require_any(tensors, label)
        super().__init__(label, tensors, scope)
        self.tensor = tensors[0]
        self.place = next((i for i, p in enumerate(scope.params) if p is self.tensor), 0)
        """The first tensor's place among the parameters."""
        self.shape = tuple(self.tensor.shape)
        """That of the multipliers."""
        if self.shards.group is not None and not self.takes_shards:
            raise ConstraintError(
                f"{label} needs its whole tensor in one process, but FSDP has sharded it. Use DDP, "
                "or list the tensor in fully_shard's ignored_params and average its gradient."
            )

    @property
    def size(self) -> int:  # type: ignore[override]
        return torch.Size(self.shape).numel()

    @property
    def follow(self) -> float:
        """The share of its change that the force takes in one step.

        One that followed every minibatch would shake elements off an L1 ball's zeros. But a force
        that lags would throw the point on a set that is not convex, and fight against a brake.
        """
        return 0.3 if self.convex and self.reach == 1 else 1.0

    def stored(self) -> Tensor:
        """This process's part of the first tensor, in the working dtype."""
        return local(self.tensor).to(working_dtype(self.tensor.dtype))

    @abstractmethod
    def nearest(self, target: list[Tensor], w: list[Tensor], depth: Depth) -> list[Tensor]: ...

    def even(self, root: Tensor) -> Tensor:
        """The mean of Adam's √v over elements that the projection can only weigh alike."""
        return root.mean()

    def advance(self, wish: Wish) -> Move:
        """Where a step ends: by default, at the point nearest to where it wishes to."""
        points = self.nearest(wish.targets, wish.w, wish.depth)
        return wish.ending_at(points)

    def excess(self, room: float = 0.0) -> Tensor:
        """A scalar that is below 0 if the stored point is inside by ``room`` rounding levels."""
        return self.peak() + room * self.level

    def holds(self) -> Tensor:
        return self.excess() < 0

    def is_clear(self) -> Tensor:
        return self.excess(1.0) < 0

    def obstacle(self, blocks: Sequence[Block]) -> str | None:
        return super().obstacle(blocks) if self.convex else "it is not known to be convex"

    def fail(self) -> None:
        """Raise an error, if there is more to say of a step that fails than that it stalls."""

    def linearize(self) -> Linear:
        raise ConstraintError(
            f"{self.label} is kept by a projection and has no Jacobian, which minimize, the "
            'paper\'s rules and method="phase1" need. Train with the default step of SLIP or '
            "SLIPAdam, and call find_feasible with its default method."
        )

    def solver(self, blocks: list[Block], slots: list[Slot], barrier: bool) -> Solver | None:
        return Feedback(self, slots) if len(blocks) == 1 else Overlap(blocks, slots)

    def project(self, margin: float) -> bool:
        x = [local(param).to(WIDE) for param in self.params]
        w = [part.new_ones(()) for part in x]
        for roundings in (2.0, 8.0) if x else ():
            points = self.nearest(x, w, Depth(margin * self.scale(), roundings))
            for param, point in zip(self.params, points):
                local(param).copy_(point)
            if self.is_clear():
                break
        return bool(x)

    def scale(self) -> float:
        """The size of the set near the stored point, in the units of ``value``."""
        return 0.0

    def rows_of(self, forces: list[Tensor]) -> Tensor:
        return forces[0].to(WIDE, copy=True)

    def multipliers(self, rows: Tensor) -> Tensor:
        return rows.reshape(self.shape)
