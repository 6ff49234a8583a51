"""A PyTorch optimizer that trains under hard constraints and never leaves the feasible set."""

from ._constrained import Constrained
from ._expected import certify
from ._feasibility import find_feasible
from ._info import Info
from ._inputs import AnyConstraint
from ._minimize import MinimizeResult, minimize
from ._slip import SLIP, SLIPAdam
from .rules import estimate_constants

__version__ = "0.3.0"

__all__ = [
    "AnyConstraint",
    "Constrained",
    "Info",
    "SLIP",
    "MinimizeResult",
    "SLIPAdam",
    "certify",
    "estimate_constants",
    "find_feasible",
    "minimize",
]
