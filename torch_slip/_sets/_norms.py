"""Limits on Euclidean norms, in the smooth form c = ‖x‖² − r². The force on a slice x is 2zx."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .._distributed._shards import LONGEST_ROW, Slices, own_part
from .._torch import local
from .._vector import (
    WIDE,
    Term,
    dot,
    larger,
    largest,
    smaller,
    storable,
    sum_of,
    sum_of_squares,
    working_dtype,
)
from ..errors import ConstraintError
from ._bounded_norms import BoundedNorms
from ._joint_slices import JointSlices
from ._protocol import Block, Depth, Linear, Scope, UserView
from ._region import ForceInput, Join, ProjectionInput, ProjectionResult, Region
from ._scaling import Scaling, pooled

_ROUNDS = 12

MAX_FORCE = 1.1
"""The force on a slice is at most this many times as long as the slice's gradient.

At an optimum the force cancels the mean gradient, which is no longer than a usual one. A longer
force is stale, and would drag inward a slice that is seldom seen, such as the row of a rare token.
"""


class Norms(Block, Region):
    """Squared norms of disjoint sets of elements, each below ``limit``."""

    separable, curvature, keeps_force = True, 2.0, False
    ema_weight, rough_weights = 0.1, True

    def __init__(self, label: str, tensors: list[Tensor], scope: Scope, radius: float) -> None:
        scope.require_any(tensors, label)
        super().__init__(label, tensors, scope)
        self.blocks, self.radius = [self], radius
        self.limit: Any = radius * radius
        self.max_slack = self.limit
        self.roundoff = 2 * self.rounding * self.limit
        self.constants = [t for t in tensors if not scope.moves(t)]
        self.centers: dict[Tensor, Tensor] = {}
        self._centers: list[Tensor] = []
        """The centres, joined as the points are."""

    @abstractmethod
    def sums(self, tensors: Sequence[Tensor]) -> Tensor:
        """The sum over the elements of each norm, flat and in float64."""

    @abstractmethod
    def squares(self, tensors: Sequence[Tensor]) -> Tensor:
        """The same for their squares."""

    def norms(self, tensors: Sequence[Tensor]) -> Tensor:
        """The roots of those, in the working dtype or a wider one."""
        return self.squares(tensors).sqrt_()

    @abstractmethod
    def spread(self, outputs: Tensor, points: Sequence[Tensor]) -> list[Tensor]:
        """One number for each norm, ready to broadcast over each of ``points``."""

    def offsets(self, points: list[Tensor]) -> list[Tensor]:
        """``points`` less their centres."""
        return list(map(torch.sub, points, self._centers)) or points

    def around_center(self, offsets: list[Tensor]) -> list[Tensor]:
        """The inverse of ``offsets``, in place."""
        return list(map(Tensor.add_, offsets, self._centers)) or offsets

    def _stored_offsets(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return [local(t) - self.centers[t] if self.centers else local(t) for t in tensors]

    def _room(self) -> Any:
        """What the frozen tensors leave of the limit."""
        if not self.constants:
            return self.limit
        return self.limit - self.squares(self._stored_offsets(self.constants))

    def _roundoffs(self, count: float) -> Any:
        """``count`` times the rounding error of each norm."""
        return count * self.roundoff / self.max_slack * self.limit if count else 0.0

    def aim(self, depth: Depth) -> Any:
        """The squared norm at ``depth``."""
        room = self._room()
        slack = depth.at(self._roundoffs(1.0))
        return larger(room - smaller(slack, 0.75 * room), 0.0)

    # The set as a block.

    @property
    def sensitivity(self) -> float:  # type: ignore[override]
        return 2 * self.radius * math.sqrt(sum(map(Tensor.numel, self.params)) / max(self.size, 1))

    def value(self) -> Tensor:
        return self.squares(self._stored_offsets(self.params + self.constants)) - self.limit

    def user_view(self) -> UserView | None:
        return UserView((self.value() + self.limit).clamp_min(0).sqrt(), upper=self.radius)

    def linearize(self) -> Linear:
        return _NormsLinear(self, self._stored_offsets(self.params))

    def roundoff_at(self, linear: Linear) -> Tensor:
        return torch.full_like(linear.value, min(self.roundoff, self.limit / 4))

    def project(self, margin: float) -> bool:
        if not self.params:
            return False
        offsets = [offset.to(WIDE) for offset in self._stored_offsets(self.params)]
        squares, outside = self.squares(offsets), self.value() >= 0
        target = larger(self._room() * (1 - margin) - self.roundoff, 0.0)
        scale = (target / squares).sqrt().nan_to_num(0.0).clamp_max(1)
        flags = self.spread(outside, [outside] * len(offsets))
        for param, x, factor, flag in zip(self.params, offsets, self.spread(scale, offsets), flags):
            moved = x * factor + self.centers.get(param, 0.0)
            local(param).copy_(torch.where(flag, moved, local(param)))
        return True

    def region(self, bounds: list[Block], elementwise: bool) -> Region | None:
        if not bounds:
            return self
        return BoundedNorms(self, bounds) if elementwise else None

    # The set as a region.

    def joined(self, regions: Sequence[Any], join: Join) -> Self:
        joint = copy.copy(self)
        joint.count = sum(region.count for region in regions)
        if len({region.limit for region in regions}) > 1:
            limits = [region.limit for region in regions for _ in range(region.count)]
            joint.limit = torch.tensor(limits, dtype=WIDE, device=self.device)
            joint.max_slack = min(region.limit for region in regions)
        joint.roundoff = joint.max_slack * max(region.roundoff / region.limit for region in regions)
        if centers := {p: c for region in regions for p, c in region.centers.items()}:
            joint._centers = join(centers.__getitem__)
        return joint

    def excess(self, points: list[Tensor], roundings: float = 0.0) -> Tensor:
        excess = self.squares(self.offsets(points)).sub_(self._room() - self._roundoffs(roundings))
        return excess.view(()) if self.count == 1 else largest(excess)

    def nearest(self, target: list[Tensor], w: list[Any], depth: Depth) -> list[Tensor]:
        offsets = self.offsets(target)
        cut = 1 - (self.aim(depth) / self.squares(offsets)).nan_to_num(1.0).clamp_max(1).sqrt()
        return [
            y.addcmul(x, c, value=-1) for y, x, c in zip(target, offsets, self.spread(cut, target))
        ]

    def add_force(self, inputs: ForceInput) -> Any:
        factors: list[Any] = (
            [inputs.z] * len(inputs.out) if self.on_host else self.spread(inputs.z, inputs.out)
        )
        for g, x, z, out in zip(inputs.gradients, self.offsets(inputs.points), factors, inputs.out):
            if self.on_host:
                torch.add(g, x, alpha=storable(2 * z), out=out)
            else:
                torch.addcmul(g, x, z, value=2, out=out)
        return inputs.z

    def project_step(self, update: ProjectionInput) -> ProjectionResult:
        """Solve the barrier condition z·slack = μ, which is one scalar equation for each norm.

        Taking the force 2zx out of the step multiplies the point by 1 + 2wz. The new force then
        divides it by t = 1 + 2wz⁺.
        """
        if update.is_retry:
            return ProjectionResult(self.nearest(update.points, update.w, update.depth))
        aim, twice, points = self.aim(update.depth), 2 * update.w[0], update.points
        if update.explicit:  # A start outside N(θ) is kept, and comes no closer to the boundary.
            aim = larger(self.squares(self.offsets(update.starts)) - self.roundoff, aim)
        norms = (
            update.measured**0.5
            if update.measured is not None
            else self.norms(self.offsets(points))
        )
        undo_force = 1.0 if update.applied is None else twice * update.applied + 1
        ratio = norms * undo_force / aim**0.5
        if update.explicit or self.count == self.barriers == 1:
            t = _divisor(ratio, twice * (2 * update.mu / aim), update.explicit)
        else:  # Shared among many norms, the automatic μ is below their rounding.
            t = ratio.clamp_min_(1)
        scale, z = undo_force / t, (t - 1) / twice
        if self.on_host:
            # Scaling rounds each element by far less than the margin, so the product is the check.
            excess = (norms * scale) ** 2 + self.roundoff - self.limit
            return ProjectionResult([y.mul_(scale) for y in points], z=z, excess=excess)
        if self._centers:
            points = list(map(Tensor.lerp_, points, self._centers, self.spread(1 - scale, points)))
        else:
            points = list(map(Tensor.mul_, points, self.spread(scale, points)))
        return ProjectionResult(points, z=z)


def _divisor(ratio: Any, barrier: Any, exact: bool) -> Any:
    """The t >= 1 with (t − 1)(t − ratio) = barrier·t²/2(t + ratio).

    The right side varies slowly, so each round holds it fixed and solves the quadratic. Only a μ
    that the user gave is worth that. The automatic one is good to a factor anyway, and the right
    side is then taken as barrier/4, its value for a short step on the boundary.
    """
    over = ratio - 1
    if not exact:
        return 1 + (over + (over * over + barrier) ** 0.5) / 2
    over, t = over.to(WIDE), ratio.to(WIDE).clamp_min(1)
    for _ in range(_ROUNDS):
        t = 1 + over.lerp((over * over + 2 * barrier * t * t / (t + ratio)).sqrt(), 0.5)
    return t


class Ball(Norms):
    """One norm over several tensors."""

    size, count, barriers, stored_as = 1, 1, 1, "Ball"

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
            self._centers = [self.centers[param] for param in self.params]
            # Far from the origin, the spacing of the stored numbers blurs the boundary.
            points = list(self.centers.values())
            farthest = self.shards.max(torch.stack([largest(c.abs()) for c in points]).amax())
            spacing = max(torch.finfo(t.dtype).eps for t in tensors)
            storage_error = self.rounding * radius * farthest + spacing**2 / 4 * self.squares(
                points
            )
            if not storage_error.isfinite().all():
                raise ConstraintError(f"{label} has a center that is not finite. Correct it.")
            self.roundoff = min(self.roundoff + storage_error.item(), self.limit / 4)
        if not (self.constants or self.shards.group):  # Joined balls take the widest margin.
            margin = math.frexp(self.roundoff / self.limit)[1] // 2
            self.key = bool(centers), margin, *(tensor.shape for tensor in tensors)

    def joint_shape(self, regions: int) -> tuple[int, ...]:
        return (regions, -1) if regions > 1 else (-1,)

    def joined(self, regions: Sequence[Any], join: Join) -> Self:
        joint = super().joined(regions, join)
        is_fine = all(param.itemsize >= 4 for param in self.params) and 1e-15 < self.radius < 1e15
        joint.on_host = is_fine and len(regions) == 1 and not (self.centers or self.constants)
        return joint

    def excess(self, points: list[Tensor], roundings: float = 0.0) -> Tensor:
        if self.on_host:
            return self.measure(points) - (self.limit - roundings * self.roundoff)
        return super().excess(points, roundings)

    def z_limit(self, inputs: ForceInput) -> Tensor:
        """The z whose force would cancel the gradients' outward part, with a little to spare.

        A long step leaves the ball even along its tangent, which would inflate z. The force would
        then act as a far too strong weight decay, from which hidden units never recover.
        """
        pairs = inputs.gradients, self.offsets(inputs.points)
        products = (
            self.sums(list(map(torch.mul, *pairs)))
            if self.count > 1
            else self.shards.sum(dot(*pairs)).view(1)
        )
        return products.clamp_max_(0) * (-MAX_FORCE / 2 / larger(self._room(), self.roundoff))

    def project_step(self, update: ProjectionInput) -> ProjectionResult:
        """Also limit z: a force with 2wz > 1 can overshoot the centre, which raises z again."""
        result = super().project_step(update)
        if update.applied is None or result.z is None:
            return result
        most = larger(0.5 / update.w[0], MAX_FORCE * update.gradient_norm / self.limit**0.5)
        return result._replace(z=smaller(result.z, most))

    def measure(self, points: list[Tensor]) -> Tensor:
        first, *others = map(sum_of_squares, points)
        return self.shards.sum(torch.stack([first, *others]).sum(dtype=WIDE) if others else first)

    def _total(self, sums: list[Tensor]) -> Tensor:
        whole = sums[0].to(WIDE) if len(sums) == 1 else torch.stack(sums).sum(0, dtype=WIDE)
        return self.shards.sum(whole if self.count > 1 else whole.view(1))

    def sums(self, tensors: Sequence[Tensor], term: Term = torch.positive) -> Tensor:
        return self._total([sum_of(term, t, (1,) if self.count > 1 else ()) for t in tensors])

    def squares(self, tensors: Sequence[Tensor]) -> Tensor:
        if self.count > 1:
            return self.sums(tensors, torch.square)
        return self._total([sum_of_squares(t.to(working_dtype(t.dtype))) for t in tensors])

    def spread(self, outputs: Tensor, points: Sequence[Tensor]) -> list[Tensor]:
        if self.count == 1:
            return [outputs.view(())] * len(points)
        return [outputs.view(-1, 1).to(point.dtype) for point in points]

    def weights(self, scalings: list[Scaling], sizes: list[int]) -> list[Any]:
        return [pooled(scalings, sizes, self.sums)]

    def resumption_notice(self) -> str | None:
        if not (self.centers and self.params) or self._read(self.value() + self.limit) != [0]:
            return None
        return (
            f"The run resumes exactly at the center of {self.label}, so the center has probably "
            "moved to the loaded weights, or no weights were loaded. To keep the first center, "
            "copy it before loading the weights, and pass the copy as center=."
        )

    def multipliers(self, z: Tensor) -> Tensor:
        return z.view(())


class SliceNorms(Norms):
    """One norm for each slice of a tensor."""

    stored_as, any_size = "SliceNorms", True

    def __init__(self, label: str, tensor: Tensor, scope: Scope, radius: float, dim: int) -> None:
        super().__init__(label, [tensor], scope, radius)
        slices = Slices(tensor, [d for d in range(tensor.dim()) if d != dim], self.shards)
        self.slices, self.size, self.count = JointSlices([slices]), slices.count, slices.count
        self.outline.append([self.size])
        if not self.shards.group:
            self.key, self.by_rows = (dim,), dim == 0
        if slices.are_rows and slices.length <= LONGEST_ROW and tensor.itemsize >= 4:
            self.roundoff *= max(slices.length / 256, 1)

    def joined(self, regions: Sequence[Any], join: Join) -> Self:
        joint = super().joined(regions, join)
        joint.slices = JointSlices.of(regions, join)
        return joint

    def excess(self, points: list[Tensor], roundings: float = 0.0) -> Tensor:
        if isinstance(self.limit, Tensor):
            return super().excess(points, roundings)
        return largest(self.norms(points).square_()).sub_(self.limit - roundings * self.roundoff)

    def sums(self, tensors: Sequence[Tensor]) -> Tensor:
        return self.slices.sums(tensors)

    def squares(self, tensors: Sequence[Tensor]) -> Tensor:
        return self.norms([x.to(working_dtype(x.dtype)) for x in tensors]).to(WIDE).square_()

    def norms(self, tensors: Sequence[Tensor]) -> Tensor:
        return self.slices.norms(tensors)

    def spread(self, outputs: Tensor, points: Sequence[Tensor]) -> list[Tensor]:
        return self.slices.spread(outputs, points[0].dtype)

    def weights(self, scalings: list[Scaling], sizes: list[int]) -> list[Any]:
        return [self.slices.weights(scalings, self.device)]

    def add_force(self, inputs: ForceInput) -> Tensor:
        most = self.norms(inputs.gradients).mul_(MAX_FORCE / 2 / self.limit**0.5)
        return super().add_force(inputs._replace(z=inputs.z.minimum(most)))


class _NormsLinear(Linear):
    curved = True

    def __init__(self, block: Norms, offsets: list[Tensor]) -> None:
        super().__init__(block.params, block.value(), block.shards)
        self._block, self._gradient = block, [2 * offset.to(WIDE) for offset in offsets]

    def _inner(self, left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
        return self._block.sums(list(map(torch.mul, left, right)))

    def jvp(self, direction: Sequence[Tensor]) -> Tensor:
        return self._inner(self._gradient, direction)

    def vjp(self, z: Tensor) -> list[Tensor]:
        return list(map(torch.mul, self._gradient, self._block.spread(z, self._gradient)))

    def gram_diagonal(self, weights: Sequence[Tensor]) -> Tensor:
        return self.jvp([g * w for g, w in zip(self._gradient, weights)])

    def gram_diagonal_at(self, weights: Sequence[Tensor], step: Sequence[Tensor]) -> Tensor:
        moved = [g.add(d, alpha=2) for g, d in zip(self._gradient, step)]
        return self._inner(moved, [g * w for g, w in zip(moved, weights)])

    def gather(self, direction: Sequence[Tensor]) -> Tensor:
        return 2 * self._block.sums(direction)

    def spread(self, z: Tensor) -> list[Tensor]:
        return self._block.spread(2 * z, self._gradient)
