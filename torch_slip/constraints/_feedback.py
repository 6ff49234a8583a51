"""The step under any set that has a projection.

Projecting after Adam settles at the wrong point, because Adam scales each element and a projection
does not. So the set's force F = Jᵀz is kept as a tensor, and the moments see g + F. With their step
u, and a scaling w that the projection can honour,

    y = x + u + wF,    x⁺ = project(y),    F⁺ = (y − x⁺)/w.

A fixed point has u = 0, hence g + F = 0, with F normal to the set, whatever Adam's scaling is.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._sets._protocol import Block, Depth
from .._solver import BaseStep, Reading, Slot, Step, Trial
from .._solver._margin import TRIALS, inward, shortening
from ._care import Care, thrown
from ._forces import Forces, Kept
from ._wish import Wish

_ERROR = 0.003
"""The error that a projection may leave, as a share of the base optimizer's move."""

_BRAKED_TRIALS = 3
"""A braked move stays near its start, where rounding may leave no room."""


class Feedback(Forces):
    """The step under one set that shares its parameters with no other."""

    def __init__(self, block: Block, slots: list[Slot]) -> None:
        super().__init__([block], slots)
        self._steps, self._spares = ([tile.blank() for tile in self.tiles] for _ in range(2))

    def check(self, block: Any) -> Tensor:
        return block.excess().view(1)

    def _weights(self, base: BaseStep) -> list[Tensor]:
        """w on each tile: as much of W as the set's projection can honour."""
        block, weights = self.blocks[0], []
        base = base.softened(self.tiles, block.shards) if block.diagonal else base
        for tile, spare in zip(self.tiles, self._spares):
            second, factor, offset = base.scaling(tile)
            if second is None:
                weights.append(tile.start.new_ones(()) / offset)
                continue
            root = second.sqrt() if block.diagonal else block.even(torch.sqrt(second, out=spare))
            weights.append(root.mul_(factor).add_(offset).reciprocal_())
        return weights

    def solve(self, step: Step, kept: dict[Any, Kept], base: BaseStep) -> Trial:
        ((block, known),), margin = kept.items(), step.margin
        theta = margin.theta(margin.first(known.slack))
        aim = margin.aim(theta, 0.0)
        care = Care.recall(step, block, base.uniform_inverse(self.tiles[:1]) is None)
        starts, forces = [tile.start for tile in self.tiles], list(known.forces.values())
        moves, weights = list(map(base.move, self.tiles)), self._weights(base)
        length, noise = self.length(moves), self.noise()
        for attempt in range(TRIALS):
            gamma = shortening(attempt)
            w = weights if gamma * care.trust == 1 else [v * (gamma * care.trust) for v in weights]
            for u, rate, force, out in zip(moves, w, forces, self._steps):
                u = u if gamma == 1 else gamma * u
                torch.addcmul(u, rate, force, value=int(self.feeds), out=out)
            depth, rounds = Depth(aim, 2 + inward(attempt)), math.ceil(care.rounds)
            wish = Wish(starts, self._steps, self._spares, w, forces, depth, rounds, care.hint)
            wish = wish.widened() if attempt else wish
            move = care.braked(block, wish) if attempt < _BRAKED_TRIALS else block.advance(wish)
            for tile, point in zip(self.tiles, move.points):
                tile.store(point)
            extras = {"peak": move.peak, "hint": move.hint}
            if move.error is not None:
                extras["doubt"] = move.error - _ERROR * length - noise
            if block.may_throw and self.feeds:
                extras["doubt"] = thrown(wish, move, length + noise)
            if block.reach < 1:
                extras["level"] = step.levels[block.place]
            found = yield from self._verdict(extras)
            if found.get("doubt", 0) > 0:
                care = care.doubting(block)
            elif found["excess"] < 0:
                break
        else:
            block.fail()
            return (yield from self.give_up(block))

        new = [normal.div_(rate) for normal, rate in zip(move.normals, w)]
        share = (length > noise) * (block.follow * care.trust)
        outcome = self.outcome(kept, {block: new}, share, gamma)
        outcome.memory[block] |= care.after(found.get("level", 0.0), found.get("hint"))._asdict()
        if not block.equality:
            outcome.peak, outcome.theta = found.get("peak", found["excess"] - block.level), theta
        return outcome

    def _verdict(self, extras: dict[str, Tensor | None]) -> Reading[dict[str, float]]:
        """The block's check of the stored point, and those of the ``extras`` that there are."""
        given = {name: number.view(1) for name, number in extras.items() if number is not None}
        numbers = yield lambda: [self.blocks[0].excess(1.0).view(1), *given.values()]
        return dict(zip(["excess", *given], numbers))
