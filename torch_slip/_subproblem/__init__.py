"""The barrier subproblem of the default step, for any mix of outputs and bounds, on the device."""

from ._newton import Budget, Solution, Subproblem
from ._operator import operator_for

__all__ = ["Budget", "Solution", "Subproblem", "operator_for"]
