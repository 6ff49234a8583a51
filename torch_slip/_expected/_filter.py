"""A running estimate of each output's mean over all the data, with its variance: a Kalman filter.

One batch says little about the mean, but much about what the last step did to it, because the
batch's own sampling error cancels between the two points. So the estimate is moved along by the
measured changes, and each batch's value only nudges it. Where a step reads several batches, they
count as one here.
"""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ._vectors import TINY, Vectors

# The weight of the newest step in each running mean.
_TREND, _VELOCITY, _STEPS, _BATCHES, _SLOW = 0.2, 0.1, 0.04, 0.02, 0.01

_SIGNIFICANT = 3.5
"""A drift of more standard deviations than this means that the estimate has fallen behind."""

_MAX_REPEATS, _MIN_PRESENCE = 20, 0.1

_DRIFT = 0.01
"""The data may drift by this many of a batch's standard deviations in a step.

So the estimate rests on about the last hundred batches, and its margin covers a drift that is too
slow to be told from noise.
"""


@dataclass
class Filter(Vectors):
    """What is known of the outputs at the start of a step.

    Attributes:
        count: How many different batches have shown the output.
        repeats: How many further steps have used the last of those.
        absence: The running share of steps whose batch did not show it.
        mean: The estimate.
        variance: That of its error.
        noise: The variance of one batch's value.
        drift: The running mean of the batches' values less the estimate, which should be near 0.
        slow_drift: The same over more batches.
        trend: What the last few steps have each added to the output, before their correction.
        correction: What the last step's correction was expected to add.
        change_square: The mean square of the measured changes.
        change_noise: Their mean square about the forecast.
        smooth: The estimate, averaged over about ten steps.
        lag: The running mean of the estimate less ``smooth``, which steady motion causes.
        sway: The variance of the estimate about that steady motion.
    """

    count: Tensor
    repeats: Tensor
    absence: Tensor
    mean: Tensor
    variance: Tensor
    noise: Tensor
    drift: Tensor
    slow_drift: Tensor
    trend: Tensor
    correction: Tensor
    change_square: Tensor
    change_noise: Tensor
    smooth: Tensor
    lag: Tensor
    sway: Tensor

    @property
    def presence(self) -> Tensor:
        """The share of batches that show the output, or ``_MIN_PRESENCE`` if that is more."""
        return (1 - self.absence).clamp_min(_MIN_PRESENCE)

    @property
    def forecast(self) -> Tensor:
        """What the last step was expected to add."""
        return self.trend + self.correction

    @property
    def steady_trend(self) -> Tensor:
        """The trend, shrunk toward 0 as far as it may be noise."""
        square = self.trend.square()
        return self.trend * square / (square + 2 * self.change_noise + TINY)

    @property
    def step_variance(self) -> Tensor:
        """What a step adds to the variance of the estimate."""
        return self.change_noise.minimum(self.change_square)

    @property
    def error_square(self) -> Tensor:
        """The variance of the estimate, and the square of as much drift as noise cannot explain."""
        return self.variance + (self.slow_drift.square() - _SLOW / 2 * self.noise).clamp_min(0)

    @property
    def steady_variance(self) -> Tensor:
        """Where the variance would settle, with such steps and batches as the recent ones."""
        added = self.step_variance + _DRIFT**2 * self.noise
        return (added * self.noise / self.presence).sqrt().minimum(self.noise)

    @property
    def is_drifting(self) -> Tensor:
        """Whether the outputs change in a way that the steps clearly do not account for."""
        return self.slow_drift.square() > _SIGNIFICANT**2 * _SLOW / 2 * self.noise + TINY

    def update(self, value: Tensor, change: Tensor, is_new_batch: bool) -> None:
        """Take in a batch's ``value`` and the last step's ``change`` on it. NaN says nothing."""
        is_new = value.isfinite() & (is_new_batch | (self.count == 0))
        self.repeats = (self.repeats + 1) * (value.isfinite() & ~is_new)
        self.absence = self.absence.lerp(value.isnan().to(value), _BATCHES)
        self._follow(change)
        self._nudge(value, is_new)
        self.smooth = self.smooth.lerp(self.mean, self._weight(_VELOCITY, self._steps))
        self.lag = self.lag.lerp(self.mean - self.smooth, _VELOCITY)

    def measure_sway(self, counts: Tensor) -> None:
        """Take in how far the estimate is off its steady motion, where that ``counts``."""
        swing = self.mean - self.smooth - self.lag
        self.sway = self.sway.lerp(swing.square(), self._weight(_STEPS, self._steps) * counts)

    def allow_for_drift(self, pace: float) -> None:
        """Add that share of the usual drift, for each new batch."""
        self.variance = self.variance + (pace * _DRIFT) ** 2 * self.noise * (self.repeats == 0)

    def rescale(self, factor: float) -> None:
        """Expect the steps from now on to be ``factor`` times as long as they were."""
        self.change_noise, self.sway = factor**2 * self.change_noise, factor**2 * self.sway
        self.change_square, self.trend = factor**2 * self.change_square, factor * self.trend

    def resize_batches(self, factor: float) -> None:
        """Expect the batches from now on to be ``factor`` times as large as they were."""
        before, self.absence = self.presence, self.absence**factor
        share = self.presence / before / factor
        self.noise, self.change_noise = share * self.noise, share * self.change_noise

    @property
    def _steps(self) -> Tensor:
        """At least this many steps have shown the output."""
        return self.count + self.repeats

    @staticmethod
    def _weight(least: float, count: Tensor) -> Tensor:
        """The weight that makes a running mean a plain mean of its first terms."""
        return count.clamp_min(1).reciprocal().clamp_min(least)

    def _follow(self, change: Tensor) -> None:
        measured = change.isfinite() & (self.count > 0)
        change = change.where(measured, self.forecast)
        weight, miss = self._weight(_STEPS, self._steps) * measured, change - self.forecast
        self.change_noise = self.change_noise.lerp(miss.square(), weight)
        self.change_square = self.change_square.lerp(change.square(), weight)
        self.trend = self.trend + self._weight(_TREND, self._steps) * miss
        self.mean = self.mean + change
        # On a batch that is used again, the errors of successive changes add up in full.
        added = (2 * self.repeats.clamp_max(_MAX_REPEATS) + 1) * self.step_variance
        self.variance = self.variance + added

    def _nudge(self, value: Tensor, is_new: Tensor) -> None:
        error, compared = (value - self.mean).where(is_new, 0.0), is_new & (self.count > 0)
        self.noise = self.noise.lerp(error.square(), self._weight(_BATCHES, self.count) * compared)
        self.drift = self.drift + _BATCHES * compared * (error - self.drift)
        self.slow_drift = self.slow_drift + _SLOW * compared * (error - self.slow_drift)
        self.count = self.count + is_new
        behind = self.drift.square() - _SIGNIFICANT**2 * _BATCHES / 2 * self.noise
        prior = self.variance.maximum(behind).where(self.count > 2, self.noise)
        gain = (prior / (prior + self.noise + TINY)).maximum(self._weight(0, self.count)) * is_new
        self.mean = self.mean + gain * error
        # One batch alone would tell that much. So a function without noise is known exactly.
        self.variance = ((1 - gain).square() * prior + gain.square() * self.noise).minimum(
            self.noise
        )
