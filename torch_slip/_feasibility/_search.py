"""The default search for a feasible point near the start.

Each round linearizes the outputs and tries Newton's step, the shortest that would satisfy them.
That is exact for a small violation, and converges fast on equalities. Where it fails, because the
outputs are curved, kinked or too many to solve for, L-BFGS lowers the squared violation instead.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._distributed._shards import fixed_noise
from .._sets._protocol import Block
from .._vector import Vector
from ._group import Group
from ._model import LocalModel
from ._penalty import Penalty

MARGIN = 1e-3
"""How far inside a violated output is put, as a share of its scale."""

_MAX_ROUNDS = 200
_FIRST_EFFORT, _MAX_EFFORT = 4, 256
"""The products with the Jacobian for one linear system. They grow while Newton's step fails."""
_MAX_IDLE = 1.5
"""A descent is given up once the fractions of the violation that L-BFGS left add up to this."""
_ROUND_EVALUATIONS, _RETURN_EVALUATIONS = 4, 100
"""The cost of one round in evaluations, and the most that moving back may spend."""
_RESOLUTION = 1e-4
_WASTE = 0.03
"""Moving further than needed by this share of the distance is accepted."""


def search(group: Group) -> dict[Block, Tensor]:
    """Move the parameters inside. Failing that, return each output's distance from its bound.

    The parameters then hold the best compromise, so those outputs are the ones in conflict.
    """
    if group.solve_directly(MARGIN) or not group.project(MARGIN) or _Search(group).run():
        return {}
    model = LocalModel(group, None, 0.0, None)
    distances = model.distances(model.value, model.depth).abs()
    return dict(zip(group.general, distances.split_with_sizes([b.size for b in group.general])))


class _Search:
    """One search from the stored point, for a group with outputs."""

    _model: LocalModel
    """The latest local model, whose margins decide what counts as inside."""

    def __init__(self, group: Group) -> None:
        self._group, self._start = group, group.point()
        self._margin, self._overshot, self._evaluations = MARGIN, False, 0

    def run(self) -> bool:
        """Whether a point inside was found."""
        group, start = self._group, self._start
        # Steps make no progress at the kinks of a norm, but scaling the start down gets past them.
        scaled = (self._bisect(start * 0.5**power) for power in (1, 4, 16))
        if not (self._descend_narrowing() or any(scaled) or self._retry_with_noise()):
            return False
        if self._overshot:
            self._move_back()
            # A point straight back may be nearer still, and so may the start, scaled down.
            self._bisect(start + (group.point() - start) * (1 - 2 * _RESOLUTION))
            self._bisect(start * (1 - group.norm(group.point() - start) / (group.norm(start) or 1)))
        return True

    def _retry_with_noise(self) -> bool:
        """Try again after ever larger noise, which leaves a flat start or a local minimum."""
        group, self._overshot = self._group, True
        stalled, typical = group.point(), group.typical(self._start)
        for seed, size in enumerate([typical / 1000, typical / 10, typical, max(typical, 1)]):
            if self._evaluations > group.affordable:
                break
            noise = Vector(fixed_noise(p, 100 * seed + t) for t, p in enumerate(group.params))
            group.write(stalled + noise * size)
            if self._descend_narrowing():
                return True
        group.write(stalled)
        return False

    def _descend_narrowing(self) -> bool:
        """Descend, with narrower margins each time that the set may be too thin for them."""
        group = self._group
        for self._margin in MARGIN, MARGIN**2, MARGIN**4:
            if self._descend():
                return True
            left = self._model.violation(group.values())
            if not left < (10 * self._margin * self._model.reach) ** 2:
                break
        return group.holds(group.blocks)

    def _descend(self) -> bool:
        """Take steps until the point is inside, or until they stall. Returns which it was."""
        group, margin, box = self._group, self._margin, self._group.enter_box(self._margin)
        slack, effort, idle = None, _FIRST_EFFORT, 0.0
        group.project(margin)
        for _ in range(_MAX_ROUNDS):
            self._model = model = LocalModel(group, box, margin, slack)
            if model.is_inside(model.value):
                return True
            slack, before = model.slack, model.violation(model.value)
            if not before < math.inf:
                break
            self._evaluations += _ROUND_EVALUATIONS
            value = self._newton(model, before, effort)
            if value is None:
                penalty = Penalty(model, deep=idle < 0.5)  # A thin set has no room for depth.
                self._evaluations += penalty.descend(patience=min(2 * effort, 24))
                group.project(margin)
                value, effort = group.values(), min(4 * effort, _MAX_EFFORT)
                idle += min(1.0, model.violation(value) / (before or 1e-300))
                self._overshot |= model.is_small
            if model.is_inside(value):
                return True
            if idle >= _MAX_IDLE:
                break
        return False

    def _newton(self, model: LocalModel, before: float, effort: int) -> Tensor | None:
        """Take the part of Newton's step that gains half of what was predicted, if any does.

        Returns the outputs there, or else None.
        """
        group = self._group
        goal, planned = model.newton(effort)
        predicted = 1 - math.sqrt(model.violation(planned) / (before or math.inf))
        if not predicted > (0.1 if model.is_small else 0.9):
            return None
        length, trusted = group.norm(goal - model.x), not group.has_callables
        longest = 1.0 if trusted or length <= model.reach else model.reach / length
        if longest < 1 and effort == _FIRST_EFFORT:
            return None  # So long a step may only reflect gradients that are nearly dependent here.
        for share in (longest, longest / 4) if model.is_small else (longest,):
            group.write(goal if share == 1 else model.x + (goal - model.x) * share)
            group.project(self._margin)
            value = group.values()
            if model.violation(value) < (1 - share * predicted / 2) ** 2 * before:
                break
        else:
            return None
        # A callable that ends well below its model has gone further than it had to.
        surplus = planned - value - _WASTE * (model.value - planned).abs() - model.depth
        self._overshot |= share < 1 or bool(group.read(((model.value >= 0) & (surplus > 0)).any()))
        return value

    def _bisect(self, end: Vector) -> bool:
        """If ``end`` is inside, store a point on the way to it that is just inside."""
        group, model, best = self._group, self._model, self._group.point()
        outside, inside, share = 0.0, math.inf, 1.0
        while inside - outside > _RESOLUTION and outside < 1:
            x = self._start + (end - self._start) * share
            group.write(x.map(torch.clamp, *model.box) if model.box else x)
            if model.is_inside(group.values()):
                inside, best = share, group.point()
            else:
                outside = share
            share = (outside + inside) / 2
        group.write(best)
        return inside <= 1

    def _move_back(self) -> None:
        """From a point inside, move back towards the start for as long as that gains much."""
        group = self._group
        most = self._evaluations + _RETURN_EVALUATIONS
        for _ in range(_MAX_ROUNDS):
            model = LocalModel(group, group.enter_box(self._margin), self._margin, None)
            x, before = model.x, group.norm(model.x - self._start)
            goal, planned = model.newton(_FIRST_EFFORT, self._start)
            solved = model.violation(planned) < (_WASTE * before) ** 2
            if not (solved and group.norm(goal - self._start) < (1 - _WASTE) * before):
                return
            limit = (1 - _WASTE / 4) * before
            for share in 1.0, 0.5, 0.25:
                group.write(x + (goal - x) * share)
                cheap = self._evaluations < most
                if cheap and self._descend() and group.norm(group.point() - self._start) < limit:
                    break
            else:
                group.write(x)
                return
