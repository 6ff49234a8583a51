"""The barrier parameter μ_k and the margin θ_k, which both decay as k^−0.7."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .._distributed._shards import Shards, shards_of
from .._solvers._margin import Margin
from .._solvers._protocol import Gradients
from .._solvers._slots import Slot, rate
from .._vector import WIDE
from ._base import sgd_scaling
from ._plan import Plan

DECAY = 0.7

_SAMPLES = 3
_PERIOD = 32
_OUTLIER = 1e4
_LOW_RATE = 1e-3

_SHARE, _ADAPTIVE_SHARE = 1e-3, 1e-9
"""μ₁, summed over the inequalities, as a share of the first step's decrease. Adam turns any force
above its eps into a full step, so a stronger barrier would erase the weights that the loss does not
reach, such as unseen embedding rows, far from any boundary."""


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
    def is_given(self) -> bool:
        return self.mu1 is not None or self.theta0 is not None

    @property
    def wants_sample(self) -> bool:
        due = len(self.samples) < _SAMPLES or (self.steps + 1) % _PERIOD == 0
        return due and self.mu1 is None

    def with_sample(self, energy: float, cap: float) -> Schedule:
        """The schedule after one more sample, unless it comes from a zero or overflowing gradient.

        A late sample counts only if it is far smaller. After a start far from the optimum, the
        first ones would keep a barrier strong enough to bias the answer.
        """
        if not (0 < energy < math.inf and 0 < cap < math.inf):
            return self
        if len(self.samples) < _SAMPLES:
            return replace(self, samples=[*self.samples, [energy, cap]])
        outdated = energy * _OUTLIER < _typical(self.samples)[0]
        return replace(self, samples=[[energy, cap]] * _SAMPLES) if outdated else self

    def mu(self, rate: float, plan: Plan) -> float:
        """μ for the next step."""
        decay = (self.steps + 1) ** -DECAY
        if self.mu1 is not None:
            return self.mu1 * decay
        energy, cap = _typical(self.samples) if self.samples else (0.0, 0.0)
        share = (_ADAPTIVE_SHARE if plan.adaptive else _SHARE) / max(plan.barriers, 1)
        return share * min(energy * max(self.peak_rate, rate), cap) * decay

    def margin(self) -> Margin:
        """θ for the next step."""
        return Margin(self.theta0, (self.steps + 2) ** -DECAY)

    def is_low(self, rate: float) -> bool:
        """Whether steps at ``rate`` are so short that rounding would swamp the multipliers."""
        return rate < _LOW_RATE * self.peak_rate

    def advanced(self, rate: float) -> Schedule:
        """The schedule after a step at ``rate``."""
        peak = max(self.peak_rate, rate)
        return Schedule(self.mu1, self.theta0, self.steps + 1, peak, self.samples)


def sample_of(plan: Plan, gradients: Gradients, top: float) -> Tensor:
    """A sample from the gradients of the constrained parameters, whose highest rate is ``top``."""
    sums: dict[Shards, Tensor] = {}
    layout = plan.layout
    for (slot, *_), g, x in zip(
        layout.groups, layout.join(gradients.dense), layout.join(Slot.read)
    ):
        squares, shards = g.square().sum(), shards_of([slot.param], "A constraint")
        if slot.traits.adaptive:
            energy = g.abs().sum() * (rate(slot.group) / top)
        else:
            energy = squares * (rate(slot.group) ** 2 / sgd_scaling(slot).rate / top)
        part = torch.stack([energy, squares, x.square().sum()])
        sums[shards] = part.to(plan.problem.ranks.device, WIDE) + sums.get(shards, 0.0)
    energy, gradient, size = torch.stack([shards.sum(part) for shards, part in sums.items()]).sum(0)
    return torch.stack([energy, (gradient * size.clamp_min(1)).sqrt()])


def _typical(samples: list[list[float]]) -> list[float]:
    """The first sample, unless the next two show it to be an outlier."""
    first, median = samples[0], sorted(samples)[len(samples) // 2]
    outlier = len(samples) == _SAMPLES and not 1 / _OUTLIER < first[0] / median[0] < _OUTLIER
    return median if outlier else first
