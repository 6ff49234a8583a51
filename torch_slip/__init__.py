"""A PyTorch optimizer that trains under hard constraints and never leaves the feasible set."""

from ._expected import certify
from ._feasibility import find_feasible
from ._minimize import MinimizeResult, minimize
from ._slip import SLIP, SLIPAdam
from .rules import estimate_constants

__all__ = [
    "SLIP",
    "MinimizeResult",
    "SLIPAdam",
    "certify",
    "estimate_constants",
    "find_feasible",
    "minimize",
]
