"""Precautions for a projected step. Each grows when it has proved necessary, and wears off."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._solver import Step
from ._wish import Move, Wish

_THROWN = 2.0
"""A move is blamed on the force if it is this many times as long as the base optimizer's."""

_JUMP = 1.5
"""A wall is suspected if the gradient's level grows by this factor in one step."""

_FIRST_REACH, _LEAST_REACH = 0.1, 0.01
_PATIENCE = 100
_MOST_ROUNDS = 8.0


class Care(NamedTuple):
    """What a set's steps have learned.

    Attributes:
        trust: The share of w that is used. Adam's w grows as g + F vanishes, until an inward force
            throws y to the far side of a set that is not convex. Any w has the same fixed points.
        reach: The share of the way to the boundary that a step may go. A loss such as a likelihood
            is singular there, and its gradient changes by orders of magnitude within one step.
        level: The usual norm of the gradient.
        rounds: Those of a projection that iterates.
        hint: That of the last ``Move``.
    """

    trust: float = 1.0
    reach: float = 1.0
    level: float = 0.0
    rounds: float = 3.0
    hint: float | None = None

    @staticmethod
    def recall(step: Step, block: Any, adaptive: bool) -> Care:
        """As the last step left it. An ``adaptive`` optimizer must not meet a wall even once."""
        known = step.memory.get(block, {})
        care = Care(**{name: known[name] for name in Care._fields if name in known})
        if not adaptive or block.reach == 1:
            return care
        # The longer a run has lasted, the more steps it can afford on its way to a boundary.
        most = block.reach * min(max(_PATIENCE / step.number, 0.2), 1.0)
        return care._replace(reach=min(care.reach, most))

    def doubting(self, block: Any) -> Care:
        """After a trial that was ``thrown``, or whose iteration stopped too early."""
        if block.may_throw:
            return self._replace(trust=self.trust / 4)
        return self._replace(rounds=min(self.rounds + 1, _MOST_ROUNDS))

    def after(self, level: float, hint: float | None) -> Care:
        """For the next step, after one that found the gradient's ``level``."""
        reach = min(self.reach * 1.003, 1.0)
        if level > _JUMP * self.level > 0:
            reach = max(min(self.reach / 2, _FIRST_REACH), _LEAST_REACH)
        return Care(min(self.trust * 1.02, 1.0), reach, level, max(self.rounds - 0.005, 2.0), hint)

    def braked(self, block: Any, wish: Wish) -> Move:
        """The move within the set of ``block``, shrunk towards the start to the share ``reach``."""
        if self.reach == 1:
            return block.advance(wish)
        far = [x.add(step, alpha=1 / self.reach) for x, step in zip(wish.starts, wish.steps)]
        ends = block.nearest(far, wish.w, wish.depth)
        points = [x.lerp(end, self.reach) for x, end in zip(wish.starts, ends)]
        return wish.ending_at(block.settle(points))


def thrown(wish: Wish, move: Move, usual: Tensor) -> Tensor:
    """Above 0 if the force has carried one tensor much further than the ``usual`` length."""
    moved, pushed = move.points[0] - wish.starts[0], wish.w[0] * wish.forces[0]
    norm = torch.linalg.vector_norm
    return (norm(moved) / _THROWN).minimum(norm(pushed)) - usual
