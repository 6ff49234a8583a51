"""How the multipliers of callables follow what each step finds."""

from __future__ import annotations

from typing import Any

from ._protocol import Solver

STRONGEST = 3.0
"""Jᵀz may be at most this many times as long as the loss's usual gradient."""


def followed(old: Any, new: Any, solver: Solver) -> Any:
    """The multipliers to keep. Momentum would swing with their noise, and Adam's v would swell."""
    return old + (0.15 if solver.adaptive else 0.4) * (new - old) if solver.feeds else new
