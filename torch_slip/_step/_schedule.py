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
from .._vector import WIDE, sum_of
from ._base import sgd_scaling
from ._plan import Plan

DECAY = 0.7

_MEASUREMENTS = 3
_PERIOD = 32
_OUTLIER = 1e4
_LOW_RATE = 1e-3

_SHARE, _ADAPTIVE_SHARE = 1e-3, 1e-9
"""μ₁, summed over the inequalities, as a share of the loss's decrease in the first step.

Adam turns any force above its eps into a full step. So under Adam a stronger barrier would erase
the weights that get no gradient, such as unseen embedding rows, far from any boundary.
"""


@dataclass
class Schedule:
    """The number of steps, and the measurements that set μ₁ unless the user gave ``mu1``.

    Each of ``samples`` is a pair: the predicted decrease of the loss per unit of learning rate, and
    a cap, which is the decrease over a step as long as the parameters. The first is multiplied by
    ``peak_rate``, the highest learning rate so far, so that a warm-up does not fix a tiny μ₁.
    Checkpoints store the fields under these names.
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
    def wants_measurement(self) -> bool:
        due = len(self.samples) < _MEASUREMENTS or (self.steps + 1) % _PERIOD == 0
        return due and self.mu1 is None

    def with_measurement(self, decrease: float, cap: float) -> Schedule:
        """The schedule with one more measurement, unless the gradient was zero or overflowed.

        After the first few, a measurement counts only if it is far smaller. Otherwise a start far
        from the optimum would leave a barrier strong enough to bias the answer.
        """
        if not (0 < decrease < math.inf and 0 < cap < math.inf):
            return self
        if len(self.samples) < _MEASUREMENTS:
            return replace(self, samples=[*self.samples, [decrease, cap]])
        outdated = decrease * _OUTLIER < _typical(self.samples)[0]
        return replace(self, samples=[[decrease, cap]] * _MEASUREMENTS) if outdated else self

    def mu(self, rate: float, plan: Plan) -> float:
        """μ for the next step."""
        decay = (self.steps + 1) ** -DECAY
        if self.mu1 is not None:
            return self.mu1 * decay
        decrease, cap = _typical(self.samples) if self.samples else (0.0, 0.0)
        share = (_ADAPTIVE_SHARE if plan.adaptive else _SHARE) / max(plan.barriers, 1)
        return share * min(decrease * max(self.peak_rate, rate), cap) * decay

    def margin(self) -> Margin:
        """θ for the next step."""
        return Margin(self.theta0, (self.steps + 2) ** -DECAY)

    def is_low(self, rate: float) -> bool:
        """Whether steps at ``rate`` are so short that rounding would swamp the multipliers."""
        return rate < _LOW_RATE * self.peak_rate

    def advanced(self, rate: float) -> Schedule:
        """The schedule after a step at ``rate``."""
        max_value = max(self.peak_rate, rate)
        return Schedule(self.mu1, self.theta0, self.steps + 1, max_value, self.samples)


def measure_decrease(plan: Plan, gradients: Gradients, top: float) -> Tensor:
    """The predicted decrease and its cap, for ``Schedule``. ``top`` is the highest rate."""
    sums: dict[Shards, Tensor] = {}
    layout = plan.layout
    for (slot, *_), g, x in zip(
        layout.groups, layout.join(gradients.dense), layout.join(Slot.read)
    ):
        squares, shards = sum_of(torch.square, g), shards_of([slot.param], "A constraint")
        if slot.traits.adaptive:
            decrease = sum_of(torch.abs, g) * (rate(slot.group) / top)
        else:
            decrease = squares * (rate(slot.group) ** 2 / sgd_scaling(slot).rate / top)
        part = torch.stack([decrease, squares, sum_of(torch.square, x)])
        sums[shards] = part.to(plan.problem.ranks.device, WIDE) + sums.get(shards, 0.0)
    decrease, gradient, size = torch.stack([shards.sum(part) for shards, part in sums.items()]).sum(
        0
    )
    return torch.stack([decrease, (gradient * size.clamp_min(1)).sqrt()])


def _typical(samples: list[list[float]]) -> list[float]:
    """The first measurement, unless the next two show it to be an outlier."""
    first, median = samples[0], sorted(samples)[len(samples) // 2]
    outlier = len(samples) == _MEASUREMENTS and not 1 / _OUTLIER < first[0] / median[0] < _OUTLIER
    return median if outlier else first
