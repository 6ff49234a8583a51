"""What a rule adds to ``optimizer.info``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple


class Conditions(NamedTuple):
    """Which of the paper's five conditions the direction d of a step met, up to rounding.

    Attributes:
        in_null_space: Ad = 0.
        long_enough: ζ̲‖Pq‖ <= ‖d‖, where Pq is the projected gradient of the barrier function.
        short_enough: ‖d‖ <= ζ̄‖Pq‖.
        descends: −(Pq)ᵀd >= ζ‖Pq‖‖d‖.
        points_inward: ∇cᵢᵀd <= −½η̲‖d‖ for every nearly active inequality i.

    It is a tuple, found as ``optimizer.info.rule.conditions``:

    >>> all(Conditions(True, True, True, True, points_inward=False))
    False
    """

    in_null_space: bool
    long_enough: bool
    short_enough: bool
    descends: bool
    points_inward: bool


@dataclass(frozen=True)
class RuleInfo:
    """``optimizer.info.rule``: the report on step k of a rule, which started from x_k.

    Attributes:
        alpha: The step size α_k, times the largest ``lr``.
        gamma_min: The lower bound on γ_k that holds if the conditions do; None under a recipe.
        gamma_max: The upper limit on γ_k.
        nearly_active: How many inequalities have cᵢ(x_k) > −ημ_k.
        conditions: Which conditions the direction met.
        failed_steps: In how many steps so far it missed one.
        mu_1: The first barrier parameter, after any doubling.
        stationarity: ‖Pq_k‖, which is ‖P∇φ(x_k, μ_k)‖ if the gradient is exact.
        relative_stationarity: That, over the lesser of ‖P∇φ(x₁, μ₁)‖ and ‖P∇φ(x₁, μ_k)‖.

    >>> from torch_slip import SLIP, estimate_constants, rules
    >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    >>> constraints = [lambda: x @ x - 1]
    >>> rule = rules.DeterministicRule(estimate_constants(x.sum, [x], constraints))
    >>> optimizer = SLIP([x], constraints, rule=rule)
    >>> x.sum().backward()
    >>> optimizer.step()
    >>> optimizer.info.rule.gamma_max, optimizer.info.rule.conditions.descends
    (1.0, True)
    """

    alpha: float
    gamma_min: float | None
    gamma_max: float
    nearly_active: int
    conditions: Conditions
    failed_steps: int
    mu_1: float
    stationarity: float
    relative_stationarity: float
