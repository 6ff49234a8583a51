"""The barrier parameter μ_k and the margin θ_k, which both decay as k^−0.7."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

DECAY = 0.7
SHARE = 1e-3
"""θ₀ as a share of the first slack, and under SGD, μ₁ as a share of the first step's decrease."""

_SAMPLES = 3
_OUTLIER = 1e4
_FAINT_RATE = 1e-3


@dataclass
class Schedule:
    """The count of steps, and what sets the scale of μ unless the user gave ``mu1``.

    A sample is the decrease of the loss that a step predicts per unit of learning rate, with a cap
    on it: the decrease over a step as long as the parameters. Multiplying by the highest rate so
    far, not the first, keeps a warm-up from fixing a useless μ₁.
    """

    mu1: float | None = None
    theta0: float | None = None
    steps: int = 0
    peak_rate: float = 0.0
    samples: list[list[float]] = field(default_factory=list)

    @property
    def wants_sample(self) -> bool:
        return self.mu1 is None and len(self.samples) < _SAMPLES

    def with_sample(self, energy: float, cap: float) -> list[list[float]]:
        """The samples with one more, unless it comes from a zero or overflowing gradient."""
        usable = 0 < energy < math.inf and 0 < cap < math.inf
        return [*self.samples, [energy, cap]] if usable else self.samples

    def mu(self, samples: list[list[float]], rate: float, share: float) -> float:
        """μ for the next step. The first sample sets it, unless the next two show it an outlier."""
        decay = (self.steps + 1) ** -DECAY
        if self.mu1 is not None:
            return self.mu1 * decay
        if not samples:
            return 0.0
        first, median = samples[0], sorted(samples)[len(samples) // 2]
        outlier = len(samples) == _SAMPLES and not 1 / _OUTLIER < first[0] / median[0] < _OUTLIER
        energy, cap = median if outlier else first
        return share * min(energy * max(self.peak_rate, rate), cap) * decay

    def theta_decay(self) -> float:
        """θ for the next step, over θ₀."""
        return (self.steps + 2) ** -DECAY

    def is_faint(self, rate: float) -> bool:
        """Whether steps at ``rate`` are so short that rounding would swamp the multipliers."""
        return rate < _FAINT_RATE * self.peak_rate
