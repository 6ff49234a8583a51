"""When the rounding level of a callable is measured again."""

from __future__ import annotations

from torch import Tensor

from .._solver import Step
from ..constraints._function import Function

_EARLY, _PERIOD = (4, 32), 256  # One measurement costs 8 to 30 evaluations.


def rounding_level(function: Function, step: Step) -> Tensor:
    """The level of each output. It follows the weights, which change most in the first steps."""
    level = function.caller.level
    if level is None or step.number in _EARLY or step.number % _PERIOD == 0:
        return function.measure_rounding()
    return level
