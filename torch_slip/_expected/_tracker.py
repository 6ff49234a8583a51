"""One ``Expected`` during one step: from its batch to its estimates, its γ and its report."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._functions._combine import Tangent
from .._sets._protocol import recall
from .._warn import warn
from ..constraints._expected import Average, Gradient
from ..errors import StallWarning
from ._filter import Filter
from ._multipliers import Multipliers
from ._pool import Pool, resized
from ._slope import SlopeFit
from ._vectors import CPU, TINY, Scalars
from ._watch import PATIENCE, Watch

_LOW_RATE = 0.2
"""Below this share of the highest rate, an output hardly answers, and z changes more slowly."""

_MIN_GAMMA, _RECOVERY = 0.1, 1.2
"""For the share γ of the optimizer's step: its usual floor, and its fastest rise."""

_OUTLIER = 30.0
"""One batch counts for at most this many standard deviations, lest it mislead many steps."""

_FIRST_STEPS = 10
"""This many steps from a start inside are tried on the batch before they are taken."""

_RESIZE_PERIOD = 10
"""After them, the number of batches in a step is chosen anew this often."""


@dataclass
class Pace(Scalars):
    """The last step's learning rate and γ, and the highest rate so far."""

    rate: float = 0.0
    gamma: float = 1.0
    peak_rate: float = 0.0


class Tracker:
    """Starts from what was ``stored`` after the last step, and changes none of it.

    Its public methods are in the order of their use.
    """

    def __init__(self, average: Average, stored: dict[str, Any], rate: float) -> None:
        self.average, self._stored, self._rate = average, stored, rate
        self.multipliers = Multipliers(stored, average.lower, average.upper, rate)
        self.complaints: dict[int, str] = {}
        self._filter = Filter.recalled(stored, average.size)
        self._watch = Watch.recalled(stored, average.size)
        self._last, self._fit = Pace.recalled(stored), SlopeFit.recalled(stored)
        self._steps = self.multipliers.scales.steps
        self._memory: dict[str, Any] = {}

    def fetch(self) -> None:
        """Load this step's batches. Without ``batches=`` there is only the loop's own."""
        average = self.average
        self._batches = before = self._stored.get("batches", 1) if average.feed else 1
        if average.feed and self._steps > _FIRST_STEPS and self._steps % _RESIZE_PERIOD == 0:
            self._batches = resized(before, average, self._filter)
            self._filter.resize_batches(self._batches / before)
        self._memory["batches"] = self._batches
        average.fetch(self._batches)

    def first_gradient(self) -> Gradient:
        """Evaluate the batch here, and return this rank's gradient along the multipliers."""
        average = self.average
        pool = Pool(average, self._batches)
        self._own = pool.means
        self._means, weights = average.pooled(self._own)
        if self._means.isinf().any():
            raise average.not_finite("value")
        self._tangent = self._tangent_near(self._means, pool.output.detach())
        self._value = self._tangent(self._means)
        direction = self.multipliers.first_direction(self._value, self._filter)
        return pool.gradient(self._tangent.pull_back(direction) * weights)

    def _tangent_near(self, means: Tensor, like: Tensor) -> Tangent:
        """``combine`` about a running mean of the batches' means, which is never out of range."""
        average = self.average
        if average.combine is None:
            return Tangent(None, means, like, average.label)
        center, seen = (
            recall(self._stored, x, len(means), CPU) for x in ("center", "center_count")
        )
        is_seen = means.isfinite()
        seen = seen + is_seen
        center = center.lerp(means.where(is_seen, center), (3 / (seen + 2)).clamp(0.01, 1))
        self._memory |= {"center": center, "center_count": seen}
        center, presence = center.masked_fill(seen == 0, math.nan), seen / self._steps
        return Tangent(average.combine, center, like, average.label, presence)

    def second_gradient(self, slope: float) -> Gradient | None:
        """Evaluate the batch at the last step's start, and update the estimates by the difference.

        If the Newton step has a second direction, return this rank's gradient along it. A gradient
        from one step back serves as well, and no graph has to last for two backward passes.

        Args:
            slope: The product of the first gradient with the last step.
        """
        average, known = self.average, self._filter
        pool = Pool(average, self._batches)
        change = (self._own - pool.means).nan_to_num(math.nan, math.nan, math.nan)
        change, weights = average.pooled(change)
        self._update_estimates(change, slope)
        self._margin = average.sigmas * (known.error_square + known.sway).sqrt()
        direction = self.multipliers.second_direction(known, self._margin)
        if direction is None:
            return None
        return pool.gradient(self._tangent.pull_back(direction) * weights)

    def _update_estimates(self, change: Tensor, slope: float) -> None:
        known, means = self._filter, self._means
        # The loop has kept its batch if that gives at the last point just what it gave then. A
        # count can do so by chance, so the step must also have changed it.
        last = recall(self._stored, "last_means", len(means), CPU)
        same = ((means - change).nan_to_num(0.0) - last).abs() <= 1e-14 * last.abs()
        is_new_batch = not (same.all() and (change.abs() > 0).any())
        self._memory["last_means"] = means.nan_to_num(0.0)
        if self.average.combine is not None:
            change = self._value - self._tangent(means - change.nan_to_num(0.0))
        self._watch.look_at_batch(self._value, change, self._steps)
        value, change = self._without_outliers(change)
        change, variance = self._fit.refine(known, change, self.multipliers.plane.first, slope)
        known.variance = known.variance + variance
        known.update(value, change, is_new_batch)
        # The way in from outside says nothing of how an output will sway once it is there.
        self._smooth_slack = slack = self._slack(known.smooth)
        known.measure_sway((slack >= 0) | (self._slack(known.mean) <= slack))

    def _without_outliers(self, change: Tensor) -> tuple[Tensor, Tensor]:
        """The batch's value and ``change``. A rare event is no outlier.

        An outlier's value is cut to what a sound batch could give, and its change is not used.
        """
        known = self._filter
        error = self._value - change.nan_to_num(0.0) - known.mean
        most = _OUTLIER * known.noise.sqrt()
        is_known = (known.count > 20) & (most > 0) & (self._watch.constant < 0.5)
        is_outlier = is_known & (error.abs() > most)
        value = (known.mean + most * error.sign()).where(is_outlier, self._value)
        return value, change.masked_fill(is_outlier, math.nan)

    def gamma(self, alone: bool) -> float:
        """The share of the optimizer's step to take, while the multipliers have yet to build up.

        An output's steady rise may use up a quarter of its slack. It may also undo half a
        correction, if ``alone`` says that no exact constraint will. Near its bound, an output that
        few batches show may wander as far between two of them as it would in one full step.
        """
        known, last = self._filter, self._last.gamma
        rise = known.steady_trend
        slack = self._slack_ahead(rise)
        allowed = slack.clamp_min(0) / 4 + alone * self.multipliers.reach + 0.03 * self._margin
        share = float((allowed / rise.abs()).nan_to_num(math.inf).min())
        presence = float(known.presence.where(self._smooth_slack <= self._margin, 1.0).min())
        most = min(_RECOVERY * last, math.sqrt(presence))
        if (
            last < 1
            and ((slack < self._margin / 2) & (rise * (known.mean - known.smooth) > 0)).any()
        ):
            most = min(most, last)  # An output is still gaining on its bound.
        return min(max(last * max(share, 0.5), _MIN_GAMMA), most)

    @property
    def is_untried(self) -> bool:
        """Whether the run has just started inside, so that a step could jump out unforeseen."""
        return self._steps <= _FIRST_STEPS and bool((self._slack(self._filter.mean) > 0).all())

    def affordable(self, means: Tensor) -> float:
        """The share of a step that uses up half the slack, if it leads to these ``means``."""
        change = self._tangent(means) - self._value
        shares = (0.5 * self._slack_ahead(change) / change.abs()).nan_to_num(0.0)  # NaN: fn failed.
        return float(shares.where(self._value.isfinite() & (change != 0), 1.0).min().clamp(0, 1))

    def conclude(self, gamma: float, others: float) -> dict[str, Any]:
        """The memory for the next step. ``others`` is a checksum of ``average.others``."""
        known, last, rate = self._filter, self._last, self._rate
        pace = min(rate / (_LOW_RATE * last.peak_rate + TINY), 1.0)
        stuck = self._watch.waiting >= 2 * PATIENCE  # An output may have no gradient.
        outside = bool((self._smooth_slack < 0).any())
        memory = self._memory | self.multipliers.memory(gamma, pace, stuck, outside)
        factor = min(max(rate / last.rate, 0.5), 2.0) if last.rate else 1.0
        known.allow_for_drift(pace)  # A run that comes to rest can average over more batches.
        known.rescale(factor)
        self._fit.rescale(factor)
        known.trend = known.trend * (gamma / last.gamma)
        known.correction = self.multipliers.effect()
        memory |= self._report(others) | vars(Pace(rate, gamma, max(last.peak_rate, rate)))
        return memory | vars(known) | vars(self._watch) | vars(self._fit) | self.average.place()

    def _report(self, others: float) -> dict[str, Any]:
        """What ``info`` says of the new point. This also collects the ``complaints``."""
        average, known = self.average, self._filter
        is_disturbed, is_told = (
            self._stored.get("others", others) != others,
            self._stored.get("told"),
        )
        if is_disturbed and not is_told:
            warn(average.moved_by_others(), StallWarning)
        # Other constraints may undo the correction, so no unusual change is counted on.
        usual = 2 * known.change_square.sqrt()
        estimate = known.mean + (known.steady_trend + known.correction).clamp(-usual, usual)
        error = (known.error_square + known.step_variance).sqrt()
        slack, is_known = self._slack(estimate), (known.count >= 10) | (known.repeats >= 30)
        inside = (slack > 0.5 * average.sigmas * error) & is_known & (known.count > 0)
        self._watch.look_at_estimate(slack, error, inside, self._rate > self._last.peak_rate)
        self.complaints = self._watch.complaints(average, known, self._margin)
        is_stale = bool(average.feed and average.feed.has_run_out)
        return {
            "estimate": estimate,
            "error": error,
            "margin": self._margin,
            "inside": (inside & (not (is_disturbed or is_stale))).to(error),
            "others": others,
            "told": bool(is_told or is_disturbed),
        }

    def near_a_bound(self) -> list[int]:
        """The places of the outputs that are not inside by more than their margin."""
        return (self._smooth_slack <= self._margin).nonzero().flatten().tolist()

    def _slack(self, value: Tensor) -> Tensor:
        slack = torch.minimum(self.average.upper - value, value - self.average.lower)
        return slack.clamp_max(1e300).masked_fill(self._filter.count == 0, 1e300)

    def _slack_ahead(self, change: Tensor) -> Tensor:
        """The distance of each estimate from the bound that ``change`` leads toward."""
        mean = self._filter.mean
        return torch.where(change > 0, self.average.upper - mean, mean - self.average.lower)
