"""The *band* of each output of the callables: the interval that it must stay in, less margins."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._functions._function import Function
from ..._sets._protocol import recall
from .._margin import required_slack
from .._protocol import Memory, Step
from ._outputs import joined


class Bounds(NamedTuple):
    """``lower`` < outputs < ``upper``, on the host. They change only with the rounding error."""

    lower: Tensor
    upper: Tensor
    half_width: Tensor
    roundoff: Tensor
    equality: Tensor

    @staticmethod
    def of(functions: Sequence[Function], roundoffs: Sequence[Tensor]) -> Bounds:
        own = [
            torch.stack([*function.band(), roundoff, torch.full_like(roundoff, function.equality)])
            for function, roundoff in zip(functions, roundoffs)
        ]
        lower, upper, roundoff, equality = torch.cat(own, 1).cpu()
        return Bounds(lower, upper, (upper - lower) / 2, roundoff, equality.bool())

    def slack(self, value: Tensor) -> Tensor:
        """The distance to the nearer bound; −inf where ``value`` is not finite."""
        slack = torch.minimum(self.upper - value, value - self.lower)
        return slack.nan_to_num_(-math.inf, 1e100, -math.inf)


def recalled(functions: Sequence[Function], step: Step, name: str) -> Tensor:
    """The vector over all outputs that the last step left under ``name``, or zeros."""
    host = torch.device("cpu")
    return joined([recall(step.memory.get(f, {}), name, f.outputs, host) for f in functions])


class Bands:
    """The values that a step from the outputs ``start`` may end at, and those that it aims at.

    Attributes:
        min_slack: The slack that each output must keep.
        least: The least slack worth aiming at. For an equality, that is the middle of its band.
        depth: The slack that corrections aim at.
    """

    def __init__(
        self, functions: Sequence[Function], bounds: Bounds, step: Step, start: Tensor
    ) -> None:
        self._functions, self.bounds, self.start = functions, bounds, start
        self._sizes = [function.outputs for function in functions]
        self._slack, self._theta0 = bounds.slack(start), recalled(functions, step, "theta0")
        if not self._theta0.all():
            self._theta0 = self._theta0.where(self._theta0 > 0, step.margin.first(self._slack))
        self._deepest = bounds.half_width / 4
        theta = step.margin.theta(self._theta0, bounds.roundoff).minimum(self._deepest)
        self.min_slack = required_slack(theta, self._slack).masked_fill_(bounds.equality, 0)
        least = step.margin.aim(theta, bounds.roundoff).minimum(bounds.half_width)
        self.depth = self.least = torch.where(bounds.equality, bounds.half_width, least)

    def aim(self, margin: Tensor, moved: Tensor) -> None:
        """Aim further inside by ``margin``, after the base step has ``moved`` the outputs.

        There may be no point that far inside. So the margin stays well below the largest slack of
        the same callable, or below the output's own move.
        """
        parts = self._slack.split_with_sizes(self._sizes)
        deepest = joined([part.amax().expand_as(part) for part in parts])
        self.depth = self.least
        self.deepen(margin.minimum(torch.maximum(deepest / 4, moved / 2)))

    def deepen(self, extra: Tensor) -> None:
        """Aim further in, but leave most of a band free: nearly dependent outputs need it."""
        self.depth = (self.depth + extra).clamp_(max=self._deepest).clamp_(min=self.depth)

    def add_barrier(self, mu: float, diagonal: Tensor, free: Tensor) -> None:
        """Aim at z·slack = μ for each output alone. ``free`` is its value without its force."""
        beyond = self.depth - self.bounds.slack(free)
        extra = ((beyond.square() + 4 * mu * diagonal).sqrt() - beyond) / 2
        self.depth = (self.depth + extra).minimum(self.bounds.half_width)

    def moves(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the most by which the outputs are to move from ``value``."""
        least = (self.bounds.lower - value).add_(self.depth)
        most = (self.bounds.upper - value).sub_(self.depth)
        return least, most.where(self.depth < self.bounds.half_width, least)

    def released(self, z: Tensor, value: Tensor) -> Tensor:
        """``z``, reduced for each output that the step has left far from its bound."""
        return z * ((2 * self.depth).maximum(self._slack) / self.bounds.slack(value)).clamp_max_(1)

    def culprit(self, value: Tensor) -> Function:
        """The callable whose outputs came nearest to their bounds, for their rounding error."""
        nearness = (self.bounds.slack(value) / (self.bounds.roundoff + 1e-300)).split(self._sizes)
        return self._functions[int(torch.stack([part.amin() for part in nearness]).argmin())]

    def extremes(self, value: Tensor) -> tuple[float, float]:
        """The largest inequality value, and the least θ."""
        both = torch.stack([self.bounds.slack(value), self.min_slack])
        slack, theta = both.masked_fill_(self.bounds.equality, math.inf).amin(1).tolist()
        return -slack, theta

    def memory(self, z: Tensor) -> Memory:
        """What each callable's next step needs."""
        names = "multipliers", "theta0", "floor"
        vectors = z, self._theta0, self.bounds.roundoff
        parts = zip(*(vector.split_with_sizes(self._sizes) for vector in vectors))
        return {function: dict(zip(names, own)) for function, own in zip(self._functions, parts)}
