"""The probability simplex."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .._distributed._shards import Slices, local
from .._sets._arguments import dimension, one_tensor
from .._sets._intervals import Intersection
from .._sets._protocol import Block, Constraint, Depth, Linear, Scope, UserView
from .._sets._region import ForceInput, Join, ProjectionInput, ProjectionResult, Region
from .._sets._scaling import Scaling
from .._vector import WIDE, largest, least_positive
from ._box import Bounds

_MAX_ROUNDS = 30
_SUM_ERROR = 1e-4


class Simplex(Constraint):
    """Every element of ``tensor`` is positive, and they sum to 1 along ``dim``.

    Its multipliers are those of the elements' lower bounds.

    Args:
        tensor: A parameter.
        dim: The dimension along which the elements sum to 1.

    >>> mixture = torch.nn.Parameter(torch.full((4, 3), 1 / 3))
    >>> constraints = [Simplex(mixture)]
    """

    is_domain = True

    def __init__(self, tensor: Tensor, dim: int = -1) -> None:
        self._tensor = one_tensor(tensor, "Simplex")
        self._dim = dimension(dim, tensor, "Simplex")

    def bind(self, label: str, scope: Scope) -> list[Block]:
        scope.require_any([self._tensor], label)
        zero, infinity = torch.tensor([0.0, math.inf], dtype=WIDE, device="cpu")
        positive = Bounds(label, self._tensor, scope, zero, infinity)
        return [positive, UnitSums(label, positive, scope, self._dim)]

    def multipliers(self, blocks: Sequence[Block], parts: Sequence[Tensor]) -> Tensor:
        return parts[0][0]


class UnitSums(Block):
    """The sum of each slice of a ``positive`` tensor, less 1."""

    equality = separable = True
    stored_as = "UnitSums"

    def __init__(self, label: str, positive: Bounds, scope: Scope, dim: int) -> None:
        super().__init__(label, [positive.tensor], scope)
        self.positive, self.tensor = positive, positive.tensor
        self.slices = Slices(self.tensor, [dim], self.shards)
        self.size = self.slices.count
        self.tolerance = 2 * self.rounding
        self.covers, self.sensitivity = positive, 1 / max(self.slices.length, 1)

    def region(self, bounds: list[Block], elementwise: bool) -> Region | None:
        return _Simplices(self, elementwise) if len(bounds) == 1 else None

    def value(self) -> Tensor:
        # Rounded sums along two dimensions would contradict each other about the total.
        return self.slices.sum(local(self.tensor).to(WIDE)) - 1

    def user_view(self) -> UserView | None:
        return None  # The report shows the elements.

    def linearize(self) -> Linear:
        return _SumsLinear(self)

    def roundoff_at(self, linear: Linear) -> Tensor:
        return torch.full_like(linear.value, self.tolerance)

    def least(self, theta: float) -> float:
        """The lower bound ``theta``, kept storable and well below the slice's mean."""
        return max(min(theta, 0.5 / self.slices.length), least_positive(self.tensor.dtype))

    def nearest(self, target: list[Tensor], w: list[Any], depth: Depth) -> list[Tensor]:
        (y,), least = target, self.least(depth.theta)
        return [_nearest_on_simplex(self.slices, y, torch.ones_like(y), y > least, least, None)[0]]

    def multipliers_for(self, forces: list[Tensor]) -> Tensor:
        """The bounds' multipliers. An element off its bound has the force of the sum alone."""
        return (self.slices.max(forces[0]) - forces[0]).to(WIDE).flatten()

    def project(self, margin: float) -> bool:
        if not self.params:
            return False
        x = local(self.tensor)
        wide = x.to(WIDE)
        wrong = self.slices.sum((x < self.positive.lowest).to(WIDE)) > 0
        wrong = self.slices.expand(wrong | (self.value().abs() > self.tolerance))
        (point,) = self.nearest([wide], [], Depth(margin / self.slices.length, 0.0))
        x.copy_(torch.where(wrong, point, wide))
        return True


class _SumsLinear(Linear):
    sums = True

    def __init__(self, block: UnitSums) -> None:
        super().__init__(block.params, block.value(), block.shards)
        self._slices, self._shape = block.slices, local(block.tensor).shape

    def jvp(self, direction: Sequence[Tensor]) -> Tensor:
        return self._slices.sum(direction[0])

    def vjp(self, z: Tensor) -> list[Tensor]:
        return [self._slices.expand(z).expand(self._shape)]

    def gram_diagonal(self, weights: Sequence[Tensor]) -> Tensor:
        return self._slices.sum(weights[0])

    def owners(self) -> Tensor:
        outputs = torch.arange(len(self.value), device=self.value.device)
        return self._slices.expand(outputs).expand(self._shape)


class _Simplices(Region):
    """Subtracts from each slice the threshold z at which its positive part sums to 1.

    The force of a sum is z on all its elements. An ``elementwise`` optimizer needs no other.
    """

    ema_weight = 1.0

    def __init__(self, sums: UnitSums, elementwise: bool) -> None:
        self.blocks, self.params, self.shards = [sums.positive, sums], sums.params, sums.shards
        self._sums, self._slices, self._positive = sums, sums.slices, Intersection([sums.positive])
        self.keeps_force, self.count = not elementwise, sums.size * elementwise
        self.key = None if sums.shards.group else (sums.tensor.shape, sums.slices.dims)

    def joined(self, regions: Sequence[Any], join: Join) -> Self:
        joint = copy.copy(self)
        joint._slices = self._slices.stacked(len(regions))
        return joint

    def excess(self, points: list[Tensor], roundings: float = 0.0) -> Tensor:
        drift = largest((self._slices.sum(points[0].to(WIDE)) - 1).abs()) - 2 * self._sums.tolerance
        return torch.where(drift < 0, self._positive.excess(points), drift)

    def weights(self, scalings: list[Scaling], sizes: list[int]) -> list[Any]:
        return [scalings[0].diagonal()]

    def add_force(self, inputs: ForceInput) -> Tensor:
        if not self.keeps_force:
            inputs = inputs._replace(forces=[self._slices.expand(inputs.z).to(inputs.out[0].dtype)])
        return super().add_force(inputs)

    def project_step(self, update: ProjectionInput) -> ProjectionResult:
        (y,), least, slices = update.points, self._sums.least(update.depth.theta), self._slices
        w = torch.zeros_like(y).add_(update.w[0])
        if self.keeps_force:
            (y,) = update.targets
        elif update.applied is not None:
            y = y.addcmul(w, slices.expand(update.applied).to(y.dtype))
        rounds = None if update.is_retry else 2 + math.ceil(update.effort)
        point, threshold, miss = _nearest_on_simplex(
            slices, y, w, update.starts[0] > 2 * least, least, rounds
        )
        error = None if update.is_retry else largest(miss) - _SUM_ERROR
        if self.keeps_force:
            return update.result([point], error=error)
        bound_forces = (y - least).div_(w).sub_(threshold).clamp_max_(0)
        return ProjectionResult(
            [point],
            z=slices.unexpand(threshold.to(WIDE)),
            bound_forces=lambda: [bound_forces],
            error=error,
        )

    def report(self, z: Tensor, forces: list[Tensor]) -> dict[Block, Tensor]:
        (force,) = forces
        return self._positive.multipliers(
            force - self._slices.max(force) if self.keeps_force else force
        )


def _nearest_on_simplex(
    slices: Slices, target: Tensor, w: Tensor, guess: Tensor, least: float, rounds: int | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The x >= ``least`` with unit sums that is nearest to ``target``, in the norm of 1/w.

    It is max(target − w·z, least). Any set of elements assumed to be off their bound gives a lower
    bound on z, and ``guess`` is such a set. Newton's method rises from there to the root, for so
    many ``rounds`` or else until it stops. Returns x, z and the error in the sums before x was
    rescaled.
    """
    total, excess = 1 - least * slices.length, target - least

    def threshold(free: Tensor) -> Tensor:
        z = (slices.sum(excess * free) - total) / slices.sum(w * free)
        return slices.expand(z.nan_to_num(-math.inf, neginf=-math.inf)).to(target.dtype)

    # Measured from the threshold of the leading element, huge targets do not swamp the unit sum.
    shift = slices.max(excess / w)
    excess = (excess / w - shift) * w
    z = torch.maximum(threshold(guess), slices.max((excess - total) / w))
    for _ in range(rounds or _MAX_ROUNDS):
        z, last = torch.maximum(z, threshold(excess > w * z)), z
        if not rounds and not slices.unexpand(z - last).any():
            break
    share = (excess - w * z).clamp_min(0)
    sums = slices.sum(share)
    point = share * slices.expand(total / sums).to(share.dtype) + least
    return point, z + shift, (sums - total).abs()
