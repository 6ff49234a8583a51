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

_RARE = 0.8
"""An output rests on a rare event if it is just the same on more than this share of batches."""


@dataclass
class Watch(Vectors):
    """How long each output has been in trouble.

    Attributes:
        absent: For how many batches in a row it has been NaN.
        last_value: Its value on the last batch.
        constant: The running share of batches that gave that value again, at both points.
        doubtful: Counts up in a step in which it is near a bound but not inside, and else down.
        record: Its least distance from the bounds since it was last within them.
        waiting: The steps since it set that record.
        warned: The gravest trouble that has been warned of: 1 drift, 2 doubt, 3 no progress.
    """

    absent: Tensor
    last_value: Tensor
    constant: Tensor
    doubtful: Tensor
    record: Tensor
    waiting: Tensor
    warned: Tensor

    def look_at_batch(self, value: Tensor, change: Tensor, count: int) -> None:
        is_same = ((change == 0) & (value == self.last_value)).to(value)
        self.constant = self.constant.lerp(is_same, max(1 / count, 2 / PATIENCE))
        self.absent, self.last_value = (self.absent + 1) * value.isnan(), value.nan_to_num(0.0)

    def look_at_estimate(self, slack: Tensor, error: Tensor, inside: Tensor, warms: bool) -> None:
        """``slack`` is the distance inside the bounds. No time counts while the rate ``warms``."""
        far = -slack > 3 * error
        self.doubtful = (self.doubtful + torch.where(inside | far, -1, 1)).clamp_min(0)
        nearer = far & ((self.record == 0) | (2 * error - slack < self.record))
        self.record = torch.where(nearer, -0.95 * slack, self.record) * (slack < 0)
        self.waiting = (self.waiting + (not warms)) * (~nearer & (self.record > 0))

    def complaints(self, average: Average, known: Filter, margin: Tensor) -> dict[int, str]:
        """What there is to say that has not been said, by the output's place."""
        outward = torch.where(known.slow_drift > 0, average.upper, average.lower)
        is_near = (outward - known.mean) * known.slow_drift.sign() < 2 * margin
        drifts = known.is_drifting & (known.count > 2 * PATIENCE) & is_near
        level = torch.where(self.doubtful.maximum(self.absent) >= PATIENCE, 2.0, drifts.to(margin))
        level = level.masked_fill(self.waiting >= PATIENCE, 3)
        places = (level > self.warned).nonzero().flatten().tolist()
        self.warned = self.warned.maximum(level)
        return {i: self._complaint(i, average, known, float(margin[i])) for i in places}

    def _complaint(self, i: int, average: Average, known: Filter, margin: float) -> str:
        if self.absent[i] >= PATIENCE:
            return (
                f"has been NaN on {self.absent[i]:.0f} batches in a row, so nothing is known of "
                "it. Use larger batches, or ones that hold every group. If NaN does not stand for "
                "an empty group, look for a log or a root below 0."
            )
        found = f"is at about {known.mean[i]:.4g} ± {known.error_square[i].sqrt():.2g}"
        bounds = f"({average.lower[i]:.4g}, {average.upper[i]:.4g})"
        if self.warned[i] == 3:
            found += f", outside {bounds}, and has come no nearer in {PATIENCE} steps."
        elif self.warned[i] == 2:
            found += f", has lacked its margin for {PATIENCE} steps, and may be outside {bounds}."
        else:
            return (
                f"{found}, but recent batches differ from that by {known.slow_drift[i]:+.2g} on "
                f"average, which the steps do not explain. The estimate lags, so it may be outside "
                f"{bounds}. Shuffle the batches. If the data drift, tighten the bound by as much."
            )
        return f"{found} {self._cause(i, average, known, margin)}"

    def _cause(self, i: int, average: Average, known: Filter, margin: float) -> str:
        noise, width = math.sqrt(known.noise[i]), float(average.upper[i] - average.lower[i])
        if self.constant[i] > _RARE and noise > 0:
            return (
                f"It rests on a rare event: {self.constant[i]:.0%} of the batches give the same "
                "value, so the batch is too small. Use larger ones, or ones that hold the event."
            )
        if self.warned[i] == 3:
            return (
                "Either the bound cannot be met by this model beside the other constraints, or the "
                "learning rate is too low to get there. Loosen the bound, or raise the rate."
            )
        if 2 * margin < width:
            return (
                f"The force has not gained the margin of {margin:.3g}. Loosen this bound or one "
                "that opposes it, or narrow the margin by larger batches or a lower learning rate."
            )
        if average.sigmas * noise / math.sqrt(known.count[i]) > 0.35 * width:
            return (
                f"One step's sample has a standard deviation of {noise:.3g}, so the batch is too "
                "small for these bounds. Use larger batches, or wider bounds."
            )
        return (
            f"It moves so fast that it needs a margin of {margin:.3g}, so the learning rate is too "
            "high for these bounds. Lower it, or let it decay."
        )
