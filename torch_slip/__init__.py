"""A PyTorch optimizer that trains under hard constraints.

``Constrained`` adds constraints to the optimizer that you have, and ``SLIP`` and ``SLIPAdam`` are
SGD and AdamW with constraints built in. Ready-made constraints are in ``torch_slip.constraints``.
To read the source, start at ``_step/__init__.py``.
"""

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
