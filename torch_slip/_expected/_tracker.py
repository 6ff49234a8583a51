"""One ``Expected`` during one step: from its batch to its estimates, multipliers and force."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from .._distributed._shards import fixed_signs
from .._functions._combine import Tangent
from .._sets._protocol import recall
from .._warn import warn
from ..constraints._expected import Average, Gradient
from ..errors import StallWarning
from ._filter import Filter
from ._multipliers import HORIZON, control, sensitivities
from ._vectors import CPU, TINY
from ._watch import Watch

_FORGETTING = 0.05

_RAMP, _STRONGEST = 100, 10.0
"""A force may be one loss gradient long for each ``_RAMP`` steps, up to ``_STRONGEST``."""

_SPIKE = 1.2
"""A batch's force is cut to this many times that length, or its usual length if that is more."""

_LOW_RATE = 0.1
"""Below this share of the highest rate, an output hardly answers, and z changes more slowly."""

_FIRST_STEPS = 10


@dataclass
class Scales:
    """What the steps have been like. The squares are running means.

    Attributes:
        gradient_square: Of the norm of the loss's gradient.
        force_square: Of the norm of this constraint's force.
        opposition: Minus the cosine of the angle between those two.
        jacobian_square: Of the norm of an output's gradient, on average over the outputs.
        jacobians: How many times that has been measured.
        rate: The last step's learning rate, times its γ.
    """

    steps: int = 0
    gradient_square: float = 0.0
    force_square: float = 0.0
    opposition: float = 0.0
    jacobian_square: float = 0.0
    jacobians: int = 0
    rate: float = 0.0
    peak_rate: float = 0.0
    gamma: float = 1.0

    def blend(self, usual: float, new: float) -> float:
        """A running mean with this step's term."""
        return usual + max(1 / self.steps, _FORGETTING) * (new - usual)


class Tracker:
    """Starts from what was ``known`` after the last step, and changes none of it.

    Call ``estimate``, ``force``, ``limit`` and ``conclude`` in that order.
    """

    def __init__(self, average: Average, known: dict[str, Any], rate: float) -> None:
        self.average, self._known, self._rate = average, known, rate
        self.filter = Filter.recalled(known, average.size)
        self.watch = Watch.recalled(known, average.size)
        self.scales = Scales(**{f.name: known[f.name] for f in fields(Scales) if f.name in known})
        self.scales.steps += 1
        self._z = recall(known, "z", average.size, CPU)
        self._memory: dict[str, Any] = {}
        self.complaints: dict[int, str] = {}

    def estimate(self, before: Tensor) -> None:
        """Evaluate the batch here. It gave the means ``before`` at the last step's start."""
        average, scales = self.average, self.scales
        self._output = average.evaluate()
        means, change, self._shares = average.pooled(self._output, before)
        if means.isinf().any():
            raise average.not_finite("value")

        # The loop has kept its batch if that gives at the last point just what it gave then. A
        # count can do so by chance, so the step must also have changed it.
        last = recall(self._known, "last_means", len(means), CPU)
        same = ((means - change).nan_to_num(0.0) - last).abs() <= 1e-14 * last.abs()
        is_new_batch = not (same.all() and (change.abs() > 0).any())
        self._memory["last_means"] = means.nan_to_num(0.0)

        self._tangent = self._tangent_near(means)
        self._value = self._tangent(means)
        if average.combine is not None:
            change = self._value - self._tangent(means - change.nan_to_num(0.0))
        self.filter.update(self._value, change, is_new_batch)
        self.watch.look_at_batch(self._value, change)

        rate = self._rate * scales.gamma
        self.filter.rescale(min(max(rate / scales.rate, 0.5), 2.0) if scales.rate else 1.0)
        self.margin = average.sigmas * (self.filter.error_square + self.filter.sway).sqrt()

    def _tangent_near(self, means: Tensor) -> Tangent:
        """``combine`` about a running mean of the batches' means, which is never out of range."""
        average = self.average
        if average.combine is None:
            return Tangent(None, means, self._output, average.label)
        center, seen = (recall(self._known, x, len(means), CPU) for x in ("center", "center_count"))
        is_seen = means.isfinite()
        seen = seen + is_seen
        center = center.lerp(means.where(is_seen, center), (3 / (seen + 2)).clamp(0.01, 1))
        self._memory |= {"center": center, "center_count": seen}
        center, presence = center.masked_fill(seen == 0, math.nan), seen / self.scales.steps
        return Tangent(average.combine, center, self._output, average.label, presence)

    def force(self) -> Gradient:
        """Jᵀz on this rank's batch, by one backward pass."""
        average, scales = self.average, self.scales
        relative = sensitivities(self.filter, self.margin)
        slope = (scales.jacobian_square * relative).sqrt()
        usual = math.sqrt(scales.gradient_square)
        unit = usual / slope if scales.jacobians else torch.zeros_like(slope)
        self._allowance = self._allowed_length()
        excess = (self._z.abs() * slope / (self._allowance * usual + TINY)).clamp_min(1)
        pace = min(self._rate / (_LOW_RATE * scales.peak_rate + TINY), 1.0)
        bounds = average.lower, average.upper
        z, self._z = control(self._z, self.filter, bounds, self.margin, unit, excess, pace)

        # With nothing to push, the pass still measures the gradients, for when there is.
        seen = self._value.isfinite()
        self._pushes = bool((z * seen).any())
        z = (z if self._pushes else fixed_signs(z, scales.steps).to(z)) * seen
        self._expected_square = float(z.square() @ relative)
        output, self._output = self._output, self._output.detach()
        return average.gradient(output, self._tangent.pull_back(z) * self._shares)

    def _allowed_length(self) -> float:
        """How long the force may be, in gradients of the loss.

        Adam's moments would keep a long force from early in a run, and slow all later steps. So
        the allowance starts at 1 and rises with the steps. Once an output has been near its bound,
        more is allowed while it stays outside, and as far as the force cancels the gradient.
        """
        known, scales = self.filter, self.scales
        beyond = -self._slack(known.smooth)
        was_near = recall(self._known, "was_near", len(beyond), CPU).bool()
        was_near = was_near | ((beyond < self.margin) & (known.count > 0))
        self._memory["was_near"] = was_near.to(beyond)
        stays = (beyond > 0) & (self._slack(known.mean + HORIZON * known.recent_velocity) < 0)
        allowed = max(scales.steps / _RAMP, 1.0) + 1.5 * bool((was_near & stays).any())
        allowed += 2.5 * max(scales.opposition - 0.2, 0.0) * bool(was_near.any())
        return min(allowed, _STRONGEST)

    def limit(self, force_norm: float, gradient_norm: float, sum_norm: float) -> float:
        """The share of the force to apply, given the norms of it, the gradient and their sum."""
        scales, square = self.scales, force_norm**2
        if square and self._expected_square:
            scales.jacobians += 1
            miss = square / self._expected_square - scales.jacobian_square
            scales.jacobian_square += max(1 / scales.jacobians, _FORGETTING) * miss
        if square and self._pushes:
            cosine = (sum_norm**2 - square - gradient_norm**2) / (2 * force_norm * gradient_norm)
            scales.opposition += 0.2 * (min(max(-cosine, -1.0), 1.0) - scales.opposition)
        scales.gradient_square = scales.blend(scales.gradient_square, gradient_norm**2)
        longest = _SPIKE * math.sqrt(
            max(scales.force_square, self._allowance**2 * scales.gradient_square)
        )
        share = min(longest / force_norm, 1.0) if self._pushes and square else 0.0
        scales.force_square = scales.blend(scales.force_square, share**2 * square)
        if scales.force_square > _STRONGEST**2 * scales.gradient_square:
            self._z = 0.95 * self._z
        return share

    @property
    def is_untried(self) -> bool:
        """Whether the run has just started inside, so that a step could jump out unforeseen."""
        return self.scales.steps <= _FIRST_STEPS and bool((self._slack(self.filter.mean) > 0).all())

    def affordable(self, means: Tensor) -> float:
        """The share of a step that uses up half the slack, if it leads to these ``means``."""
        change, mean = (self._tangent(means) - self._value).nan_to_num(0.0), self.filter.mean
        slack = torch.where(change > 0, self.average.upper - mean, mean - self.average.lower)
        return min(float((0.5 * slack / change.abs()).min()), 1.0)

    def conclude(self, gamma: float, others: float) -> dict[str, Any]:
        """The memory for the next step. ``others`` is a checksum of ``average.others``."""
        is_disturbed, is_told = self._known.get("others", others) != others, self._known.get("told")
        if is_disturbed and not is_told:
            warn(self.average.moved_by_others(), StallWarning)
        self._memory |= {"others": others, "told": bool(is_told or is_disturbed)}
        known, scales = self.filter, self.scales
        estimate, error = (
            known.mean + known.velocity,
            (known.error_square + known.change_noise).sqrt(),
        )
        slack, is_known = self._slack(estimate), (known.count >= 10) | (known.repeats >= 30)
        inside = (slack > 0.5 * self.average.sigmas * error) & is_known & (known.count > 0)
        self.watch.look_at_estimate(slack, error, inside, self._rate > scales.peak_rate)
        self.complaints = self.watch.complaints(self.average, known, slack, self.margin)
        scales.gamma, scales.rate = gamma, gamma * self._rate
        scales.peak_rate = max(scales.peak_rate, self._rate)
        report = {"estimate": estimate, "error": error, "margin": self.margin}
        report |= {"inside": (inside & (not is_disturbed)).to(error), "z": self._z}
        return (
            self._memory
            | report
            | vars(known)
            | vars(self.watch)
            | vars(scales)
            | self.average.place()
        )

    def _slack(self, value: Tensor) -> Tensor:
        slack = torch.minimum(self.average.upper - value, value - self.average.lower)
        return slack.clamp_max(1e300).masked_fill(self.filter.count == 0, 1e300)
