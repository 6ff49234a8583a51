"""One row of an ``Expected`` from step to step: its margin θ, its aim, and whether it is stuck."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from ._filter import Filter
from ._intervals import student_quantile

_APPROACH = 0.3
"""The share of the way to its aim that a row may go, or has to go, in one step."""

_KEPT = 0.9
"""The share of its margin that a row must keep, or else the step is corrected again."""

_LEAST_COUNT = 10
"""The batches that a row must have seen before it may count as inside."""

PATIENCE = 100


@dataclass
class Status:
    """What is reported of a row after a step, and how long it has been in trouble."""

    estimate: float = 0.0
    error: float = 0.0
    margin: float = 0.0
    inside: bool = False
    cramped: int = 0
    """Counts up in a step in which the margin has no room, and down in any other."""
    slowed: int = 0
    """Likewise for the steps that were cut to a small share for this row's sake."""
    waiting: int = 0
    """The steps outside since the distance from the bounds last fell below ``record``."""
    record: float = 0.0


class Row:
    """A row's ``filter`` and ``status``, between its bounds. ``risk`` is its share of the doubt."""

    def __init__(self, lower: float, upper: float, risk: float, stored: list[Any] | None) -> None:
        self.lower, self.upper, self._risk = lower, upper, risk
        estimate, status = stored or ((), ())
        self.filter, self.status = Filter(*estimate), Status(*status)

    def stored(self) -> list[Any]:
        """What a ``Row`` is made from."""
        return [list(vars(self.filter).values()), list(vars(self.status).values())]

    @property
    def sigmas(self) -> float:
        """The margin in standard errors. A variance rests on at most about 100 batches."""
        return student_quantile(self._risk, min(max(self.filter.count - 1, 3), 100))

    def error(self, length: float) -> float:
        """The standard error of the estimate after a further step of about that ``length``."""
        return math.sqrt(self.filter.variance + self.filter.variance_of(length))

    def room(self, length: float, rate: float) -> tuple[float, float]:
        """The least and the most that this step's linear model may add to the value."""
        if not self.filter.count:
            return -math.inf, math.inf
        (low, high), bias = self._aims(self._theta(length)), self.filter.bias_at(rate)
        return low - bias, high - bias

    def miss(self, effect: float, length: float) -> float:
        """By how much a step with that ``effect`` passes its aim, if it eats into the margin."""
        if self.filter.count < 2:
            return 0.0
        mean, theta = self.filter.mean, self._theta(length)
        if self.lower + _KEPT * theta < mean + effect < self.upper - _KEPT * theta:
            return 0.0
        low, high = self._aims(theta)
        return effect - max(low, min(effect, high))

    def _aims(self, theta: float) -> tuple[float, float]:
        """The least and the most that a step may add, on its way to the margin ``theta``."""
        mean = self.filter.mean
        return _APPROACH * (self.lower + theta - mean), _APPROACH * (self.upper - theta - mean)

    def _theta(self, length: float) -> float:
        return min(self.sigmas * self.error(length), 0.5 * (self.upper - self.lower))

    def headroom(self, length: float) -> float:
        """How many times that ``length`` a step may be, lest it alone could cross a bound."""
        known = self.filter
        doubt = self.sigmas * math.sqrt(known.variance_of(length))
        distance = min(abs(self.upper - known.mean), abs(known.mean - self.lower))
        allowed = 0.5 * max(distance, self.sigmas * math.sqrt(known.variance))
        return allowed / doubt if doubt else math.inf

    def affordable(self, change: float) -> float:
        """The share of a ``change``, measured on a trial, that an estimate inside can afford."""
        mean = self.filter.mean
        if not (self.filter.count and self.lower < mean < self.upper and abs(change) > 0):
            return 1.0
        slack = self.upper - mean if change > 0 else mean - self.lower
        return min(_APPROACH * slack / abs(change), 1.0)

    def conclude(self, length: float, warming_up: bool, slowed: bool) -> None:
        """Judge the step that the filter expects. It may have been ``slowed`` for this row."""
        known, status = self.filter, self.status
        status.estimate, status.error = known.ahead(), self.error(length)
        status.margin = self.sigmas * status.error
        slack = min(self.upper - status.estimate, status.estimate - self.lower)
        # The steps aim at the margin itself, so half of them end just short of it.
        needed = 0.5 if status.inside else 0.9
        status.inside = known.count >= _LEAST_COUNT and slack > needed * status.margin

        near = slack > -status.margin
        narrow = 2 * status.margin > self.upper - self.lower
        cramped = known.count > 0 and (narrow or (near and not status.inside))
        status.cramped = max(status.cramped + (1 if cramped else -1), 0)
        status.slowed = max(status.slowed + (1 if slowed and near else -1), 0)
        if slack > 0 or (narrow and near) or not known.count:
            status.waiting, status.record = 0, 0.0
        elif not 0 < status.record <= 2 * status.error - slack:
            status.waiting, status.record = 0, -0.95 * slack
        elif not warming_up:
            status.waiting += 1

    @property
    def is_stuck(self) -> bool:
        return self.status.waiting >= PATIENCE

    def complaint(self) -> str | None:
        """Why the promise cannot be kept for this row, if that has been so for long."""
        known, status = self.filter, self.status
        if known.unseen >= PATIENCE:
            return (
                f"has been NaN on {known.unseen} batches in a row, so nothing is known of it. The "
                "batch is too small for its group: use larger batches, or ones that hold every "
                "group. If it does not stand for an empty group, look for a log or a root below 0."
            )
        bounds = f"({self.lower:.4g}, {self.upper:.4g})"
        if self.is_stuck:
            return (
                f"is at about {status.estimate:.4g}, outside {bounds}, and has come no nearer in "
                f"{PATIENCE} steps. It seems that the bound cannot be met by this model, beside "
                "the other constraints and at this learning rate. Loosen it."
            )
        if status.slowed >= PATIENCE:
            return (
                "keeps cutting the steps to a fraction: the learning rate is too high for "
                f"{bounds}, since a full step could cross a bound unseen. Lower it."
            )
        if status.cramped < PATIENCE:
            return None
        found = f"needs a margin of {status.margin:.3g}, for which {bounds} leaves no room:"
        at_rest = self.sigmas * math.sqrt(known.noise / known.count)
        if at_rest > min(status.margin, (self.upper - self.lower) / 2) * 0.7:
            return (
                f"{found} the batch is too small. One batch's value has a standard deviation of "
                f"{math.sqrt(known.noise):.3g}. Use larger batches, or wider bounds."
            )
        return (
            f"{found} the learning rate is too high, so that the value moves faster than it can "
            "be measured. The margin falls as the root of the rate. Lower it, or let it decay."
        )
