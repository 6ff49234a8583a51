"""The report on the last step."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class Info:
    """What the last accepted step did. Before the first, ``step`` is 0.

    Attributes:
        step: The number of steps taken, k.
        mu: The barrier parameter μ_k.
        theta: The least margin θ_k of any inequality.
        gamma: The least fraction γ_k of a direction that was taken; 0 if one was given up.
        max_constraint: The largest inequality value at the new point, so below 0.
        multipliers: One tensor for each constraint, in the shape of its value.
        rule: What a rule of the paper adds to this; None under the default step.
    """

    step: int = 0
    mu: float = 0.0
    theta: float = 0.0
    gamma: float = 1.0
    max_constraint: float = -float("inf")
    multipliers: list[Tensor] = field(default_factory=list)
    rule: Any = None
