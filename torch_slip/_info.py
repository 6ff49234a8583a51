"""The report on the last step."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class Estimate:
    """What is known of an ``Expected`` at the new point. Each tensor has the output's shape.

    Attributes:
        estimate: Of the mean over the whole data; NaN for a row that no batch has shown yet.
        standard_error: Of that estimate.
        margin: How far inside the bounds the steps keep the estimate, for the given confidence.
        inside: Whether the estimate has reached that margin, and still has half of it.
    """

    estimate: Tensor
    standard_error: Tensor
    margin: Tensor
    inside: Tensor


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
        expected: The ``Estimate`` of each ``Expected``, by its place in the list of constraints.
            Those count neither in ``theta`` nor in ``max_constraint``.
    """

    step: int = 0
    mu: float = 0.0
    theta: float = 0.0
    gamma: float = 1.0
    max_constraint: float = -float("inf")
    multipliers: list[Tensor] = field(default_factory=list)
    rule: Any = None
    expected: dict[int, Estimate] = field(default_factory=dict)
