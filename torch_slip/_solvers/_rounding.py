"""When the rounding level of a callable is measured again."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .._functions._function import Function
from ._protocol import Step

NOISE = 4.0
"""A change counts as curvature only beyond this many rounding levels, as a level is rough."""

# One measurement costs 8 to 30 evaluations.
_EARLY, _PERIOD, _PERIOD_IN_TROUBLE = (4, 32), 256, 16


def rounding_level(function: Function, step: Step) -> Tensor:
    """The level of each output. It follows the weights, which change most in the first steps.

    Rounding that has outgrown its level would pass for curvature, so trouble hastens the next look.
    """
    level, troubled = function.caller.level, step.memory.get(function, {}).get("troubled")
    period = _PERIOD_IN_TROUBLE if troubled else _PERIOD
    if level is None or step.number in _EARLY or step.number % period == 0:
        return function.measure_rounding()
    return level


def trouble(known: dict[str, Any], step: Step, hindered: bool) -> dict[str, bool]:
    """The memory of whether this step or a recent one was ``hindered``."""
    earlier = bool(known.get("troubled")) and step.number % _PERIOD_IN_TROUBLE != 0
    return {"troubled": earlier or hindered}
