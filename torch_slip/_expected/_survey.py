"""What a step's batches show at its start: values, the last step's effect, and gradients."""

from __future__ import annotations

import torch
from torch import Tensor

from .._distributed._ranks import Ranks
from .._vector import WIDE


def pooled(values: Tensor, ranks: Ranks) -> tuple[Tensor, Tensor]:
    """The sum of ``values`` over the ranks that have one, and the number of those."""
    seen = values == values
    if ranks.group is None:
        return values.where(seen, 0.0), seen.to(WIDE)
    both = ranks.sum(torch.stack([values.where(seen, 0.0), seen]))
    return both[0], both[1]
