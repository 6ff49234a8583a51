"""The multipliers of an ``Expected``, set by a proportional-integral-derivative controller.

It has no gain to tune, because both its ends have a natural unit. An output's distance from its
target counts in margins. A multiplier counts in units that make a force as long as the gradient.
If the loop oscillates, the margin widens with the estimate's sway, and so the gain falls.

A positive multiplier belongs to an upper bound, and a negative one to a lower bound.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ._filter import Filter
from ._vectors import TINY

_PROPORTIONAL, _INTEGRAL, _GROWTH = 0.8, 0.02, 0.3
"""A margin of distance adds P·unit to this step's multiplier, and I·(unit + G·|z|) to z."""

_LEAD = 12
"""The force answers to where an output will be after this many steps, which offsets momentum."""

HORIZON = 30
"""z stops growing if the output will reach its target within this many steps."""

_PUSH_LIMIT, _LIMIT = 1.5, 5.0
"""The most margins that a distance counts for: in this step's push inward, and otherwise."""

_WIDEST = 0.45
"""The largest share of the gap between two bounds that the target may lie inside one."""


def sensitivities(known: Filter, margin: Tensor) -> Tensor:
    """About the squared norm of each output's gradient, over the mean of those.

    To measure them would take a backward pass each. But the longer an output's gradient is, the
    more the steps change it.
    """
    squares = known.change_square + 1e-4 * margin.square()
    return (squares / (squares.mean() + TINY)).where(known.change_square > 0, 1.0)


def control(
    z: Tensor,
    known: Filter,
    bounds: tuple[Tensor, Tensor],
    margin: Tensor,
    unit: Tensor,
    excess: Tensor,
    pace: float,
) -> tuple[Tensor, Tensor]:
    """The multipliers for this step's force, and the next ``z``, which is their slow part.

    Args:
        z: What the last step left.
        known: The estimates, each of which is steered to a target θ inside its ``bounds``.
        margin: The θ that the confidence asks for.
        unit: The multiplier whose force is as long as the loss's usual gradient.
        excess: How many times too long each output's force is, and at least 1. Such an output
            gives up part of its margin, and its multiplier grows more slowly and falls faster.
        pace: From 0 to 1: how fast ``z`` may change.
    """
    lower, upper = bounds
    theta = margin.minimum(_WIDEST * (upper - lower)) / excess.square()
    yardstick = margin.minimum((upper - lower) / 2) + TINY
    active = (z != 0) | (known.mean > upper - theta) | (known.mean < lower + theta)
    unit = unit / int(active.sum().clamp_min(1)) ** 0.25  # They share the length of one step.

    def answer(gain: Tensor, value: Tensor, limit: Tensor) -> Tensor:
        distances = (torch.stack([value - upper, lower - value]) + theta) / yardstick
        above, below = gain * distances.clamp_min(-_LIMIT).minimum(limit)
        return ((z + above).clamp_min(0) + (z - below).clamp_max(0)) * (known.count > 0)

    # Changes that alternate in sign vary more than their mean square: the lead overshoots them.
    lead = _LEAD * (5 * (1.35 - known.change_noise / (known.change_square + TINY))).clamp(0, 1)
    soon, later = known.mean + lead * known.trend, known.mean + HORIZON * known.recent_velocity
    integral = pace * _INTEGRAL * (unit + _GROWTH * excess * z.abs())
    return (
        answer(_PROPORTIONAL * unit, soon, _PUSH_LIMIT / excess),
        answer(integral, later, _LIMIT / excess**3),
    )
