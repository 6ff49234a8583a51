"""What ``minimize`` returns, and the reasons for which it stops."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum
from typing import Literal

from torch import Tensor

Status = Literal["converged", "rounding", "max_steps", "stalled", "unbounded"]


class Stop(Enum):
    """Why a run ended, as a ``status`` and a ``message``."""

    CONVERGED = "converged", "Converged: the KKT residuals are within the tolerance."
    ROUNDING = (
        "rounding",
        "Converged as far as rounding allows: no step lowers the objective any more, and the KKT "
        "residuals are within the square root of the tolerance.",
    )
    MAX_STEPS = (
        "max_steps",
        "Stopped at max_steps, before the KKT residuals met the tolerance. Raise max_steps, or "
        "call minimize again to go on from here.",
    )
    STALLED = (
        "stalled",
        "Stalled: no step lowers the objective, but the KKT residuals are not small. Look for a "
        "kink, a wrong gradient or a region where the objective is not finite, or use float64.",
    )
    PLATEAU = (
        "stalled",
        "Stalled on a plateau: the objective is flat here, so nothing shows whether it is lower "
        "elsewhere. Start where it responds to the parameters, or bound them to that range.",
    )
    UNBOUNDED = (
        "unbounded",
        "The objective seems unbounded below: it kept falling while it or the parameters grew "
        "huge. Add a constraint that bounds them.",
    )

    def __init__(self, status: Status, message: str) -> None:
        self.status, self.message = status, message


@dataclass(frozen=True)
class MinimizeResult:
    """What ``minimize`` returns. The parameters hold the point, which is strictly feasible.

    Attributes:
        fun: The objective at the point.
        success: Whether ``status`` is "converged" or "rounding".
        status: Why the run stopped: one of those two, "max_steps", "stalled" or "unbounded".
        message: The same in a sentence, with what to try if the run failed.
        multipliers: A float64 tensor for each constraint: z >= 0 for inequalities, and y for
            equalities.
        stationarity: The largest element of |∇f + ∇c z + Aᵀy|, over the elements that may move.
        complementarity: The largest |zᵢcᵢ(x)|.
        feasibility: The largest element of |Ax − b|.
        relative_stationarity: The paper's measure: the norm of the projected barrier gradient at
            the end, divided by that at the start.
        mu: The last barrier parameter; 0 without inequalities.
        steps: The steps taken after the first feasible point.
        evaluations: The calls of the objective.
        gradient_evaluations: The backward passes through the objective.

    >>> from torch_slip import minimize
    >>> x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    >>> result = minimize(lambda: (x - 3).square().sum(), [x], [lambda: x - 1])
    >>> result.status, round(result.fun, 4)
    ('converged', 4.0)
    """

    fun: float
    success: bool
    status: Status
    message: str
    multipliers: list[Tensor] = field(repr=False)
    stationarity: float
    complementarity: float
    feasibility: float
    relative_stationarity: float
    mu: float
    steps: int
    evaluations: int
    gradient_evaluations: int
