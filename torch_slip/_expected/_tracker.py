"""One ``Expected`` during one step: from its batch to its estimates, force and correction."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._functions._combine import Tangent
from .._sets._protocol import recall
from .._vector import storable
from .._warn import warn
from ..constraints._expected import Average, Gradient
from ..errors import StallWarning
from ._filter import Filter
from ._multipliers import Multipliers
from ._slope import SlopeFit
from ._vectors import CPU, TINY, Scalars
from ._watch import PATIENCE, Watch

_FORGETTING = 0.05

_RAMP, _MAX_FORCE = 150, 10.0
"""A force may be min(1 + steps/_RAMP, _MAX_FORCE) times as long as the loss's gradient.

Outside a bound it may be twice as long. Adam's moments would remember a long force from early in a
run, and slow all later steps.
"""

_MAX_CORRECTION = 0.5
"""A correction is at most this share of a full step of the optimizer."""

_LOW_RATE = 0.2
"""Below this share of the highest rate, an output hardly answers, and z changes more slowly."""

_MIN_GAMMA, _RECOVERY = 0.1, 1.2
"""For the share γ of the optimizer's step: its usual floor, and its fastest rise."""

_OUTLIER = 30.0
"""One batch counts for at most this many standard deviations, lest it mislead many steps."""

_FIRST_STEPS = 10


@dataclass
class Scales(Scalars):
    """What the steps have been like. The squares and the gain are running means.

    Attributes:
        gradient_square: Of the norm of the loss's gradient.
        force_square: Of the norm of this constraint's force.
        jacobian_square: Of the norm of an output's gradient, on average over the outputs.
        gain: The same in the optimizer's scaling W, over the learning rate.
        jacobians: How many times those two have been measured.
        rate: The last step's learning rate.
    """

    steps: int = 0
    gradient_square: float = 0.0
    force_square: float = 0.0
    jacobian_square: float = 0.0
    gain: float = 0.0
    jacobians: int = 0
    rate: float = 0.0
    peak_rate: float = 0.0
    gamma: float = 1.0


def _blend(mean: float, new: float, count: int) -> float:
    """A running mean with its term number ``count``."""
    return mean + max(1 / count, _FORGETTING) * (new - mean)


class Tracker:
    """Starts from what was ``stored`` after the last step, and changes none of it.

    Call ``evaluate``, ``gradient``, ``multiplier``, ``plan_correction``, ``gamma`` and
    ``conclude``, in that order.
    """

    def __init__(self, average: Average, stored: dict[str, Any], rate: float) -> None:
        self.average, self._stored, self._rate = average, stored, rate
        self.filter = Filter.recalled(stored, average.size)
        self.watch = Watch.recalled(stored, average.size)
        self.scales, self._fit = Scales.recalled(stored), SlopeFit.recalled(stored)
        self.scales.steps += 1
        self._z, self.margin = (recall(stored, x, average.size, CPU) for x in ("z", "margin"))
        self._allowed = min(1 + self.scales.steps / _RAMP, _MAX_FORCE)
        self._rate_share = min(rate / (_LOW_RATE * self.scales.peak_rate + TINY), 1.0)
        self.newton = 0.0
        self._memory: dict[str, Any] = {}
        self.complaints: dict[int, str] = {}

    def evaluate(self, before: Tensor) -> None:
        """Evaluate the batch here. It gave the means ``before`` at the last step's start."""
        average = self.average
        self._output = average.evaluate()
        means, change, self._rank_weights = average.pooled(self._output, before)
        if means.isinf().any():
            raise average.not_finite("value")

        # The loop has kept its batch if that gives at the last point just what it gave then. A
        # count can do so by chance, so the step must also have changed it.
        last = recall(self._stored, "last_means", len(means), CPU)
        same = ((means - change).nan_to_num(0.0) - last).abs() <= 1e-14 * last.abs()
        self._is_new_batch = not (same.all() and (change.abs() > 0).any())
        self._memory["last_means"] = means.nan_to_num(0.0)

        self._tangent = self._tangent_near(means)
        self._value = self._tangent(means)
        if average.combine is not None:
            change = self._value - self._tangent(means - change.nan_to_num(0.0))
        self._change = change
        self.watch.look_at_batch(self._value, change, self.scales.steps)

    def _tangent_near(self, means: Tensor) -> Tangent:
        """``combine`` about a running mean of the batches' means, which is never out of range."""
        average = self.average
        if average.combine is None:
            return Tangent(None, means, self._output, average.label)
        center, seen = (
            recall(self._stored, x, len(means), CPU) for x in ("center", "center_count")
        )
        is_seen = means.isfinite()
        seen = seen + is_seen
        center = center.lerp(means.where(is_seen, center), (3 / (seen + 2)).clamp(0.01, 1))
        self._memory |= {"center": center, "center_count": seen}
        center, presence = center.masked_fill(seen == 0, math.nan), seen / self.scales.steps
        return Tangent(average.combine, center, self._output, average.label, presence)

    def gradient(self) -> Gradient:
        """The gradient of the outputs weighted by z/‖z‖, on this rank's batch."""
        average, scales, known = self.average, self.scales, self.filter
        unit = math.sqrt(scales.gradient_square / scales.jacobian_square) if scales.jacobians else 1
        bounds, seen = (average.lower, average.upper), self._value.isfinite()
        self._control = Multipliers(self._z, known, bounds, self.margin, unit)
        self._control.aim(self.margin, self._allowed)
        change = self._change.where(self._change.isfinite(), known.forecast)
        estimate = (known.mean + change).where(known.count > 0, self._value)
        z = self._control.for_force(estimate, self._rate_share) * seen
        length = float(z.norm())
        self._multiplier = length if (self._z * seen).any() else 0.0
        self._direction = z / length if length else self._toward_nearest_bound(estimate, seen)
        self._direction_size = float(self._direction.square() @ self._control.sensitivity)
        output, self._output = self._output, self._output.detach()
        return average.gradient(
            output, self._tangent.pull_back(self._direction) * self._rank_weights
        )

    def _toward_nearest_bound(self, estimate: Tensor, seen: Tensor) -> Tensor:
        """Without a force, the backward pass goes to the output that may need one soonest."""
        slacks = torch.stack([self.average.upper - estimate, estimate - self.average.lower])
        steps = (slacks / self._control.sensitivity.sqrt()).where(seen, math.inf)
        side, place = divmod(int(steps.argmin()), len(estimate))
        direction = torch.zeros_like(estimate)
        direction[place] = 1 - 2 * side
        return direction * seen

    def multiplier(self, square: float, slope: float, gradient_square: float) -> float:
        """How many times that gradient to add to the loss's. This also updates the estimates.

        Args:
            square: Its squared norm.
            slope: Its product with the last step.
            gradient_square: The squared norm of the loss's gradient.
        """
        scales, known = self.scales, self.filter
        change, variance = self._fit.refine(known, self._change, self._direction, slope)
        known.variance = known.variance + variance
        known.update(self._without_outliers(change), change, self._is_new_batch)
        self.margin = self.average.sigmas * (known.error_square + known.sway).sqrt()

        self._is_measured = square > 0 and self._direction_size > 0
        if self._is_measured:
            scales.jacobians += 1
            each = square / self._direction_size
            scales.jacobian_square = _blend(scales.jacobian_square, each, scales.jacobians)
        scales.gradient_square = _blend(scales.gradient_square, gradient_square, scales.steps)
        # One batch's force, as from a rare event, may not be far longer than the usual one.
        allowed = self._allowed**2 * scales.gradient_square
        longest = max(10 * min(scales.force_square, allowed), 1.5 * allowed)
        self._multiplier = min(self._multiplier, math.sqrt(longest / (square + TINY)))
        force_square = self._multiplier**2 * square
        scales.force_square = _blend(scales.force_square, force_square, scales.steps)
        return self._multiplier

    def _without_outliers(self, change: Tensor) -> Tensor:
        """The batch's value, cut to what a sound batch could give. A rare event is no outlier."""
        known = self.filter
        guess, most = known.mean + change.nan_to_num(0.0), _OUTLIER * known.noise.sqrt()
        is_known = (known.count > 20) & (most > 0) & (self.watch.constant < 0.5)
        return self._value.clamp(guess - most, guess + most).where(is_known, self._value)

    def plan_correction(self, gain: float, full_step: float) -> None:
        """Set ``newton``: the point should move by that many times −W·gradient.

        Args:
            gain: The gradient's squared norm in the scaling W.
            full_step: The squared length of a full step of the optimizer, in the scaling 1/W.
        """
        scales, control, scale = self.scales, self._control, self._direction_size * self._rate
        if self._is_measured and gain > 0:
            scales.gain = _blend(scales.gain, gain / scale, scales.jacobians)
        usual = max(gain, scales.gain * scale)  # A batch's gradient may be short by chance.
        most = control.dominance * _MAX_CORRECTION * math.sqrt(full_step / usual) if usual else 0.0
        spread = control.sensitivity * self._direction / (self._direction_size + TINY)
        self._effect, self._largest_effect = -gain * spread, -most * usual * spread
        control.aim(self.margin, self._allowed)
        newton = control.newton(self._direction, self._multiplier, usual) if gain > 0 else 0.0
        self.newton = storable(min(max(newton, -most), most))

    def gamma(self) -> float:
        """The share of the optimizer's step to take, while the multipliers have yet to build up.

        An output's steady rise may use up a quarter of its slack, and undo half of the largest
        correction.
        """
        known, last = self.filter, self.scales.gamma
        rise = known.steady_trend
        slack = torch.where(
            rise > 0, self.average.upper - known.mean, known.mean - self.average.lower
        )
        undone = (-self._largest_effect * rise.sign()).clamp_min(0) / 2
        allowed = slack.clamp_min(0) / 4 + undone + 0.03 * self.margin
        share = float((allowed / rise.abs()).nan_to_num(math.inf).min())
        is_gaining = ((slack < self.margin / 2) & (rise * known.velocity_to(known.mean) > 0)).any()
        most = last if is_gaining else min(_RECOVERY * last, 1.0)
        return min(max(last * max(share, 0.5), _MIN_GAMMA), most)

    @property
    def is_untried(self) -> bool:
        """Whether the run has just started inside, so that a step could jump out unforeseen."""
        return self.scales.steps <= _FIRST_STEPS and bool((self._slack(self.filter.mean) > 0).all())

    def affordable(self, means: Tensor) -> float:
        """The share of a step that uses up half the slack, if it leads to these ``means``."""
        change, mean = self._tangent(means) - self._value, self.filter.mean
        slack = torch.where(change > 0, self.average.upper - mean, mean - self.average.lower)
        shares = (0.5 * slack / change.abs()).nan_to_num(0.0)  # The step may leave fn's domain.
        return float(shares.where(self._value.isfinite() & (change != 0), 1.0).min().clamp(0, 1))

    def conclude(self, gamma: float, others: float) -> dict[str, Any]:
        """The memory for the next step. ``others`` is a checksum of ``average.others``."""
        is_disturbed, is_told = (
            self._stored.get("others", others) != others,
            self._stored.get("told"),
        )
        if is_disturbed and not is_told:
            warn(self.average.moved_by_others(), StallWarning)
        self._memory |= {"others": others, "told": bool(is_told or is_disturbed)}
        known, scales = self.filter, self.scales
        z = self._control.updated(self.newton / max(gamma, 0.3) * self._direction, self._rate_share)
        is_useless = (self.watch.waiting >= 2 * PATIENCE) & (z.abs() > self._z.abs())
        z = self._z.where(is_useless, z)  # An output may have no gradient, and never answer.
        is_outside = bool((self._slack(known.smooth) < 0).any())
        if scales.force_square > ((1 + is_outside) * self._allowed) ** 2 * scales.gradient_square:
            z = 0.95 * z
        factor = min(max(self._rate / scales.rate, 0.5), 2.0) if scales.rate else 1.0
        known.rescale(factor)
        self._fit.rescale(factor)
        known.trend = known.trend * (gamma / scales.gamma)
        known.correction = self.newton * self._effect
        # Other constraints may undo the correction, so no unusual change is counted on.
        usual = 2 * known.change_square.sqrt()
        estimate = known.mean + (known.steady_trend + known.correction).clamp(-usual, usual)
        error = (known.error_square + known.step_variance).sqrt()
        slack, is_known = self._slack(estimate), (known.count >= 10) | (known.repeats >= 30)
        inside = (slack > 0.5 * self.average.sigmas * error) & is_known & (known.count > 0)
        self.watch.look_at_estimate(slack, error, inside, self._rate > scales.peak_rate)
        self.complaints = self.watch.complaints(self.average, known, slack, self.margin)
        scales.gamma, scales.rate = gamma, self._rate
        scales.peak_rate = max(scales.peak_rate, self._rate)
        report = {"estimate": estimate, "error": error, "margin": self.margin}
        report |= {"inside": (inside & (not is_disturbed)).to(error), "z": z}
        return (
            self._memory
            | report
            | vars(known)
            | vars(self.watch)
            | vars(scales)
            | vars(self._fit)
            | self.average.place()
        )

    def near_a_bound(self) -> list[int]:
        """The places of the outputs that are not inside by more than their margin."""
        return (self._slack(self.filter.smooth) <= self.margin).nonzero().flatten().tolist()

    def _slack(self, value: Tensor) -> Tensor:
        slack = torch.minimum(self.average.upper - value, value - self.average.lower)
        return slack.clamp_max(1e300).masked_fill(self.filter.count == 0, 1e300)
