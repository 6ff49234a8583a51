"""What a rule adds to ``opt.info``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple


class Conditions(NamedTuple):
    """Which of the paper's five conditions a direction d met, to rounding. Try ``all()`` on it."""

    in_null_space: bool
    """Ad = 0."""
    long_enough: bool
    """ζ̲‖Pq‖ <= ‖d‖."""
    short_enough: bool
    """‖d‖ <= ζ̄‖Pq‖."""
    descends: bool
    """−(Pq)ᵀd >= ζ‖Pq‖‖d‖."""
    points_inward: bool
    """∇cᵢᵀd <= −½η̲‖d‖ for every nearly active i."""


@dataclass(frozen=True)
class RuleInfo:
    """Iteration k of a rule, at the point x_k from which it started.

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
