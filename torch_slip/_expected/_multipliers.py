"""The multipliers of an ``Expected``, set by a proportional-integral-derivative controller.

It has no gain to tune, because both its ends have a natural unit. An output's distance from its
target counts in margins. A multiplier counts in units that make a force as long as the gradient.
If the loop oscillates, the margin widens with the estimate's sway, and so the gain falls.

A positive multiplier belongs to an upper bound, and a negative one to a lower bound.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ._filter import Filter
from ._vectors import TINY

_LEAD = 12
"""The force answers to where an output will be after this many steps, which offsets momentum."""

_HORIZON = 30
"""A multiplier stops growing if the output will reach its target within this many steps."""

_INTEGRAL, _GROWTH = 0.025, 0.3
"""One margin of distance adds ``_INTEGRAL * (unit + _GROWTH * |z|)`` to z in a step."""

_FARTHEST, _DEEPEST = 1.5, -5.0
"""The most margins that a distance counts for, beyond the target and short of it."""

_AFFORDABLE = 1.0
"""An output whose force is longer than this many gradients gives up a share of its margin."""

_FI, _P, _NA = 5.0, 1.0, 0.5
_TE, _TF, _PE, _IE, _RE = 2, 0.0, 1, 3, 1
_WIDEST = 0.45
"""The largest share of the gap between two bounds that a margin may take."""


class Control(NamedTuple):
    """The multipliers for this step's force, and the ``z`` and the margin θ that they rest on."""

    now: Tensor
    z: Tensor
    theta: Tensor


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
    strength: Tensor,
    pace: float,
) -> Control:
    """Steer each estimate to a target that lies θ inside its ``bounds``.

    Args:
        z: The multipliers that the last step left.
        margin: The θ that the confidence asks for.
        unit: The multiplier whose force is as long as the usual gradient.
        strength: The length of each output's force under ``z``, over the loss gradient's.
        pace: From 0 to 1: how fast ``z`` may change.
    """
    lower, upper = bounds
    # A margin that no force can reach would wind z up, and a long force stays in Adam's moments.
    theta = margin.minimum(_WIDEST * (upper - lower))
    excess = (strength / _AFFORDABLE).clamp_min(1)
    theta = theta * (excess**-_TE).clamp_min(_TF)
    active = (z != 0) | (known.mean > upper - theta) | (known.mean < lower + theta)
    unit = unit / active.sum().clamp_min(1) ** _NA  # They share the length of one step.

    def answer(gain: Tensor, value: Tensor, farthest: Tensor) -> Tensor:
        distances = torch.stack([value - upper, lower - value]) + theta
        above, below = gain * (distances / (margin + TINY)).clamp_min(_DEEPEST).minimum(farthest)
        return ((z + above).clamp_min(0) + (z - below).clamp_max(0)) * (known.count > 0)

    now = answer(_P * unit, known.mean + _LEAD * known.trend, _FARTHEST / excess**_PE)
    gain = pace * _INTEGRAL * (unit + _GROWTH * z.abs() * excess**_RE)
    return Control(now, answer(gain, known.mean + _HORIZON * 0.1 * (known.mean - known.smooth), _FI / excess**_IE), theta)
