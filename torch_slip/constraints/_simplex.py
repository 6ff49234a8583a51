"""The probability simplex."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from .._distributed._shards import Slices, local
from .._sets._arguments import dimension, one_tensor
from .._sets._protocol import Block, Constraint, Depth, Linear, Scope
from .._solver import (
    BaseStep,
    Intersection,
    Memory,
    Outcome,
    Slot,
    Solver,
    Start,
    Step,
    Tile,
    Trial,
    margins_of,
    recall,
    whole_tile,
)
from .._vector import WIDE, largest, least_positive
from ._box import Bounds

_PATIENT_ROUNDS = 30
_MOST_ROUNDS = 10
_SUM_ERROR = 1e-4


class Simplex(Constraint):
    """Every element of ``tensor`` is positive, and they sum to 1 along ``dim``.

    Its multipliers are those of the elements' lower bounds.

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
        self.covers, self.breadth = positive, 1 / max(self.slices.length, 1)

    def solver(self, blocks: list[Block], slots: list[Slot], barrier: bool) -> Solver | None:
        return Levelling(self, slots[0]) if len(blocks) == 2 and not barrier else None

    def value(self) -> Tensor:
        # Rounded sums along two dimensions would contradict each other about the total.
        return self.slices.sum(local(self.tensor).to(WIDE)) - 1

    def linearize(self) -> Linear:
        return _SumsLinear(self)

    def floor(self, linear: Linear) -> Tensor:
        return torch.full_like(linear.value, self.tolerance)

    def least(self, theta: float) -> float:
        """The lower bound ``theta``, kept storable and well below the slice's mean."""
        return max(min(theta, 0.5 / self.slices.length), least_positive(self.tensor.dtype))

    def levelled(
        self, target: Tensor, weight: Tensor, guess: Tensor, least: float, rounds: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The x >= ``least`` with unit sums that is nearest to ``target``, in the norm 1/weight.

        It is max(target − weight·y, least). Any set of elements assumed to be off their bound gives
        a lower bound on y, and Newton's method rises from there to the root in a few ``rounds``;
        ``guess`` is such a set. Returns x, y and the error in the sums before x was rescaled.
        """
        slices, total = self.slices, 1 - least * self.slices.length
        excess = target - least

        def level(free: Tensor) -> Tensor:
            y = (slices.sum(excess * free) - total) / slices.sum(weight * free)
            return slices.expand(y.nan_to_num(-math.inf, neginf=-math.inf)).to(target.dtype)

        # Measured from the level of the leading element, huge targets do not swamp the unit sum.
        shift = slices.max(excess / weight)
        excess = (excess / weight - shift) * weight
        y = torch.maximum(level(guess), slices.max((excess - total) / weight))
        for _ in range(rounds):
            y = torch.maximum(y, level(excess > weight * y))
        share = (excess - weight * y).clamp_min(0)
        sums = slices.sum(share)
        point = share * slices.expand(total / sums).to(share.dtype) + least
        return point, y + shift, (sums - total).abs()

    def nearest(self, target: list[Tensor], w: list[Tensor], depth: Depth) -> list[Tensor]:
        """With equal weights, the level is the highest that some k largest elements ask for."""
        (dim,), least = self.slices.dims, self.least(depth.theta)
        y, total = target[0].movedim(dim, -1), 1 - least * self.slices.length
        y = y - y.amax(-1, keepdim=True)
        counts = torch.arange(1, y.shape[-1] + 1, device=y.device)
        levels = (y.sort(descending=True).values.cumsum(-1) - total) / counts
        share = (y - levels.amax(-1, keepdim=True)).clamp_min_(0)
        return [(share * (total / share.sum(-1, keepdim=True)) + least).movedim(-1, dim)]

    def rows_of(self, forces: list[Tensor]) -> Tensor:
        """Those of the bounds. An element that is off its bound feels the sum's force alone."""
        return (self.slices.max(forces[0]) - forces[0]).to(WIDE).flatten()

    def project(self, margin: float) -> bool:
        if not self.params:
            return False
        x = local(self.tensor)
        wide = x.to(WIDE)
        wrong = self.slices.sum((x < self.positive.lowest).to(WIDE)) > 0
        wrong = self.slices.expand(wrong | (self.value().abs() > self.tolerance))
        least = self.least(margin / self.slices.length)
        point, _, _ = self.levelled(wide, torch.ones_like(wide), wide > 0, least, _PATIENT_ROUNDS)
        x.copy_(torch.where(wrong, point, wide))
        return True


class _SumsLinear(Linear):
    sums = True

    def __init__(self, block: UnitSums) -> None:
        super().__init__(block.params, block.value(), block.shards)
        self._slices, self._shape = block.slices, local(block.tensor).shape

    def jvp(self, direction: Sequence[Tensor]) -> Tensor:
        return self._slices.sum(direction[0])

    def vjp(self, rows: Tensor) -> list[Tensor]:
        return [self._slices.expand(rows).expand(self._shape)]

    def gram_diagonal(self, weights: Sequence[Tensor]) -> Tensor:
        return self._slices.sum(weights[0])

    def owners(self) -> Tensor:
        rows = torch.arange(len(self.value), device=self.value.device)
        return self._slices.expand(rows).expand(self._shape)


class Levelling(Solver):
    """Lowers each slice to the level at which it sums to 1: the nearest point of N(θ)."""

    def __init__(self, sums: UnitSums, slot: Slot) -> None:
        super().__init__([sums.positive, sums], [whole_tile(slot)])
        self._sums, self._positive = sums, Intersection([sums.positive])

    def _measure(self) -> list[Tensor]:
        drift = largest(self._sums.value().abs()) - 2 * self._sums.tolerance
        return [self._positive.measure(self.tiles[0].read()), drift.view(1)]

    def begin(self, step: Step) -> Start:
        sums = self._sums
        y = recall(step.memory.get(sums, {}), "z", sums.size, sums.device)
        force = sums.slices.expand(y.to(self.tiles[0].dtype))

        def pushed(tile: Tile, gradient: Tensor) -> Tensor:
            return gradient + force

        solve = partial(self._solve, step, margins_of([self._positive], step), y, force)
        return Start(self._measure(), pushed if self.feeds else None, solve)

    def _solve(
        self,
        step: Step,
        margins: tuple[list[float], Memory],
        y: Tensor,
        force: Tensor,
        base: BaseStep,
    ) -> Trial:
        sums, (tile,), ((theta,), memory) = self._sums, self.tiles, margins
        weight, least = base.scaling(tile).weigh(torch.ones_like(tile.start)), sums.least(theta)
        target = tile.start + base.move(tile)
        if self.feeds:
            target.addcmul_(weight, force)
        usual = step.memory.get(sums, {}).get("rounds", 2)
        for rounds in usual, _PATIENT_ROUNDS:
            point, level, error = sums.levelled(
                target, weight, tile.start > 2 * least, least, rounds
            )
            tile.store(point)
            *numbers, worst = yield [*self._measure(), largest(error).view(1)].copy
            if all(n < 0 for n in numbers) and (rounds > usual or worst <= _SUM_ERROR):
                break
        else:
            return (yield from self.give_up(sums))
        y = y if step.low_rate else sums.slices.unexpand(level.to(WIDE))
        memory = memory | {sums: {"z": y, "rounds": min(usual + (rounds > usual), _MOST_ROUNDS)}}
        held = target.sub_(least).div_(weight).sub_(level).clamp_max_(0)
        report = partial(self._positive.multipliers, held)
        return Outcome(max(numbers[2:4]), theta, 1.0, memory, [report])
