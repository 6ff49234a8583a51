"""Gradients that must not reach the moments as they are: huge ones, and spikes at a wall.

A loss such as −log(x) is singular on the boundary. One step that lands there brings a gradient
thousands of times the usual, which would throw SGD far away, and all but freeze Adam.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._rollback import rollback
from .._solver import Slot, recall
from .._vector import ceiling, norms
from ._base import Base, Gradients
from ._plan import Plan

_SPIKE = 10.0
"""A gradient is looked into if its norm is this many times its tensor's level."""

_FORGETTING = 0.99
_ONE_SIDED = 0.75


class Screening(NamedTuple):
    """The ``gradients`` for a step, ``checks`` that are below 0 if it may use them, and levels."""

    gradients: Gradients
    checks: list[Tensor]
    levels: Tensor
    """The usual norm of each parameter's gradient, with this step counted: a fading maximum."""
    before: Tensor


def screen(plan: Plan, gradients: Gradients, levels: Tensor | list[float] | None) -> Screening:
    """Compare each gradient's norm with its level, on the device."""
    params, ranks = plan.problem.params, plan.problem.ranks
    sizes = ranks.max(norms([gradients.get(p, plan.zero) for p in params], ranks.device))
    before = recall({"levels": levels}, "levels", len(params), ranks.device)
    limits = plan.ceilings
    if levels is not None and plan.tiles:
        limits = plan.allowances.add(before, alpha=_SPIKE).clamp_max_(limits)
    return Screening(gradients, [sizes - limits], (before * _FORGETTING).maximum(sizes), before)


def tame(plan: Plan, base: Base, screening: Screening) -> Screening:
    """Finite gradients that failed their ``screening``, made fit for a step."""
    params, ranks, gradients = plan.problem.params, plan.problem.ranks, dict(screening.gradients)
    for slot in plan.constrained:
        if slot.param in gradients:
            most = ceiling(slot.dtype)
            gradients[slot.param] = gradients[slot.param].to(slot.dtype).clamp(-most, most)
    sizes = ranks.max(norms([gradients.get(p, plan.zero) for p in params], ranks.device))
    constrained, levels = {slot.param: slot for slot in plan.constrained}, []
    cut: dict[Slot, Tensor] = {}
    for param, size, level in zip(params, sizes.tolist(), screening.before.tolist()):
        if param in constrained and size > _SPIKE * level > 0:
            cut[constrained[param]] = gradients[param] * (_SPIKE * level / size)
        levels.append((min(size, ceiling(param.dtype)), level))
    growth = _SPIKE
    if cut and _comes_from_a_wall(plan, base, cut):
        gradients, growth = gradients | {slot.param: g for slot, g in cut.items()}, 2.0
    grown = [max(min(size, growth * level or size), _FORGETTING * level) for size, level in levels]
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
