"""A running estimate of one row's true value, with its variance: a Kalman filter.

One batch says little about the value, but much about what the last step did to it, because the
batch's own peculiarity cancels between the two points. So the estimate is moved along by the
measured changes, and each batch's value only nudges it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

_FORGETTING = 0.02
"""The weight of the newest batch in each running moment."""

_STEP_FORGETTING = 0.04
"""The same for what is learned of steps, whose effect changes fast early in a run."""

_TILT, _TILT_FORGETTING = 0.2, 0.001
"""The standard deviation of a tilt before anything is known, and how fast one may change."""

_DRIFT_FORGETTING = 0.05
_SIGNIFICANT, _SHIFTED = 3.0, 4.5
"""In standard deviations. A drift beyond the second means that the data has changed."""


class Observation(NamedTuple):
    """What a new batch shows of one row. NaN stands for nothing."""

    value: float
    change: float
    """The value less that at the last step's start, on the same batch."""
    slope: float
    """The same to first order: this batch's gradient times the last step."""


@dataclass
class Filter:
    """One row's state. Noise is kept relative to the steps' length, which a scheduler varies."""

    count: int = 0
    unseen: int = 0
    """The steps since the last observation."""
    mean: float = 0.0
    variance: float = 0.0
    tilt: float = 0.0
    """How far the measured changes fall short of the true ones, in units of their noise. The rows
    that an epoch has yet to reach are not a fair sample, nor is a smooth stand-in exact."""
    tilt_variance: float = _TILT**2
    covariance: float = 0.0
    noise: float = 0.0
    """The variance of one batch's value."""
    drift: float = 0.0
    """The running mean of the batches' values less the estimate, which should stay near 0."""
    planned: float = 0.0
    forecast: float = 0.0
    """What the last step was expected to do: by its linear model alone, and with the bias."""
    rate: float = 0.0
    usual_rate: float = 0.0
    """The learning rate times the share of the step that was taken: the last, and the mean."""
    bias: float = 0.0
    """What steps do beyond their linear model, through curvature and other constraints."""
    length: float = 0.0
    square: float = 0.0
    """The running means of the steps' length and of its square, which scale those below."""
    surprise: float = 0.0
    """The mean square by which a batch's slope misses the forecast."""
    motion: float = 0.0
    """Its mean square about 0, which is the smaller where another constraint cancels the steps."""
    bend: float = 0.0
    roughness: float = 0.0
    """The mean of change less slope, and the mean square about it."""

    def bias_at(self, rate: float) -> float:
        """What a step at that ``rate`` will do beyond its linear model."""
        return self.bias * rate / self.usual_rate if self.usual_rate else 0.0

    def expect(self, planned: float, rate: float) -> None:
        """Note a step at ``rate`` whose linear model adds ``planned``."""
        self.planned, self.rate, self.forecast = planned, rate, planned + self.bias_at(rate)

    def ahead(self) -> float:
        """The estimate after that step. Forecasts that have been worse than none count for less."""
        weight = self.motion / self.surprise if self.surprise > self.motion else 1.0
        return self.mean + weight * self.forecast

    def variance_of(self, length: float) -> float:
        """How uncertain the effect of a step of that ``length`` is."""
        noise = min(self.surprise, self.motion) + self._trust() * self.roughness
        return noise * length * length / self.square if self.square else 0.0

    def _trust(self) -> float:
        """The weight of the measured change against the slope.

        It is 1 for a smooth function. For a count of hard decisions, the change on one batch
        is a few flips and mostly noise, and the slope of the smooth stand-in says more.
        """
        return self.surprise / self.roughness if self.roughness > self.surprise else 1.0

    def update(self, seen: Observation, length: float) -> None:
        """Move on to the present point, which is ``length`` away from the last."""
        observed = not math.isnan(seen.value)
        self.unseen = 0 if observed else self.unseen + 1
        if self.count and not math.isnan(seen.change):
            self._follow(seen, length)
        else:  # The errors of successive forecasts are alike, so they add up in full.
            self.mean = self.ahead()
            self.variance += max(2 * self.unseen - 1, 1) * self.variance_of(length)
        if observed:
            self._nudge(seen.value)

    def _follow(self, seen: Observation, length: float) -> None:
        weight = max(2 / (self.count + 1), _STEP_FORGETTING)
        usual = self.variance_of(length)
        self.length += weight * (length - self.length)
        self.square += weight * (length * length - self.square)

        rest = seen.change - seen.slope
        self.bend += weight * (rest - self.bend)
        doubt = _SIGNIFICANT**2 * self.roughness * weight / 2
        is_real = self.bend * self.bend > doubt and self.length
        bend = self.bend * length / self.length if is_real else 0.0
        miss = seen.slope + bend - self.forecast
        self.roughness += weight * ((rest - bend) * (rest - bend) - self.roughness)
        self.motion += weight * (seen.slope * seen.slope - self.motion)
        self.surprise += weight * (miss * miss - self.surprise)

        unit = math.sqrt(self.variance_of(length))
        change = seen.slope + bend + self._trust() * (rest - bend) + self.tilt * unit
        self.bias += weight * (change - self.planned - self.bias)
        self.usual_rate += weight * (self.rate - self.usual_rate)
        self.mean += change
        self.variance += unit * (unit * (1 + self.tilt_variance) + 2 * self.covariance)
        self.covariance += unit * self.tilt_variance
        self.tilt *= 1 - _TILT_FORGETTING
        self.covariance *= 1 - _TILT_FORGETTING
        self.tilt_variance += 2 * _TILT_FORGETTING * (_TILT**2 - self.tilt_variance)
        shock = min(change * change, (change - self.forecast) * (change - self.forecast))
        if shock > 2 * _SIGNIFICANT**2 * usual:  # As from a very short batch.
            self.variance += shock

    def _nudge(self, value: float) -> None:
        self.count += 1
        if self.count == 1:
            self.mean = value
            return
        error = value - self.mean
        self.noise += max(2 / self.count, _FORGETTING) * (error * error - self.noise)
        self.drift += _DRIFT_FORGETTING * (error - self.drift)
        if self.count == 2:
            self.variance += self.noise
        shift = self.drift * self.drift
        if shift > _SHIFTED**2 * (self.noise - shift) * _DRIFT_FORGETTING / 2 and self.count > 20:
            self.variance = max(self.variance, shift / 2)
        total = self.variance + self.noise
        gain = max(self.variance / total if total else 0.0, 1 / self.count)
        self.mean += gain * error
        if total:
            self.tilt += self.covariance / total * error
            self.tilt_variance -= self.covariance / total * self.covariance
            self.covariance *= 1 - gain
        self.variance = (1 - gain) ** 2 * self.variance + gain**2 * self.noise
