"""How the curvature κ of a callable is learned from the rise that each step shows.

κ is stored per unit of learning rate, so that a scheduler does not make it stale.
"""

SAFETY = 1.2
"""The models use this multiple of κ."""

BERTH = 0.5
"""A solve aims this share of an automatic θ inside N(θ), so that small errors fail no trial."""

LEAP = 1e3
"""One trial may show a rise of at most this many times the row's room and first-order change.
An exponential wall or a NaN would otherwise set a κ that takes hundreds of steps to forget."""

SOLVES = 8
"""After this many failed trials, the step is no longer solved for again, only shortened."""

TRIALS = 14

CUT = 1e-3
"""A step is cut to nothing if less than this share of it is left."""


def forgetting(shrink: float) -> float:
    """The most that κ may fall in a step of which it left the share ``shrink``.

    A κ that costs little is kept for long, because each trial that fails costs an evaluation.
    """
    return 0.99 if shrink > 0.95 else 0.9 if shrink > 0.5 else 0.65


def shortening(attempt: int) -> float:
    """The factor on γ after ``attempt`` failed trials."""
    return 0.25 ** max(attempt - SOLVES + 1, 0)


def inward(attempt: int) -> float:
    """How many rounding floors further in a row aims after it has failed ``attempt`` times."""
    return min(2.0**attempt - 2, 6.0) if attempt else 0.0
