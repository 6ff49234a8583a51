"""The step under convex sets that share parameters, of which one is kept by a projection.

Dykstra's method starts from the last step's forces. It aims inside each set by a small share of the
step, so that a few sweeps suffice, and stops at the first point at which all sets hold.
"""

from __future__ import annotations

import math
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from .._sets._protocol import Depth
from .._solver import BaseStep, Step, Trial, stay
from .._solver._margin import SOLVES, TRIALS, inward, shortening
from .._vector import WIDE
from ._dykstra import SWEEPS, Point, in_order, settle, sweeps
from ._forces import Forces, Kept

_ERROR = 0.01
"""How far inside a set the sweeps aim, as a share of what the step could do to its rows."""


class Overlap(Forces):
    """Projects on the intersection, with one number w for all its tensors."""

    def _weight(self, base: BaseStep) -> Tensor:
        inverses = [torch.zeros_like(t.start).add_(base.scaling(t).inverse()) for t in self.tiles]
        return sum(map(Tensor.numel, inverses)) / torch.stack([i.sum() for i in inverses]).sum()

    def solve(self, step: Step, kept: dict[Any, Kept], base: BaseStep) -> Trial:
        margin, read, members = step.margin, step.ranks.read, in_order(self.blocks)
        moves, w = list(map(base.move, self.tiles)), self._weight(base).to(WIDE)
        start = {param: tile.start.to(WIDE) for param, tile in self.on.items()}
        target = {param: start[param] + move for param, move in zip(start, moves)}
        normals = {b: [w * force.to(WIDE) for force in kept[b].forces.values()] for b in members}
        for block in members if self.feeds else ():
            target.update((p, target[p] + n) for p, n in zip(block.params, normals[block]))
        length = self.length(moves)
        error = _ERROR * read(length) / math.sqrt(sum(map(Tensor.numel, moves)))
        if not error < math.inf:
            return (yield from self.give_up(members[0]))

        thetas = {block: margin.theta(margin.first(kept[block].slack)) for block in members}
        # All sets had their first slack at one point, so half of that leaves an intersection.
        aims = {b: min(error * b.breadth, kept[b].slack / 2) for b in members}
        depths = {b: Depth(max(margin.aim(thetas[b], 0.0), aims[b]), 2.0) for b in members}
        gamma = 1.0
        for count, point in enumerate(islice(sweeps(target, normals, depths), SWEEPS)):
            if settle(self.blocks, point, read):
                break
            depths.update(
                (b, d._replace(roundings=2 + inward(count // 20))) for b, d in depths.items()
            )
        else:
            gamma = self._shorten(start, point, step)

        peak = (yield from stay(self.blocks)).peak
        theta = min(thetas[b] for b in members if not (b.covers or b).equality)
        new = {block: [normal / w for normal in parts] for block, parts in normals.items()}
        share = (length > self.noise()) * min(
            block.follow for block in self.blocks if block.projected
        )
        outcome = self.outcome(kept, new, share, gamma)
        outcome.peak, outcome.theta, outcome.cut = peak, theta, None if gamma else members[0]
        return outcome

    def _shorten(self, start: Point, end: Point, step: Step) -> float:
        """Store the first point towards ``start`` that is inside, and return its γ."""
        for attempt in range(SOLVES, TRIALS):
            gamma = shortening(attempt)
            point = {param: x.lerp(end[param], gamma) for param, x in start.items()}
            if settle(self.blocks, point, step.ranks.read):
                return gamma
        for tile in self.tiles:
            tile.store(tile.start)
        return 0.0
