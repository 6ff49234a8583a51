"""The line search: constraints first, and the objective only at a point that passed them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._gamma import longest_fractions
from ._direction import PrimalDualStep, correction
from ._iterate import Iterate
from ._metric import Metric
from ._objective import Objective

_TRIALS = 60
_CORRECTIONS = 4
_ARMIJO = 1e-4
_REACH = 10
_FLAT = 0.25
_KEPT_SLACK = 0.1
"""A trial point must keep this share of the slack that the linear model planned for it."""


@dataclass(frozen=True)
class Move:
    """The ``point`` reached by the fraction ``gamma`` of a step."""

    point: Iterate
    gamma: float


class LineSearch:
    """Looks along a direction for a strictly feasible point with a lower barrier function."""

    def __init__(
        self, objective: Objective, metric: Metric, point: Iterate, direction: PrimalDualStep
    ) -> None:
        self.objective, self.metric, self.point = objective, metric, point
        self.flat, self.direction = point.flat, direction
        self.rates, self.slope = point.jvp(direction.d), float(point.g.dot(direction.d))
        self.noise = objective.rounding * abs(point.f) + float(direction.z.dot(point.theta))
        if self.flat.curved:  # f changes with each equality's error, at the rate of its multiplier.
            y = self.flat.P.project(point.g + point.vjp(direction.z))[1]
            self.noise += float(
                y.abs().dot(self.flat.A.value.abs() + self.flat.A.stacked.roundoff())
            )

    def run(self) -> Move | None:
        """The accepted point, which is then stored. Without one, the old point is."""
        point, d, mu = self.point, self.direction.d, self.direction.mu
        if -self.slope > mu * len(self.rates):
            mu = 0.0  # f must fall by itself, or distant boundaries could pay for a rise.
        gamma = 1.0
        if len(self.rates):
            limit = float((self.rates / (point.room + point.s).mul(0.5)).amax())
            gamma = 1.0 if limit <= 1 else 0.99 / limit
        length = float(d.norm())
        if not 0 < length < math.inf:
            return None
        gamma = min(gamma, _REACH * point.extent / length)
        for _ in range(_TRIALS):
            slack, shrink = self._place(gamma)
            if slack is None:
                gamma *= shrink
                continue
            if self.flat.coordinates.read().equal(point.x):
                break
            f = self.objective.value()
            promised, fall = -gamma * self.slope, point.f - f
            if mu:
                promised += mu * float((-gamma * self.rates / point.s).log1p().sum())
                fall += mu * float((slack / point.s).log().sum())
            if not math.isfinite(f):
                gamma /= 4
                continue
            if fall >= _ARMIJO * max(promised, 0.0) - self.noise:
                reached = Iterate(self.flat, f, self.objective.gradient())
                if reached.is_finite() and not self._flattens_out(reached):
                    return Move(reached, gamma)
            # The minimiser of the parabola that starts as promised and ends as found.
            vertex = 0.5 * promised / (promised - fall) if promised > max(fall, 0.0) else 0.25
            gamma *= min(max(vertex, 0.1), 0.5)
        point.store()
        return None

    def _flattens_out(self, reached: Iterate) -> bool:
        """Whether the step has jumped to a plateau, past the range in which f has its shape.

        A parabola that falls so much less than its slope promised is rising steeply at the end.
        """
        step = reached.x - self.point.x
        share = -_FLAT * float(self.point.g.dot(step))
        fell_short = self.point.f - reached.f < share - 10 * self.noise
        return fell_short and abs(float(reached.g.dot(step))) < share

    def _place(self, gamma: float) -> tuple[Tensor | None, float]:
        """Store x + γd, bent to follow the constraints, and return its slacks.

        If that fails, return None and the factor by which γ should shrink.
        """
        point, step = self.point, gamma * self.direction.d
        planned = point.s - gamma * self.rates
        needed = _KEPT_SLACK * torch.minimum(planned, point.s)
        room = torch.maximum(point.room - gamma * self.rates, 1e-3 * planned)
        bend, expected, shrink, worst = torch.zeros_like(step), planned, 0.5, math.inf
        for attempt in range(_CORRECTIONS + 1):
            if not point.retract(point.x + step + bend, self.direction.newton.repair):
                break
            slack = self.flat.slack()
            if not slack.isfinite().all():
                return None, 0.25
            if (slack > needed).all() and all(b.holds() for b in self.flat.bounds):
                return slack, 1.0
            rise = expected - slack
            if not attempt:
                fractions = longest_fractions(gamma * self.rates, rise.clamp_min(0), 0.9 * point.s)
                shrink = min(max(float(fractions.amin()), 0.25), 0.9)
            previous = worst
            worst = float(((needed - slack) / point.lengths).nan_to_num(0.0).amax())
            if attempt == _CORRECTIONS or not worst < 0.7 * previous:
                break
            point.relinearize()
            found = correction(
                self.metric, point, self.direction.mu, room, rise, float(step.norm())
            )
            if found is None:
                break
            bend, expected = found, planned - point.jvp(found)
        return None, shrink
