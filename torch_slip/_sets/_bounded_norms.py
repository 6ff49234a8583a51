"""A ball, or a norm on each slice, together with bounds: an adversarial budget.

With offsets from the centre, the nearest point to y for a multiplier z is clamp(y/(1 + 2zw)),
element by element. Its norm falls as z rises, so each norm has one scalar equation, which Newton's
method solves inside a bracket.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._vector import WIDE, plus
from ._intervals import Intersection
from ._protocol import Block
from ._region import ForceInput, ProjectionInput, ProjectionResult, Region
from ._scaling import Scaling

_MAX_ROUNDS = 60
_ERROR, _MAX_ERROR = 0.01, 1e-3
"""How far inside a norm may end: as a share of the first round's miss, and of its limit."""


class BoundedNorms(Region):
    """The block ``norms``, within the ``bounds`` on its tensors, under an elementwise optimizer."""

    keeps_force, ema_weight = False, 1.0

    def __init__(self, norms: Any, bounds: Sequence[Any]) -> None:
        self.blocks, self.params, self.shards = [*bounds, norms], norms.params, norms.shards
        self._norms, self.count, self.max_slack = norms, norms.count, norms.max_slack
        on = [[block for block in bounds if block.tensor is param] for param in self.params]
        self._boxes = [Intersection(own) if own else None for own in on]

    def excess(self, points: list[Tensor], roundings: float = 0.0) -> Tensor:
        boxed = [box.excess([x]) for box, x in zip(self._boxes, points) if box]
        return torch.stack([self._norms.excess(points, roundings).to(WIDE), *boxed]).amax()

    def weights(self, scalings: list[Scaling], sizes: list[int]) -> list[Any]:
        return [scaling.diagonal() for scaling in scalings]

    def add_force(self, inputs: ForceInput) -> Tensor:
        return self._norms.add_force(inputs)

    def project_step(self, update: ProjectionInput) -> ProjectionResult:
        norms, w, theta = self._norms, update.w, update.depth.theta
        limits = [box.limits(theta) if box else (-math.inf, math.inf) for box in self._boxes]
        targets = norms.offsets(update.points)
        if update.applied is not None:
            applied = map(
                torch.mul, norms.offsets(update.starts), norms.spread(2 * update.applied, targets)
            )
            targets = list(map(plus, targets, applied, w))
        most, z = norms.aim(update.depth), update.z
        low, high, width = torch.full_like(z, -1.0), torch.full_like(z, math.inf), None
        rounds = _MAX_ROUNDS if update.is_retry else 3 + math.ceil(update.effort)
        for left in reversed(range(rounds)):
            shrinks = [(own * twice).add_(1) for own, twice in zip(w, norms.spread(2 * z, targets))]
            free = norms.around_center(list(map(torch.div, targets, shrinks)))
            points = [x.clamp(*own) for x, own in zip(free, limits)]
            offsets = norms.offsets(points)
            squares = norms.squares(offsets)
            if width is None:
                width = (_ERROR * (squares - most).abs()).clamp_max(
                    _MAX_ERROR * most
                ) + norms.roundoff
            over = squares > most
            low, high = torch.where(over, z, low), torch.where(over, high, z)
            closed = high <= low.clamp_min(0) * (1 + norms.rounding)
            busy = over | ((squares < most - width) & ~closed)
            if not left or (update.is_retry and not update.read(busy.any())):
                break

            # The squares fall with z at four times this slope, and 1/‖x‖ is nearly linear in z.
            terms = zip(free, points, offsets, w, shrinks)
            slope = norms.sums(
                [x.eq_(p).mul_(d).mul_(d).mul_(v).div_(t) for x, p, d, v, t in terms]
            )
            shortfall = (squares / (most - width / 2)).sqrt() - 1
            newton = z.addcdiv(shortfall * squares, slope, value=0.5).clamp_min(0)
            # Where every element is clamped there is no slope, and z grows or halves its bracket.
            grown = 4 * z + (update.gradient_norm / norms.radius + 1e-30) / len(z)
            blind = torch.where(high < math.inf, (low.clamp_min(0) + high) / 2, grown)
            guess = torch.where((low < newton) & (newton < high), newton, blind)
            z = torch.where(busy, torch.where(closed, high, guess), z)

        forces = [x.sub_(p).mul_(t).div_(v) for x, p, t, v in zip(free, points, shrinks, w)]
        error = None if update.is_retry else busy.any()
        return ProjectionResult(points, z=z, bound_forces=lambda: forces, error=error)

    def report(self, z: Tensor, forces: list[Tensor]) -> dict[Block, Tensor]:
        found = self._norms.report(z, [])
        for box, force in zip(self._boxes, forces):
            found |= box.multipliers(force) if box else {}
        return found
