"""Noticing each output that stays outside or too near its bounds, and saying why."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..constraints._expected import Average
from ._filter import Filter
from ._vectors import Vectors

PATIENCE = 100

_RARE = 0.2
"""An output is a rare event if it answers to the parameters on fewer than this share of batches."""


@dataclass
class Watch(Vectors):
    """How long each output has been in trouble.

    Attributes:
        absent: For how many batches in a row it has been NaN.
        flat: The running share of batches on which a step left it exactly as it was.
        doubtful: Counts up in a step in which it is near a bound but not inside, and else down.
        record: Its least distance from the bounds since it was last near them.
        waiting: The steps since it set that record.
        warned: 1 after a warning, and 2 after one that it is far outside.
    """

    absent: Tensor
    flat: Tensor
    doubtful: Tensor
    record: Tensor
    waiting: Tensor
    warned: Tensor

    def look_at_batch(self, value: Tensor, change: Tensor) -> None:
        self.absent = (self.absent + 1) * value.isnan()
        self.flat = self.flat + change.isfinite() * (1.0 * (change == 0) - self.flat) * 2 / PATIENCE

    def look_at_estimate(
        self, slack: Tensor, error: Tensor, inside: Tensor, warming_up: bool
    ) -> None:
        far = -slack > 3 * error
        self.doubtful = (self.doubtful + torch.where(inside | far, -1, 1)).clamp_min(0)
        nearer = far & ((self.record == 0) | (2 * error - slack < self.record))
        self.record = torch.where(nearer, -0.95 * slack, self.record) * (slack < 0)
        self.waiting = (self.waiting + (not warming_up)) * (~nearer & (self.record > 0))

    def complaints(self, average: Average, known: Filter, margin: Tensor) -> dict[int, str]:
        """What there is to say that has not been said, by the output's place."""
        level = torch.maximum(self.doubtful, self.absent).ge(PATIENCE).to(self.warned)
        level = level.masked_fill(self.waiting >= PATIENCE, 2)
        places = (level > self.warned).nonzero().flatten().tolist()
        self.warned = self.warned.maximum(level)
        return {i: self._reason(i, average, known, float(margin[i])) for i in places}

    def _reason(self, i: int, average: Average, known: Filter, margin: float) -> str:
        if self.absent[i] >= PATIENCE:
            return (
                f"has been NaN on {self.absent[i]:.0f} batches in a row, so nothing is known of "
                "it. Use larger batches, or ones that hold every group. If NaN does not stand for "
                "an empty group, look for a log or a root below 0."
            )
        lower, upper, noise = average.lower[i], average.upper[i], math.sqrt(known.noise[i])
        found = f"is at about {known.mean[i]:.4g} ± {math.sqrt(known.variance[i]):.2g}, "
        bounds = f"({lower:.4g}, {upper:.4g})"
        if self.waiting[i] >= PATIENCE:
            found += f"outside {bounds}, and has come no nearer in {PATIENCE} steps"
        else:
            found += f"and may be outside {bounds}. It has lacked its margin for {PATIENCE} steps"
        if 1 - self.flat[i] < _RARE and noise > 0:
            return (
                f"{found}: only {1 - self.flat[i]:.0%} of the batches show what a step does to it. "
                "If it rests on a rare event, the batch is too small: use larger batches, or ones "
                "that hold the event more often. Otherwise the learning rate is too low."
            )
        if self.waiting[i] >= PATIENCE:
            return (
                f"{found}. Either the bound cannot be met by this model beside the other "
                "constraints, or the learning rate is too low to get there. Loosen it, or raise that."
            )
        is_narrow = 2 * margin > upper - lower
        if (
            is_narrow
            and 2 * average.sigmas * noise / math.sqrt(known.count[i]) > (upper - lower) / 2
        ):
            return (
                f"{found}: the batch is too small for these bounds. One batch's value has a "
                f"standard deviation of {noise:.3g}. Use larger batches, or wider bounds."
            )
        if is_narrow:
            return (
                f"{found}: the learning rate is too high for these bounds, since the value moves "
                f"so fast that it needs a margin of {margin:.3g}. Lower the rate, or let it decay."
            )
        return (
            f"{found}: pushing harder has not gained the {margin:.3g} that it needs. Loosen this "
            "bound or one that opposes it, or use larger batches or a lower learning rate."
        )
