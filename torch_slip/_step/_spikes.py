"""Clipping gradients that would ruin the moments: huge ones, and spikes at a boundary.

A loss such as −log(x) is singular on the boundary. One step that lands there brings a gradient
thousands of times the usual, which would throw SGD far away, and all but freeze Adam.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._rollback import rollback
from .._solvers._protocol import Gradients
from .._solvers._slots import Slot
from .._vector import ceiling, norms
from ._base import trial_rate
from ._plan import Plan

_SPIKE = 10.0
"""A gradient may be a spike if its norm is this many times the usual norm for its tensor."""

_FORGETTING = 0.99
"""The usual norm is a running maximum that decays by this factor in each step."""

_ONE_SIDED = 0.75


class SpikeFilter:
    """Compares the norm of each constrained gradient with its usual norm, and with a ceiling."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._ranks, watched = plan, plan.problem.ranks, set(plan.constrained)
        self._slots = list(map(plan.slots.get, plan.problem.params))
        self._watched = [
            (place, slot, ceiling(slot.dtype))
            for place, slot in enumerate(self._slots)
            if slot is not None and slot in watched
        ]
        self._zero = torch.zeros(1, dtype=torch.float32, device=self._ranks.device)

    def grad_norms(self, gradients: Gradients) -> Tensor:
        """The norm of the gradient of each parameter."""
        zero = self._zero
        return norms([gradients.get(slot, zero) for slot in self._slots], self._ranks.device)  # type: ignore[arg-type]

    def clip(
        self, gradients: Gradients, grad_norms: list[float], usual: list[float] | None
    ) -> list[float]:
        """Clip the spikes among ``gradients``, whose norms are ``grad_norms``. Both are updated.

        Returns the ``usual`` norms with this step counted.
        """
        usual = usual if usual and len(usual) == len(grad_norms) else [0.0] * len(grad_norms)
        spikes: dict[Slot, Tensor] = {}
        for place, slot, most in self._watched:
            if grad_norms[place] > most:
                gradients[slot] = gradients.dense(slot).to(slot.dtype).clamp(-most, most)
                size = self._ranks.read(norms([gradients[slot]], self._ranks.device))
                grad_norms[place] = min(*size, most)
            if grad_norms[place] > _SPIKE * usual[place] > 0:
                spikes[slot] = gradients.dense(slot) * (_SPIKE * usual[place] / grad_norms[place])
        growth = _SPIKE
        if spikes and _comes_from_a_boundary(self._plan, spikes):
            gradients.update(spikes)
            growth = 2.0
        return [
            max(min(size, growth * old or size, 1e60), _FORGETTING * old)
            for size, old in zip(grad_norms, usual)
        ]


def _comes_from_a_boundary(plan: Plan, gradients: dict[Slot, Tensor]) -> bool:
    """Whether the loss rises towards a boundary that is less than a step away.

    Then a step up the gradient breaks a constraint, and by clearly more than a step down does.
    """
    gradients = {slot: gradient for slot, gradient in gradients.items() if slot.rows is None}
    params, ranks = [slot.param for slot in gradients], plan.problem.ranks
    blocks = [b for b in plan.problem.blocks if not b.equality and set(params) & set(b.params)]
    peaks = []
    if not blocks:
        return False
    with rollback(params, always=True) as start:
        for sign in (-1.0, 1.0):
            for (slot, gradient), x in zip(gradients.items(), start):
                slot.x.copy_(x + gradient.to(slot.dtype) * (sign * trial_rate(slot, gradient)))
            peaks.append([block.max_value().nan_to_num(math.inf, math.inf) for block in blocks])
    uphill, downhill = ranks.read_all(*peaks)
    return any(up > 0 and down < _ONE_SIDED * up for up, down in zip(uphill, downhill))
