"""The step under a ball, or a norm on each slice, together with bounds: an adversarial budget.

With D = 1/W and offsets from the centre, the nearest point for a multiplier z is
clamp(Dy/(D + 2z)), element by element. Its norm falls as z rises, so each row has one scalar
equation, which Newton's method solves inside a bracket. As under bounds alone, μ goes to 0.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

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
from .._solver._margin import SHARE

_ROUNDS, _MOST_UNREAD_ROUNDS = 60, 8
_ERROR = 0.01
"""How far inside a row may end, as a share of how far the last z would have missed."""


class _Known(NamedTuple):
    """What a step knows before the base optimizer has run."""

    step: Step
    z: Tensor
    frozen: Tensor | float
    theta0: float
    thetas: list[float]
    memory: Memory


class _Curve:
    """The point on one tile as a function of z. It works in buffers, and makes no temporary."""

    def __init__(self, block: Any, tile: Tile) -> None:
        self._block, self.tile = block, tile
        self._center = block.centers.get(tile.slot.param)
        self._pull, self._free, self._offset = (tile.blank() for _ in range(3))

    @cached_property
    def _root(self) -> Tensor:
        return self.tile.blank()

    def _less_center(self, x: Tensor, out: Tensor) -> Tensor:
        return x if self._center is None else torch.sub(x, self._center, out=out)

    def squares(self) -> Tensor:
        """The stored point's share of each squared norm."""
        offset = self._less_center(self.tile.read(), self._offset)
        return self._sums(torch.square(offset, out=self._offset))

    def pushed(self, gradient: Tensor, z: Tensor) -> Tensor:
        """g + Jᵀz, until the next call of any method."""
        offset, z = self._less_center(self.tile.start, self._free), self._on_tile(z)
        return torch.addcmul(gradient, offset, z, value=2, out=self._free)

    def aim(self, base: BaseStep, fed: Tensor | None, limits: Any) -> None:
        """Work out Dy from the base optimizer's move, with the force of ``fed`` taken out of it."""
        second, factor, self.inverse = base.scaling(self.tile)
        if second is not None:
            self.inverse = torch.sqrt(second, out=self._root).mul_(factor).add_(self.inverse)
        self._limits, start = limits, self._less_center(self.tile.start, self._offset)
        torch.add(start, base.move(self.tile), out=self._pull).mul_(self.inverse)
        if fed is not None:
            self._pull.addcmul_(start, self._on_tile(fed), value=2)

    def _on_tile(self, z: Tensor) -> Tensor:
        return self._block.on_tile(z, self.tile)

    def _stiffness(self, z: Tensor, out: Tensor) -> Tensor:
        """D + 2z."""
        twice = self._on_tile(2 * z)
        if isinstance(self.inverse, Tensor) and self.inverse.dim():
            return torch.add(self.inverse, twice, out=out)
        return twice + self.inverse

    def _sums(self, terms: Tensor) -> Tensor:
        dims = self._block.dims
        return terms.sum() if dims is None else terms.sum(dims) if dims else terms.clone()

    def store(self, z: Tensor) -> Tensor:
        """Store the point for ``z``, and return its share of each squared norm."""
        free = torch.div(self._pull, self._stiffness(z, self._free), out=self._free)
        if self._center is not None:
            free += self._center
        self.tile.store(torch.clamp(free, *self._limits, out=self._offset))
        free.eq_(self._offset)
        return self.squares()

    def slope(self, z: Tensor) -> Tensor:
        """A quarter of how fast those shares fall with ``z``, once after ``store``."""
        squares = self._free.mul_(self._offset)
        return self._sums(squares.div_(self._stiffness(z, self._offset)))

    def keep_held(self, z: Tensor, out: Tensor) -> None:
        """Write the force that the bounds hold back at the stored point to ``out``."""
        offset = self._less_center(self.tile.read(), self._offset)
        torch.addcmul(self._pull, offset, self._stiffness(z, self._free), value=-1, out=out)


class BoundedShrink(Solver):
    """Shrinks each row of ``norms`` towards its centre, within the ``bounds`` on its tensors."""

    def __init__(self, norms: Any, bounds: Sequence[Any], slots: list[Slot]) -> None:
        super().__init__([norms, *bounds], [whole_tile(slot) for slot in slots])
        self._norms, self.rows = norms, norms.size
        on = {tile: [b for b in bounds if b.tensor is tile.slot.param] for tile in self.tiles}
        self._boxes = {tile: Intersection(own) for tile, own in on.items() if own}
        self._curves = {tile: _Curve(norms, tile) for tile in self.tiles}
        self._held = {tile: tile.blank() for tile in self._boxes}

    def _in_boxes(self) -> list[Tensor]:
        return [box.measure(tile.read()) for tile, box in self._boxes.items()]

    def begin(self, step: Step) -> Start:
        block, known = self._norms, step.memory.get(self._norms, {})
        frozen = block.squares(block.offsets(block.constants))[0] if block.constants else 0.0
        norms = block.total([curve.squares() for curve in self._curves.values()])
        peak, theta0 = (norms + frozen).amax().view(1) - block.limit, known.get("theta0")
        if isinstance(theta0, list | Tensor):  # The general solver keeps one for each row.
            theta0 = float(min(theta0))
        if theta0 is None:
            (theta0,) = step.margin.first_of_sets(-peak, step.ranks)
        z = recall(known, "z", block.size, block.device).view(() if block.dims is None else -1)

        def force(tile: Tile, gradient: Tensor) -> Tensor:
            return self._curves[tile].pushed(gradient, z)

        margins = margins_of(list(self._boxes.values()), step)
        solve = partial(self._solve, _Known(step, z, frozen, theta0, *margins))
        return Start([peak, *self._in_boxes()], force if self.feeds else None, solve)

    def _solve(self, known: _Known, base: BaseStep) -> Trial:
        block, step = self._norms, known.step
        limits = {
            t: box.limits(theta) for (t, box), theta in zip(self._boxes.items(), known.thetas)
        }
        curves, anywhere = self._curves, (-math.inf, math.inf)
        for tile, curve in curves.items():
            curve.aim(base, known.z if self.feeds else None, limits.get(tile, anywhere))
        theta = step.margin.theta(min(known.theta0, SHARE * block.limit), block.least_slack)
        rounds = _newton(block, [*curves.values()], known.z, block.limit - theta - known.frozen)

        # An ordinary step runs the rounds that the last ones needed, and only then reads.
        budget = step.memory.get(block, {}).get("rounds", 3.0)
        for count, (z, norms, needed) in enumerate(islice(rounds, _ROUNDS), 1):  # noqa: B007
            if count >= budget:
                peak = (norms + known.frozen).amax() - block.limit
                measured = [torch.stack([needed, peak]), *self._in_boxes()]
                enough, now, *boxed = yield measured.copy
                if enough <= count:
                    break
        if not all(number < 0 for number in [now + theta / 2, *boxed]):
            return (yield from self.give_up(block))
        memory = {"z": known.z if step.low_rate else z, "theta0": known.theta0}
        memory["rounds"] = min(max(enough, budget - 0.25), _MOST_UNREAD_ROUNDS)
        return Outcome(
            max(now, *boxed[2::4], *boxed[3::4]),
            min(theta, *known.thetas),
            memory=known.memory | {block: memory},
            multipliers=[partial(box.multipliers, self._held[t]) for t, box in self._boxes.items()],
            writes=[partial(curves[t].keep_held, z, held) for t, held in self._held.items()],
        )


def _newton(block: Any, curves: list[_Curve], z: Tensor, most: Any) -> Iterator[Sequence[Tensor]]:
    """Store points whose squared norms come to just below ``most``, or stay below it with z = 0.

    After each it yields z, those norms, and how many points it takes, as far as is known.
    """
    low, high = torch.full_like(z, -1.0), torch.full_like(z, math.inf)
    usual, needed, width = curves[0].inverse, z.new_ones(()), None
    usual = block.shards.max(usual.mean().nan_to_num()) if isinstance(usual, Tensor) else usual
    while True:
        norms = block.total([curve.store(z) for curve in curves])
        if width is None:
            width = (_ERROR * (norms - most).abs()).clamp_max(SHARE * most) + block.least_slack
        over = norms > most
        low, high = torch.where(over, z, low), torch.where(over, high, z)
        closed = high <= low.clamp_min(0) * (1 + block.rounding)
        busy = over | ((norms < most - width) & ~closed)
        needed = needed + busy.any()
        yield z, norms, needed

        slope = block.total([curve.slope(z) for curve in curves])
        shortfall = (norms / (most - width / 2)).sqrt() - 1  # 1/‖x‖ is nearly linear in z.
        newton = z.addcdiv(shortfall * norms, slope, value=0.5).clamp_min(0)
        # Where every element is clamped there is no slope, and z grows or halves its bracket.
        blind = torch.where(high < math.inf, (low.clamp_min(0) + high) / 2, 4 * z + usual)
        guess = torch.where((low < newton) & (newton < high), newton, blind)
        z = torch.where(busy, torch.where(closed, high, guess), z)
