"""Noticing that training has stopped making steps."""

from __future__ import annotations

import warnings

import torch
from torch import Tensor

from ..errors import StallWarning
from ._gradients import gradient_of
from ._roster import Roster
from ._slot import Slot
from ._solver import Step

_PATIENCE = 20
_FIRST_STEPS = 2
_PERIOD = 64

_LOST = (
    "they are below the resolution of the parameters' dtype. Raise the learning rate, or store the "
    "parameters in a wider dtype: float32 with autocast in place of half precision, or float64."
)
_CUT = (
    "it may have a kink, a degenerate corner, or a width near the dtype's resolution here, or the "
    "learning rate may be far too high for its size. Smooth it, give each piece of a max or abs "
    "its own row, use a built-in constraint, lower the learning rate, or use float64."
)


class StallWatch:
    """Counts up on a step that came to nothing and down on any other, and warns once."""

    def __init__(self) -> None:
        self._count = 0
        self._warned = self._losing = False
        self._longest = 0.0

    def movements(self, roster: Roster, step: Step) -> list[Tensor]:
        """For each tensor that is watched in this step, the two arguments of ``is_lost``.

        Half precision is always watched. Wider dtypes seldom lose a step and cost extra passes to
        watch, so they are only sampled, and only in a run whose first, long steps were seen.
        """
        if self._warned:
            return []
        if roster.narrow:
            return [
                _movement(_length(slot.y - slot.old), slot.x, slot.old) for slot in roster.narrow
            ]
        due = step.number <= _FIRST_STEPS or (self._longest and step.number % _PERIOD == 0)
        if not (due or self._losing):
            return []
        return [_plain_movement(slot, step) for slot in roster.slots]

    def is_lost(self, intended: float, changed: bool) -> bool:
        """Whether rounding swallowed a step about as long as any so far."""
        self._longest = max(self._longest, intended)
        self._losing = not changed and intended > 0.1 * self._longest
        return self._losing

    def observe(self, label: str | None, lost: bool) -> None:
        """Record a step that constraint ``label`` cut or that rounding ``lost``, or None."""
        self._count = self._count + 1 if label else max(self._count - 1, 0)
        if self._count < _PATIENCE or self._warned:
            return
        self._warned = True
        warnings.warn(
            f"Training has stalled: the steps under {label} keep being cut to nothing; "
            f"{_LOST if lost else _CUT}",
            StallWarning,
            stacklevel=2,
        )


def _length(step: Tensor) -> Tensor:
    return torch.linalg.vector_norm(step).nan_to_num(0.0, 0.0)


def _movement(length: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """The ``length`` of the intended step, and whether the stored tensor changes."""
    return torch.stack([length, (new != old).any()])


def _plain_movement(slot: Slot, step: Step) -> Tensor:
    """The movement of a step along the gradient, worked out in a single buffer."""
    move = slot.blank()
    torch.div(gradient_of(slot), step.base.inverse_scaling(slot, move), out=move)
    return _movement(_length(move), move.mul_(-slot.sign).add_(slot.old), slot.old)
