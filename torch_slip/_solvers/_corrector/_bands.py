"""The band that each output of the callables must stay in, with its margins, in one step."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._functions._function import Function
from ..._sets._protocol import recall
from .._margin import kept
from .._protocol import Memory, Step
from .._rounding import rounding_level

_SIGMAS = 3.0
"""The margin for the errors of corrections, in standard deviations."""

_MOST_MARGIN = 0.5

_RETREAT = 0.1
"""The share of its margin by which an output may be asked to back away in one step."""

_ERROR_WEIGHT = 0.05


class Bands:
    """The outputs of ``functions``, joined in order.

    Attributes:
        z: The multipliers, positive against an upper bound and negative against a lower one.
        error: The mean square by which first corrections have missed, per unit of learning rate.
    """

    def __init__(self, functions: Sequence[Function], step: Step) -> None:
        self._functions, self._step = functions, step
        self.floor = torch.cat([rounding_level(function, step) for function in functions])
        self.lower, self.upper = map(torch.cat, zip(*(function.band() for function in functions)))
        self._equality = torch.cat([torch.full_like(f.upper, f.equality) for f in functions]).bool()
        self.z, self.error, self._theta0 = map(self._recall, ("multipliers", "error", "theta0"))
        self.z = self.z * torch.where(self.z > 0, self.upper, self.lower).isfinite()

    def _recall(self, name: str) -> Tensor:
        memory = self._step.memory
        return torch.cat(
            [recall(memory.get(f, {}), name, f.outputs, f.device) for f in self._functions]
        )

    def slack(self, value: Tensor) -> Tensor:
        """The distance to the nearer bound; −inf where ``value`` is not finite."""
        slack = torch.minimum(self.upper - value, value - self.lower).clamp_max(1e100)
        return slack.where(value.isfinite(), -math.inf)

    def start_at(self, value: Tensor, rate: float) -> Tensor:
        """Set the margins for a step from ``value``. Returns a check that it is inside."""
        margin, slack, half = self._step.margin, self.slack(value), (self.upper - self.lower) / 2
        self.start = value
        self._theta0 = torch.where(self._theta0 > 0, self._theta0, margin.first(slack))
        theta = margin.theta(self._theta0, self.floor).minimum(half / 4)
        self._kept = kept(theta, slack).masked_fill(self._equality, 0)
        # Nearly dependent outputs need some of their band to themselves.
        aim = margin.aim(theta, self.floor)
        aim = aim.maximum((aim + _SIGMAS * rate * self.error.sqrt()).minimum(half / 2))
        aim = aim.minimum(slack + (_RETREAT * aim).maximum(self.floor))
        closed, middle = self._equality | (aim >= half), self.lower + half
        self._aims = middle.where(closed, self.lower + aim), middle.where(closed, self.upper - aim)
        self._unit = half.where(closed, aim) + 1e-300
        return (-slack).amax().view(1)

    def rescue(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The bounds for a further correction, which only has to get inside.

        An output that is inside may stay where it is. One that is not aims deeper by half its miss.
        """
        (lower, upper), miss = self._aims, self._kept - self.slack(value)
        deeper, inside = (miss / 2).minimum((upper - lower) / 4), (miss < 0) & (lower < upper)
        return (
            torch.where(inside, lower.minimum(value), lower + deeper.clamp_min(0)),
            torch.where(inside, upper.maximum(value), upper - deeper.clamp_min(0)),
        )

    def aims(self, diagonal: Tensor, value: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """The bounds for a first correction. Under a given μ, each row alone has z·slack = μ there.

        The automatic μ is too small to matter beside the margin for errors.
        """
        (lower, upper), step = self._aims, self._step
        if not step.given_mu:
            return lower, upper
        free = value + z * diagonal
        pressures = torch.stack([lower - free, free - upper]).clamp_min(-1e150)
        slacks = ((pressures.square() + 4 * step.mu * diagonal).sqrt() - pressures) / 2
        slacks = slacks.minimum((upper - lower) / 2)
        return lower + slacks[0], upper - slacks[1]

    def judge(self, value: Tensor, z: Tensor) -> list[Tensor]:
        """Numbers for the fields of ``Verdict`` from ``outside`` to ``theta``."""
        slack = self.slack(value)
        outside = ((slack <= 0) | (slack < self._kept)).any()
        pressing = ((z != 0) | (value < self._aims[0]) | (value > self._aims[1])).any()
        sides = torch.stack([-slack, -self._kept]).masked_fill(self._equality, -math.inf).amax(1)
        return [outside, ((self._kept - slack) / self._unit).amax(), pressing, *sides]

    def learn(self, miss: Tensor, moved: Tensor, rate: float) -> None:
        """Take in the slack that a first correction missed, when a step ``moved`` the outputs.

        A margin would feed on the errors of the corrections that it asks for, so it stays a share
        of the step's own effect. Errors that were far larger than the present ones fade sooner.
        """
        outdated = self.error > (moved.minimum(10 * miss.abs()) / rate).square()
        miss = miss.minimum(moved * (_MOST_MARGIN / _SIGMAS)).nan_to_num(0.0, 0.0, 0.0).clamp_min(0)
        self.error = self.error.lerp(
            (miss / rate).square(), _ERROR_WEIGHT * (1 + 4 * outdated.to(miss))
        )

    def released(self, z: Tensor, value: Tensor) -> Tensor:
        """``z``, less of it for each output that has been pushed far from its bound."""
        expected = (2 * self._unit).maximum(self.slack(self.start))
        return z * (expected / self.slack(value)).clamp_max(1)

    def memory(self, z: Tensor) -> Memory:
        """What each callable's next step needs."""
        entries = {
            "multipliers": z,
            "theta0": self._theta0,
            "floor": self.floor,
            "error": self.error,
        }
        sizes = [function.outputs for function in self._functions]
        parts = zip(*(vector.split_with_sizes(sizes) for vector in entries.values()))
        return {function: dict(zip(entries, own)) for function, own in zip(self._functions, parts)}
