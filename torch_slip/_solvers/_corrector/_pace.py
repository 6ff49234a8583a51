"""The corrector's first γ in a step."""

from __future__ import annotations

from typing import NamedTuple


class Pace(NamedTuple):
    """What the last steps have shown, per unit of rate. Lengths are in the norm of 1/W."""

    trusted: float = 1.0
    """The share of the last move that would have fitted into the radius."""
    radius: float = 0.0
    """The longest move that corrections are expected to bring inside; 0 for any."""
    pressure: float = 0.0
    """κᵀz: the curvature of zᵀc. A step that is not shortened by 1 + κᵀz would swing."""
    usual: float = 0.0
    """The length of a move, in which a gradient spike hardly counts."""
    longest: float = 0.0
    """The length of the longest recent move."""

    def gamma(self, rate: float) -> float:
        return min(self.trusted, 1 / (1 + rate * self.pressure))

    def after(self, length: float, pressure: float, first: float, last: float) -> Pace:
        """The pace after a move of ``length``, whose γ went from ``first`` to ``last``."""
        radius = 1.5 * self.radius if self.radius < 1e100 else 0.0
        if last < first:
            radius = 1.5 * max(last * length, min(self.radius or self.usual, first * length) / 10)
        fading = 0.97 if first > 0.03 else 0.5  # Only a spike leaves a pressure that stops all.
        return Pace(
            min(1.0, radius / length) if radius and length else 1.0,
            radius,
            max(min(pressure, 1e100), fading * self.pressure),
            min(length, 1.05 * self.usual or length) or self.usual,
            max(length, 0.99 * self.longest),
        )
