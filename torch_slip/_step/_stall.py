"""Noticing that training has stopped making steps."""

from __future__ import annotations

import warnings

from ..errors import StallWarning

_PATIENCE = 20


class StallWatch:
    """Counts up on a step that came to nothing and down on any other, and warns once."""

    def __init__(self) -> None:
        self._count = 0
        self._warned = False
        self._longest = 0.0

    def is_lost(self, intended: float, changed: bool) -> bool:
        """Whether rounding swallowed a step about as long as any so far."""
        self._longest = max(self._longest, intended)
        return not changed and intended > 0.1 * self._longest

    def observe(self, label: str | None, lost: bool) -> None:
        """Record a step that constraint ``label`` cut or that rounding ``lost``; None if neither."""
        self._count = self._count + 1 if label else max(self._count - 1, 0)
        if self._count < _PATIENCE or self._warned:
            return
        self._warned = True
        cause = (
            "they are below the resolution of the parameters' dtype. Keep the parameters in "
            "float32 and use autocast, or raise the learning rate."
            if lost
            else "it may have a kink, a degenerate corner, or a width near the dtype's resolution "
            "here. Smooth it or use a built-in constraint, remove redundant constraints, lower "
            "the learning rate, or use float64."
        )
        warnings.warn(
            f"Training has stalled: the steps under {label} keep being cut to nothing; {cause}",
            StallWarning,
            stacklevel=2,
        )
