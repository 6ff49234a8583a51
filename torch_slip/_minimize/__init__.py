"""A deterministic solver that evaluates the objective at strictly feasible points only."""

from ._driver import minimize
from ._result import MinimizeResult

__all__ = ["MinimizeResult", "minimize"]
