"""The paper's closed form for γ: the longest fraction of a step that stays in N(θ).

Along a step, an output rises by at most slope·γ + rise·γ², and may rise by ``room`` >= 0. The
positive root has two algebraically equal forms; each sign of the slope takes the one that does not
cancel.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor


def longest_fractions(slope: Tensor, rise: Tensor, room: Tensor) -> Tensor:
    """The root for each output; infinite where the output never runs out of room."""
    root = (slope.square() + 4 * rise * room).sqrt()
    inward = torch.where(rise > 0, (root - slope) / (2 * rise), math.inf)
    return torch.where(slope > 0, 2 * room / (slope + root), inward)


def longest_fraction(slope: float, rise: float, room: float) -> float:
    """The root for one output, on the host."""
    root = math.sqrt(slope * slope + 4 * rise * room)
    if slope > 0:
        return 2 * room / (slope + root)
    return (root - slope) / (2 * rise) if rise > 0 else math.inf
