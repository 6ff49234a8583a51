"""A less noisy measure of what the last step did, from the gradient.

A count of hard decisions changes on one batch by a few flips, which are mostly noise. The gradient
of its smooth stand-in times the step, the *slope*, says more. The backward pass gives the slope of
one weighted sum of the outputs, so it replaces the measured change in that direction only. In the
others the measure is taken to be as rough, and is shrunk toward the expected correction.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from ._filter import Filter
from ._vectors import TINY, Scalars

_WEIGHT = 0.04
"""The weight of the newest step in the running means."""

_SIGNIFICANT = 3.0

_MIN_KEPT = 0.35
"""The least share of a measured change that is believed where no slope stands in for it."""

_INEXACT = 0.04
"""The share of the roughness that is taken to be real, since a stand-in is not exact."""


@dataclass
class SlopeFit(Scalars):
    """Running means of how the slope compares with the measured change.

    Attributes:
        curvature: Of the change less the slope.
        roughness: Of the square of the rest of that difference.
        slope_noise: Of the square by which the slope misses the forecast.
        last_change: Not a mean, but the size of the last measured change that was not 0.
    """

    slopes: int = 0
    curvature: float = 0.0
    roughness: float = 0.0
    slope_noise: float = 0.0
    last_change: float = 0.0

    def refine(
        self, known: Filter, change: Tensor, direction: Tensor, slope: float
    ) -> tuple[Tensor, Tensor | float]:
        """A smoother ``change``, given the ``slope`` along ``direction``, and its own variance."""
        spread, used = known.change_noise * direction, direction != 0
        size, measured = float(spread @ direction), float(change[used] @ direction[used])
        if not (size > 0 and math.isfinite(measured - slope)):
            return change, 0.0
        self.slopes += 1
        weight = max(2 / (self.slopes + 1), _WEIGHT)
        sign = 1.0 if direction.sum() > 0 else -1.0
        self.curvature += weight * (sign * (measured - slope) - self.curvature)
        if self.curvature**2 > _SIGNIFICANT**2 * self.roughness * weight / 2:
            slope += sign * self.curvature
        # A count that did not flip is as rough as ever: flips of its last size had that chance.
        unseen = 0.0 if measured else abs(slope) * self.last_change
        self.last_change = abs(measured) or self.last_change
        self.roughness += weight * ((measured - slope) ** 2 + unseen - self.roughness)
        miss = slope - float(direction @ known.forecast)
        self.slope_noise += weight * (miss**2 - self.slope_noise)

        kept = min(self.slope_noise / (self.roughness + TINY), 1.0)  # It is 1 if fn is smooth.
        spread = spread / size
        # A change has no more sampling error than a value. Beyond that, the count really jumped.
        most = _SIGNIFICANT * math.sqrt(known.noise @ direction.square())
        refined = change - (1 - kept) * min(max(measured - slope, -most), most) * spread
        variance = (kept + _INEXACT) * (1 - kept) * self.roughness * spread.square()
        if len(change) > 1 and kept < 1:
            rest = change - known.correction
            rest = rest - float(rest[used] @ direction[used]) * spread
            kept = max(kept, _MIN_KEPT)
            refined = refined - (1 - kept) * rest
            variance += (1 - kept) / kept * known.change_noise * (1 - spread * direction)
        return refined, variance

    def rescale(self, factor: float) -> None:
        """Expect the steps from now on to be ``factor`` times as long as they were."""
        self.curvature *= factor
        self.roughness *= factor**2
        self.slope_noise *= factor**2
