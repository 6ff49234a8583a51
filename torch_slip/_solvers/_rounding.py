"""When the rounding error of a callable is measured again."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .._functions._function import Function
from ._protocol import Step

NOISE = 4.0
"""A change counts as curvature only beyond this many rounding errors, which are estimates."""

# One measurement costs 8 to 30 evaluations.
_EARLY, _PERIOD, _PERIOD_IN_TROUBLE = (4, 32), 256, 16


def measured_roundoff(function: Function, step: Step) -> Tensor:
    """The rounding error of each output, measured again if that is due.

    It depends on the weights, which change most in the first steps. An error that has outgrown its
    estimate passes for curvature and shortens the steps, so it is then measured more often.
    """
    roundoff, troubled = function.caller.roundoff, step.memory.get(function, {}).get("troubled")
    period = _PERIOD_IN_TROUBLE if troubled else _PERIOD
    if roundoff is None or step.number in _EARLY or step.number % period == 0:
        return function.measure_roundoff()
    return roundoff


def trouble(known: dict[str, Any], step: Step, hindered: bool) -> dict[str, bool]:
    """The memory entry for whether this step or a recent one was ``hindered``: cut or retried."""
    earlier = bool(known.get("troubled")) and step.number % _PERIOD_IN_TROUBLE != 0
    return {"troubled": earlier or hindered}
