"""Limits on Euclidean norms, in the smooth form c = ‖x‖² − r²."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._shards import Slices, local, own_part
from .._vector import WIDE, dot, dot_pieces, dots, largest, norm_of, norm_pieces, working_dtype
from ..errors import ConstraintError
from ._arguments import (
    constant,
    dimension,
    one_tensor,
    positive,
    require_broadcast,
    tensor_list,
)
from ._dense import GradientLinear
from ._protocol import Block, Constraint, Linear, Scope


class L2Ball(Constraint):
    """‖x − center‖ < radius, for one Euclidean norm over all of ``tensors``.

    ``center`` has one tensor for each of ``tensors`` and defaults to the origin. Pass the
    parameters themselves to stay near their present values: those are copied. ``radius`` and
    ``center`` may be assigned between steps.

    >>> layer = torch.nn.Linear(3, 2)
    >>> L2Ball(layer.parameters(), 0.5, center=layer.parameters()).radius
    0.5
    """

    def __init__(
        self,
        tensors: Tensor | Iterable[Tensor],
        radius: float | Tensor,
        *,
        center: Tensor | Iterable[Tensor] | None = None,
    ) -> None:
        self._given = tensor_list(tensors, "L2Ball")
        self._tensors = list(dict.fromkeys(self._given))
        positive(radius, "radius", "L2Ball")
        self.radius, self.center = radius, center

    @property
    def center(self) -> Tensor | Iterable[Tensor] | None:
        """A list with one tensor for each of the ball's, or None for the origin."""
        return [self._centers[tensor] for tensor in self._given] if self._centers else None

    @center.setter
    def center(self, center: Tensor | Iterable[Tensor] | None) -> None:
        points = [] if center is None else tensor_list(center, "The center of L2Ball")
        if points and len(points) != len(self._given):
            raise ConstraintError(
                f"L2Ball got {len(points)} center tensors for {len(self._given)} tensors. "
                "Give one for each, in the same order."
            )
        centers = {}
        for tensor, point in zip(self._given, points):
            require_broadcast(point, tensor.shape, "a center", "L2Ball")
            live = point.requires_grad or local(point).is_set_to(local(tensor))
            point = constant(point, "center", "L2Ball")
            centers[tensor] = point.clone() if live else point
        self._centers = centers

    def limits(self) -> list[Any]:
        return [self.radius, *self._centers.values()]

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

    def __init__(self, label: str, tensors: list[Tensor], scope: Scope, radius: float) -> None:
        scope.require_any(tensors, label)
        super().__init__(label, tensors, scope)
        self.radius, self.limit = radius, radius * radius
        self.least_slack = 2 * self.rounding * self.limit
        self.constants = [t for t in tensors if not scope.moves(t)]
        self.centers: dict[Tensor, Tensor] = {}

    @abstractmethod
    def norms(self, tensors: Sequence[Tensor]) -> Tensor:
        """The norm of each row."""

    def squares(self, tensors: Sequence[Tensor]) -> Tensor:
        """The sum of squares in each row."""
        return self.norms(tensors).square()

    @abstractmethod
    def products(self, x: list[Tensor], v: list[Tensor], d: list[Tensor]) -> Sequence[Tensor]:
        """x·v, v·v, x·d, v·d and d·d in each row."""

    def keep(self, *buffers: list[Tensor]) -> None:
        """Prepare for many sums over each of ``buffers``."""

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

    size = 1

    def __init__(
        self,
        label: str,
        tensors: list[Tensor],
        scope: Scope,
        radius: float,
        centers: dict[Tensor, Tensor],
    ) -> None:
        super().__init__(label, tensors, scope, radius)
        self._kept: dict[tuple[int, ...], tuple[list[Tensor], list[Tensor]]] = {}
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

    def keep(self, *buffers: list[Tensor]) -> None:
        """Making the views costs as much as a sum on a small model, so they are made once."""
        self._kept = {
            tuple(map(Tensor.data_ptr, tensors)): (norm_pieces(tensors), dot_pieces(tensors))
            for tensors in ([t.detach() for t in buffer] for buffer in buffers)
            if all(map(Tensor.is_contiguous, tensors))
        }

    def norms(self, tensors: Sequence[Tensor]) -> Tensor:
        kept = self._kept.get(tuple(map(Tensor.data_ptr, tensors)))
        norm = norm_of(kept[0] if kept else norm_pieces(tensors))
        return norm if self.shards.group is None else self.shards.sum(norm.square()).sqrt()

    def products(self, x: list[Tensor], v: list[Tensor], d: list[Tensor]) -> Sequence[Tensor]:
        x, v, d = map(self._flat, (x, v, d))
        return self.shards.sum(dots([(x, v), (v, v), (x, d), (v, d), (d, d)])).unbind()

    def _flat(self, tensors: list[Tensor]) -> list[Tensor]:
        kept = self._kept.get(tuple(map(Tensor.data_ptr, tensors)))
        return kept[1] if kept else dot_pieces(tensors)

    def inner(self, left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
        return self.shards.sum(dot(left, right).view(1))

    def expand(self, rows: Tensor) -> Tensor:
        return rows.view(())

    def gradient(self) -> GradientLinear:
        """The derivative in the form that a scalar callable has."""
        gradient = [2 * offset for offset in self.offsets(self.params)]
        return GradientLinear(self.params, self.value(), self.shards, [gradient], [(0, 1.0)])

    def multipliers(self, rows: Tensor) -> Tensor:
        return rows.view(())


class SliceNorms(Norms):
    """One norm for each slice of a tensor."""

    _SHORT = 8192  # Up to this length, the fast norm kernel stays within ``least_slack``.

    def __init__(self, label: str, tensor: Tensor, scope: Scope, radius: float, dim: int) -> None:
        super().__init__(label, [tensor], scope, radius)
        self._slices = Slices(tensor, [d for d in range(tensor.dim()) if d != dim], self.shards)
        self.size = self._slices.count
        self.outline.append([self.size])
        self._short = dim == 0 and tensor.dim() > 1 and self._slices.length <= self._SHORT
        if self._short and tensor.dtype is torch.float32:
            self.least_slack *= max(1.0, self._slices.length / 1024)

    def norms(self, tensors: Sequence[Tensor]) -> Tensor:
        x = tensors[0] if tensors[0].itemsize >= 4 else tensors[0].float()
        if not (self._short and x.is_contiguous()):
            return self._slices.sum(x * x).sqrt_()
        norms = torch.linalg.vector_norm(x.flatten(1), 2, 1).to(WIDE)
        return norms if self.shards.group is None else self._slices.collect(norms**2).sqrt_()

    def products(self, x: list[Tensor], v: list[Tensor], d: list[Tensor]) -> Sequence[Tensor]:
        tensors = x + v + d
        if self.shards.group or not (self._short and all(map(Tensor.is_contiguous, tensors))):
            return [self.inner(*pair) for pair in [(x, v), (v, v), (x, d), (v, d), (d, d)]]
        rows = [tensor.view(self.size, 1, self._slices.length) for tensor in tensors]
        (x_, v_, d_), (vt, dt) = rows, (rows[1].mT, rows[2].mT)
        terms = [x_.bmm(vt), v_.bmm(vt), x_.bmm(dt), v_.bmm(dt), d_.bmm(dt)]
        return torch.cat(terms).view(5, self.size).to(WIDE).unbind()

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
