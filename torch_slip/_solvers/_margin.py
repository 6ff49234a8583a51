"""The margin θ that every inequality keeps, and how to retry after a trial point misses it.

The functions take numbers or tensors alike, since some solvers work on the host.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from .._vector import larger, smaller

SHARE = 1e-3
"""θ₀ as a share of the first slack."""

SOLVES = 8
"""After this many failed trials, a step is shortened as well as solved for again."""

TRIALS = 14
"""After this many, it is given up."""

CUT = 1e-3
"""A step counts as cut to nothing if less than this share of it is left."""


class Margin(NamedTuple):
    """θ_k = θ₀·``decay`` in one step. θ₀ is ``given`` by the user, or else set for each output."""

    given: float | None
    decay: float

    def first(self, slack: Any) -> Any:
        """θ₀ for outputs that have ``slack`` at their first step."""
        return SHARE * slack if self.given is None else self.given

    def theta(self, first: Any, roundoff: Any = 0.0) -> Any:
        """θ for this step, which is never below an output's rounding error ``roundoff``."""
        return larger(first * self.decay, roundoff)

    def aim(self, theta: Any, roundoff: Any) -> Any:
        """The slack that an inexact solve aims at, so that its small errors fail no trial."""
        return theta * (1.5 if self.given is None else 1.0) + roundoff


def required_slack(theta: Any, slack: Any) -> Any:
    """The slack that a step must leave: θ, or what the start has if that is less."""
    return smaller(theta, slack)


def inward(failures: Any) -> Any:
    """By how many more rounding errors an output aims inside, after so many ``failures``."""
    return smaller(larger(2.0**failures - 2, 0.0), 6.0)


def shortening(attempt: int) -> float:
    """The factor on γ after ``attempt`` failed trials."""
    return 0.25 ** max(attempt - SOLVES + 1, 0)


def curvature_decay(share: float) -> float:
    """The factor by which a learned curvature may fall, if it shrank the step to ``share``.

    A curvature that hardly shortens the step is kept for long, because each failed trial costs an
    evaluation of the constraint.
    """
    return 0.99 if share > 0.95 else 0.9 if share > 0.5 else 0.65
