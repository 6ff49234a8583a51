"""The built-in constraints. They go in the same list as callables, in any mix."""

from .._functions._eval_mode import eval_mode
from ._box import Box
from ._callable import Between, Equal
from ._cone import SecondOrderCone
from ._eigenvalues import Eigenvalues
from ._expected import Expected
from ._l1_ball import L1Ball
from ._linear import LinearEquality, LinearInequality
from ._norms import L2Ball, MaxNorm
from ._ordered import Ordered
from ._orthonormal import Orthonormal
from ._projected import Projected
from ._simplex import Simplex
from ._spectral_norm import SpectralNorm
from ._unit_norm import UnitNorm

__all__ = [
    "Between",
    "Box",
    "Eigenvalues",
    "Equal",
    "L1Ball",
    "Expected",
    "L2Ball",
    "LinearEquality",
    "LinearInequality",
    "MaxNorm",
    "Ordered",
    "Orthonormal",
    "Projected",
    "SecondOrderCone",
    "Simplex",
    "SpectralNorm",
    "UnitNorm",
    "eval_mode",
]
