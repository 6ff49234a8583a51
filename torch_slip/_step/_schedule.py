"""The barrier parameter μ_k and the margin θ_k, which both decay as k^−0.7."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

DECAY = 0.7
SHARE = 1e-3
"""θ₀ as a share of the first slack, and under SGD, μ₁ as a share of the first step's decrease."""

_SAMPLES = 3
_PERIOD = 32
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
        due = len(self.samples) < _SAMPLES or (self.steps + 1) % _PERIOD == 0
        return due and self.mu1 is None

    def with_sample(self, energy: float, cap: float) -> list[list[float]]:
        """The samples after one more, unless it comes from a zero or overflowing gradient.

        A late sample counts only if it is far smaller. After a start far from the optimum, the
        first ones would keep a barrier strong enough to bias the answer.
        """
        if not (0 < energy < math.inf and 0 < cap < math.inf):
            return self.samples
        if len(self.samples) < _SAMPLES:
            return [*self.samples, [energy, cap]]
        outdated = energy * _OUTLIER < _typical(self.samples)[0]
        return [[energy, cap]] * _SAMPLES if outdated else self.samples

    def mu(self, samples: list[list[float]], rate: float, share: float) -> float:
        """μ for the next step."""
        decay = (self.steps + 1) ** -DECAY
        if self.mu1 is not None:
            return self.mu1 * decay
        energy, cap = _typical(samples) if samples else (0.0, 0.0)
        return share * min(energy * max(self.peak_rate, rate), cap) * decay

    def theta_decay(self) -> float:
        """θ for the next step, over θ₀."""
        return (self.steps + 2) ** -DECAY

    def is_faint(self, rate: float) -> bool:
        """Whether steps at ``rate`` are so short that rounding would swamp the multipliers."""
        return rate < _FAINT_RATE * self.peak_rate


def _typical(samples: list[list[float]]) -> list[float]:
    """The first sample, unless the next two show it to be an outlier."""
    first, median = samples[0], sorted(samples)[len(samples) // 2]
    outlier = len(samples) == _SAMPLES and not 1 / _OUTLIER < first[0] / median[0] < _OUTLIER
    return median if outlier else first
