"""The built-in constraints. They go in the same list as callables, in any mix."""

from ._box import Box
from ._callable import Between, Equal
from ._cone import SecondOrderCone
from ._eval_mode import eval_mode
from ._linear import LinearEquality, LinearInequality
from ._norms import L2Ball, MaxNorm
from ._simplex import Simplex

__all__ = [
    "Between",
    "Box",
    "Equal",
    "L2Ball",
    "LinearEquality",
    "LinearInequality",
    "MaxNorm",
    "SecondOrderCone",
    "Simplex",
    "eval_mode",
]
