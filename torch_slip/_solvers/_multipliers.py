"""Smoothing the multipliers of callables from step to step."""

from __future__ import annotations

from typing import Any

from ._protocol import Solver

MAX_FORCE = 3.0
"""Jᵀz may be at most this many times as long as the loss's usual gradient."""


def smoothed(old: Any, new: Any, solver: Solver) -> Any:
    """A moving average of the multipliers, whose noise would otherwise enter the moments."""
    return old + (0.15 if solver.adaptive else 0.4) * (new - old) if solver.adds_force else new
