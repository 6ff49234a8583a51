"""Limits on Euclidean norms, in the smooth form c = ‖x‖² − r²."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._distributed._shards import Slices, local, own_part
from .._sets._arguments import (
    dimension,
    one_tensor,
    positive,
)
from .._sets._protocol import Block, Constraint, Depth, Linear, Scope
from .._solver import Slot, Solver, Tile, flat_tiles, row_tiles, whole_tile
from .._solver._margin import larger, smaller
from .._vector import WIDE, dot, largest, sum_of_squares, working_dtype
from ..errors import ConstraintError
from ._bounded_shrink import BoundedShrink
from ._centered import Centered
from ._shrink import Shrink


class L2Ball(Centered):
    """‖x − center‖ < radius, for one Euclidean norm over all of ``tensors``.

    ``center`` has one tensor for each of ``tensors`` and defaults to the origin. Pass the
    parameters themselves to stay near their present values: those are copied. ``radius`` and
    ``center`` may be assigned between steps.

    >>> layer = torch.nn.Linear(3, 2)
    >>> L2Ball(layer.parameters(), 0.5, center=layer.parameters()).radius
    0.5
    """

    def bind(self, label: str, scope: Scope) -> list[Block]:
        radius = positive(self.radius, "radius", label)
        return [Ball(label, self._tensors, scope, radius, self._centers)]


class MaxNorm(Constraint):
    """‖slice‖ < max_norm for each slice of ``tensor`` along ``dim``, as ``torch.renorm`` slices.

    With ``dim=0`` that is each row of a linear layer and each filter of a convolution.
    ``max_norm`` may be assigned between steps.

    >>> MaxNorm(torch.nn.Conv2d(3, 8, 3).weight, 2.0).max_norm
    2.0
    """

    def __init__(self, tensor: Tensor, max_norm: float | Tensor, dim: int = 0) -> None:
        self._tensor = one_tensor(tensor, "MaxNorm")
        self._dim = dimension(dim, tensor, "MaxNorm")
        positive(max_norm, "max_norm", "MaxNorm")
        self.max_norm = max_norm

    def limits(self) -> list[Any]:
        return [self.max_norm]

    def bind(self, label: str, scope: Scope) -> list[Block]:
        radius = positive(self.max_norm, "max_norm", label)
        return [SliceNorms(label, self._tensor, scope, radius, self._dim)]


class Norms(Block):
    """Squared norms of disjoint sets of elements, each below ``limit``."""

    separable, curvature = True, 2.0
    dims: tuple[int, ...] | None = None

    def __init__(self, label: str, tensors: list[Tensor], scope: Scope, radius: float) -> None:
        scope.require_any(tensors, label)
        super().__init__(label, tensors, scope)
        self.radius, self.limit = radius, radius * radius
        self.least_slack = 2 * self.rounding * self.limit
        self.constants = [t for t in tensors if not scope.moves(t)]
        self.centers: dict[Tensor, Tensor] = {}

    def solver(self, blocks: list[Block], slots: list[Slot], barrier: bool) -> Solver | None:
        if len(blocks) == 1:
            return Shrink(self, slots)
        bounds = [block for block in blocks if block.intervals]
        if len(bounds) == len(blocks) - 1 and not barrier:
            return BoundedShrink(self, bounds, slots)
        return None

    @property
    def breadth(self) -> float:  # type: ignore[override]
        return 2 * self.radius * math.sqrt(sum(map(Tensor.numel, self.params)) / max(self.size, 1))

    def nearest(self, target: list[Tensor], w: list[Tensor], depth: Depth) -> list[Tensor]:
        offsets = [y - self.centers.get(p, 0.0) for p, y in zip(self.params, target)]
        room = (
            self.limit - self.squares(self.offsets(self.constants))
            if self.constants
            else self.limit
        )
        aim = larger(room - smaller(depth.at(self.least_slack), 0.75 * room), 0.0)
        cut = self.expand(1 - (aim / self.squares(offsets)).nan_to_num(1.0).clamp_max(1).sqrt())
        return [y.addcmul(offset, cut, value=-1) for y, offset in zip(target, offsets)]

    @abstractmethod
    def tiles(self, slots: list[Slot]) -> list[Tile]:
        """The tiles for a step. On each, a row spans the dimensions ``dims``."""

    @abstractmethod
    def total(self, parts: list[Tensor], leading: int = 0) -> Tensor:
        """The float64 sums in each row, from those on each tile, after ``leading`` dimensions."""

    @abstractmethod
    def on_tile(self, rows: Tensor, tile: Tile) -> Tensor:
        """``rows``, as ``total`` gives them, ready to broadcast over ``tile``."""

    @abstractmethod
    def squares(self, tensors: Sequence[Tensor]) -> Tensor:
        """The sum of squares in each row."""

    @abstractmethod
    def inner(self, left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
        """The inner product in each row."""

    @abstractmethod
    def expand(self, rows: Tensor) -> Tensor:
        """One number a row, shaped to broadcast over the parameters."""

    def offsets(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Each of the constraint's ``tensors``, less its centre."""
        if not self.centers:
            return [local(t) for t in tensors]
        return [local(t) - self.centers[t] for t in tensors]

    def value(self) -> Tensor:
        return self.squares(self.offsets(self.params + self.constants)) - self.limit

    def linearize(self) -> Linear:
        return _NormsLinear(self)

    def floor(self, linear: Linear) -> Tensor:
        return torch.full_like(linear.value, min(self.least_slack, self.limit / 4))

    def project(self, margin: float) -> bool:
        if not self.params:
            return False
        offsets = self.offsets(self.params)
        squares = self.squares([o.to(WIDE) for o in offsets])
        room = torch.full_like(squares, self.limit)
        if self.constants:
            room = room - self.squares(self.offsets(self.constants))
        target = (room * (1 - margin) - self.least_slack).clamp_min(0)
        outside = self.expand(self.value() >= 0)
        scale = self.expand((target / squares).sqrt().nan_to_num(0.0).clamp_max(1))
        for param, offset in zip(self.params, offsets):
            moved = offset.to(WIDE) * scale + self.centers.get(param, 0.0)
            local(param).copy_(torch.where(outside, moved, local(param)))
        return True


class Ball(Norms):
    """One norm over several tensors."""

    size, stored_as = 1, "Ball"

    def __init__(
        self,
        label: str,
        tensors: list[Tensor],
        scope: Scope,
        radius: float,
        centers: dict[Tensor, Tensor],
    ) -> None:
        super().__init__(label, tensors, scope, radius)
        self._read = scope.ranks.read
        for tensor, center in centers.items():
            center = own_part(center, tensor).to(tensor.device, working_dtype(tensor.dtype))
            self.centers[tensor] = center.expand_as(local(tensor))
        if centers:
            # Far from the origin, the spacing of the stored numbers blurs the boundary.
            points = list(self.centers.values())
            reach = self.shards.max(torch.stack([largest(c.abs()) for c in points]).amax())
            spacing = max(torch.finfo(t.dtype).eps for t in tensors)
            blur = self.rounding * radius * reach + spacing**2 / 4 * self.squares(points)
            if not blur.isfinite().all():
                raise ConstraintError(f"{label} has a center that is not finite. Correct it.")
            self.least_slack = min(self.least_slack + blur.item(), self.limit / 4)

    def tiles(self, slots: list[Slot]) -> list[Tile]:
        return flat_tiles(slots)

    def total(self, parts: list[Tensor], leading: int = 0) -> Tensor:
        whole = parts[0].to(WIDE) if len(parts) == 1 else torch.stack(parts).sum(0, dtype=WIDE)
        return self.shards.sum(whole)

    def on_tile(self, rows: Tensor, tile: Tile) -> Tensor:
        return rows

    def squares(self, tensors: Sequence[Tensor]) -> Tensor:
        return self.total([sum_of_squares(t.to(working_dtype(t.dtype))) for t in tensors]).view(1)

    def resumption_notice(self) -> str | None:
        if not (self.centers and self.params) or self._read(self.value() + self.limit) != [0]:
            return None
        return (
            f"The run resumes exactly at the center of {self.label}, so the center has probably "
            "moved to the loaded weights, or no weights were loaded. To keep the first center, "
            "copy it before loading the weights, and pass the copy as center=."
        )

    def inner(self, left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
        return self.shards.sum(dot(left, right).view(1))

    def expand(self, rows: Tensor) -> Tensor:
        return rows.view(())

    def multipliers(self, rows: Tensor) -> Tensor:
        return rows.view(())


class SliceNorms(Norms):
    """One norm for each slice of a tensor."""

    stored_as = "SliceNorms"

    def __init__(self, label: str, tensor: Tensor, scope: Scope, radius: float, dim: int) -> None:
        super().__init__(label, [tensor], scope, radius)
        self._slices = Slices(tensor, [d for d in range(tensor.dim()) if d != dim], self.shards)
        self.size, self.dims, self._dim = self._slices.count, self._slices.dims, dim
        self.outline.append([self.size])
        # The error of PyTorch's norm of a row, by which a user checks, grows with its length.
        if dim == 0 and tensor.dtype is torch.float32 and 1024 < self._slices.length <= 8192:
            self.least_slack *= self._slices.length / 1024

    def tiles(self, slots: list[Slot]) -> list[Tile]:
        return row_tiles(slots[0]) if self._dim == 0 else [whole_tile(slots[0])]

    def total(self, parts: list[Tensor], leading: int = 0) -> Tensor:
        whole = parts[0] if len(parts) == 1 else torch.cat(parts, leading)
        if self.shards.group is None:
            return whole.to(WIDE)
        collect = self._slices.collect
        return torch.stack(list(map(collect, whole))) if leading else collect(whole)

    def on_tile(self, rows: Tensor, tile: Tile) -> Tensor:
        shaped, span = self._slices.expand(rows.to(tile.dtype)), tile.pieces[0].span
        return shaped if span is None else shaped[span]

    def squares(self, tensors: Sequence[Tensor]) -> Tensor:
        (x,) = tensors
        return self.total([sum_of_squares(x.to(working_dtype(x.dtype)), self.dims)])

    def inner(self, left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
        return self._slices.sum(left[0] * right[0])

    def expand(self, rows: Tensor) -> Tensor:
        return self._slices.expand(rows)


class _NormsLinear(Linear):
    curved = True

    def __init__(self, block: Norms) -> None:
        super().__init__(block.params, block.value(), block.shards)
        self._block = block
        self._gradient = [2 * offset.to(WIDE) for offset in block.offsets(block.params)]

    def jvp(self, direction: Sequence[Tensor]) -> Tensor:
        return self._block.inner(self._gradient, direction)

    def vjp(self, rows: Tensor) -> list[Tensor]:
        rows = self._block.expand(rows)
        return [gradient * rows for gradient in self._gradient]

    def gram_diagonal(self, weights: Sequence[Tensor]) -> Tensor:
        return self.jvp([g * w for g, w in zip(self._gradient, weights)])

    def gram_diagonal_at(self, weights: Sequence[Tensor], step: Sequence[Tensor]) -> Tensor:
        moved = [g.add(d, alpha=2) for g, d in zip(self._gradient, step)]
        return self._block.inner(moved, [g * w for g, w in zip(moved, weights)])

    def gather(self, direction: Sequence[Tensor]) -> Tensor:
        return self._block.inner([torch.full_like(d, 2.0) for d in direction], direction)

    def spread(self, rows: Tensor) -> list[Tensor]:
        return [self._block.expand(2 * rows)] * len(self.params)
