"""How the curvature κ of a callable is learned from the rise that each step shows.

κ is stored per unit of learning rate, so that a scheduler does not make it stale.
"""

SAFETY = 1.2
"""The models use this multiple of κ."""

FORGET = 0.9
"""κ falls by at most this factor a step, or by its fourth power while it halves the steps."""

LEAP = 1e3
"""One trial may show a rise of at most this many times the row's room and first-order change.
An exponential wall or a NaN would otherwise set a κ that takes hundreds of steps to forget."""

SOLVES = 8
"""After this many failed trials, the step is no longer solved for again, only shortened."""

TRIALS = 14

CUT = 1e-3
"""A step is cut to nothing if less than this share of it is left."""


def shortening(attempt: int) -> float:
    """The factor on γ after ``attempt`` failed trials."""
    return 0.25 ** max(attempt - SOLVES + 1, 0)


def inward(attempt: int) -> float:
    """How many rounding floors further in a row aims after it has failed ``attempt`` times."""
    return min(2.0**attempt - 2, 6.0) if attempt else 0.0
