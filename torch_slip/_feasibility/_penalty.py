"""The violation as one smooth penalty, whose gradient takes one backward pass for any outputs."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import reduce

import torch
from torch import Tensor

from .._torch import local
from .._vector import Vector, dot, working_dtype
from ._lbfgs import Point, iterates
from ._model import LocalModel

_DEEPER = 0.1
"""The penalty aims inside by this share of the mean violation, so that it soon crosses over."""
_SLOW = 0.9


class Penalty:
    """Half the sum of the squared distances to each output's bound and to each set."""

    def __init__(self, model: LocalModel, deep: bool) -> None:
        self._model, self._group = model, model.group
        self._dtype = reduce(
            torch.promote_types, (working_dtype(p.dtype) for p in model.group.params)
        )
        distances = model.distances(model.value, model.depth).abs()
        self._margin = _DEEPER * distances.sum() / distances.count_nonzero().clamp_min(1)
        self._depth = (deep * self._margin * model.unit).minimum(model.deepest).maximum(model.depth)
        self._arrived, self._evaluations = False, 0

    def descend(self, patience: int) -> int:
        """Lower it until the inequalities hold, or ``patience`` steps gain little.

        The point is then stored. Returns the number of evaluations.
        """
        model, group = self._model, self._group
        limits = model.box and (self._flat(model.box[0]), self._flat(model.box[1]))
        last = first = self._at(self._flat(model.x))
        history = [last.f]
        for last in iterates(self._at, first, limits, model.reach, self._dot, group.count):
            history.append(last.f)
            slow = len(history) > patience and last.f > _SLOW * history[-1 - patience]
            if slow or self._arrived:
                break
        group.write(self._split(last.x))
        return self._evaluations

    def _at(self, x: Tensor) -> Point:
        model, group = self._model, self._group
        self._evaluations += 1
        group.write(self._split(x))
        values, vjps = zip(*(block.pullback() for block in group.general))
        value = torch.cat(values)
        distances = model.distances(value, self._depth)
        offsets = [self._flat(offset) for offset in group.offsets(model.set_depth)]
        apart = sum(self._dot(offset, offset) for offset in offsets)
        f = (group.read(distances.square().sum()) + apart) / 2
        gradient = sum(offsets, torch.zeros_like(x))
        if math.isfinite(f):
            seeds = (distances / model.unit).split_with_sizes(list(map(len, values)))
            for vjp, seed in zip(vjps, seeds):
                gradient += self._flat(group.spread(vjp(seed)))
        # Newton's step and a projection do the rest, which must not undo the inequalities.
        rest = distances.masked_fill(~model.equality, 0).square().sum() + apart
        inside = (model.cleared(value) | model.equality).all()
        self._arrived = not group.read(~(inside & (rest <= (_DEEPER * self._margin) ** 2)))
        return Point(x, f, gradient)

    def _flat(self, parts: Iterable[Tensor]) -> Tensor:
        return torch.cat([part.reshape(-1).to(self._dtype) for part in parts])

    def _split(self, x: Tensor) -> Vector:
        stored = list(map(local, self._group.params))
        return Vector(map(Tensor.view_as, x.split_with_sizes([p.numel() for p in stored]), stored))

    def _dot(self, a: Tensor, b: Tensor) -> float:
        return self._group.read(self._group.shards.sum(dot([a], [b])))
