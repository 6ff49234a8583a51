"""Gradients that must not reach the moments as they are: huge ones, and spikes at a wall.

A loss such as −log(x) is singular on the boundary. One step that lands there brings a gradient
thousands of times the usual, which would throw SGD far away, and all but freeze Adam.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._rollback import rollback
from .._solver import Slot, recall
from .._vector import WIDE, ceiling, norms
from ._base import Base, Gradients
from ._plan import Plan

_SPIKE = 10.0
"""A gradient is looked into if its norm is this many times its tensor's level."""

_PERIOD, _FORGETTING = 4, 0.96
"""A level is a fading maximum, which takes in every few steps' norm."""

_ONE_SIDED = 0.75


class Screening(NamedTuple):
    """The ``gradients`` for a step, ``checks`` that are below 0 if it may use them, and levels."""

    gradients: Gradients
    checks: list[Tensor]
    levels: Tensor
    """The usual norm of each parameter's gradient, with this step counted."""
    before: Tensor


class Screen:
    """Compares the norm of each gradient with a ceiling and, under a constraint, with its level."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._params, self._ranks = plan, plan.problem.params, plan.problem.ranks
        self._watched = {slot.param: slot for slot in plan.constrained}
        limits = [
            (ceiling(p.dtype), 1e-300 if p in self._watched else math.inf) for p in self._params
        ]
        device = self._ranks.device
        self._ceilings, self._allowances = torch.tensor(limits, dtype=WIDE, device=device).T
        self._zero = torch.zeros(1, dtype=torch.float32, device=device)
        self._limits: tuple[object, Tensor] = None, self._ceilings
        """The last levels, with the largest norms that they let pass."""

    def _sizes(self, gradients: Gradients) -> Tensor:
        tensors = [gradients.get(param, self._zero) for param in self._params]
        return self._ranks.max(norms(tensors, self._ranks.device))

    def look(
        self, gradients: Gradients, levels: Tensor | list[float] | None, number: int
    ) -> Screening:
        """Screen the gradients of step ``number``, on the device."""
        sizes = self._sizes(gradients)
        before = recall({"levels": levels}, "levels", len(sizes), self._ranks.device)
        if levels is not self._limits[0]:
            self._limits = (
                levels,
                self._allowances.add(before, alpha=_SPIKE).minimum(self._ceilings),
            )
        due = levels is None or number % _PERIOD == 0
        after = (before * _FORGETTING).maximum(sizes) if due else before
        return Screening(gradients, [sizes - self._limits[1]], after, before)

    def tame(self, base: Base, screening: Screening) -> Screening:
        """Finite gradients that failed their ``screening``, made fit for a step."""
        gradients = dict(screening.gradients)
        for param, slot in self._watched.items():
            if param in gradients:
                most = ceiling(slot.dtype)
                gradients[param] = gradients[param].to(slot.dtype).clamp(-most, most)
        sizes = self._sizes(gradients).minimum(self._ceilings).tolist()
        levels, growth = screening.before.tolist(), _SPIKE
        cut = {
            self._watched[param]: gradients[param] * (_SPIKE * level / size)
            for param, size, level in zip(self._params, sizes, levels)
            if param in self._watched and size > _SPIKE * level > 0
        }
        if cut and _comes_from_a_wall(self._plan, base, cut):
            gradients, growth = gradients | {slot.param: g for slot, g in cut.items()}, 2.0
        grown = [
            max(min(size, growth * level or size), level) for size, level in zip(sizes, levels)
        ]
        return Screening(gradients, [], screening.before.new_tensor(grown), screening.before)


def _comes_from_a_wall(plan: Plan, base: Base, gradients: dict[Slot, Tensor]) -> bool:
    """Whether the loss rises towards a boundary that is less than a step away.

    Then a step up the gradient breaks a constraint, and by clearly more than a step down does.
    """
    params, ranks = [slot.param for slot in gradients], plan.problem.ranks
    blocks = [b for b in plan.problem.blocks if not b.equality and set(params) & set(b.params)]
    peaks = []
    if not blocks:
        return False
    with rollback(params, always=True) as start:
        for sign in (-1.0, 1.0):
            for (slot, gradient), x in zip(gradients.items(), start):
                move = base.first_move(slot.group, gradient)
                slot.x.copy_(x + sign * (-move if slot.group["maximize"] else move))
            peaks.append(torch.stack([block.peak().to(ranks.device) for block in blocks]))
    uphill, downhill = ranks.read(torch.stack(peaks).nan_to_num(torch.inf, torch.inf))
    return any(up > 0 and down < _ONE_SIDED * up for up, down in zip(uphill, downhill))
