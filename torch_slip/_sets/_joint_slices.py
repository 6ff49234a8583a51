"""The slices of many tensors in one sequence, so that their norms are computed together."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._distributed._shards import LONGEST_ROW, Slices
from .._torch import local
from .._vector import WIDE
from ._region import Join
from ._scaling import Scaling


class JointSlices:
    """``Slices`` for each of a list of tensors."""

    def __init__(self, each: list[Slices]) -> None:
        self.each, self._counts = each, [slices.count for slices in each]

    @staticmethod
    def of(regions: Sequence[Any], join: Join) -> JointSlices:
        """The slices of ``regions``, on one tensor each. ``join`` stacks those of one shape."""
        if len(regions) == 1:
            return regions[0].slices
        each, place = [], 0
        for stack in join(local):
            count = stack.numel() // local(regions[place].params[0]).numel()
            each.append(regions[place].slices.each[0].stacked(count))
            place += count
        return JointSlices(each)

    def sums(self, tensors: Sequence[Tensor]) -> Tensor:
        """The sum of each slice, in float64."""
        return _joined(list(map(Slices.sum, self.each, tensors)))

    def norms(self, tensors: Sequence[Tensor], longest: int = LONGEST_ROW) -> Tensor:
        """As ``Slices.norms``."""
        return _joined([slices.norms(x, longest) for slices, x in zip(self.each, tensors)])

    def weights(self, scalings: Sequence[Scaling], device: torch.device) -> Any:
        """W as one number for each slice, or as one for all."""
        found = [scaling.averaged(slices.mean) for slices, scaling in zip(self.each, scalings)]
        if len(found) == 1:
            return found[0]
        pairs = zip(found, self._counts)
        return torch.cat(
            [
                w if torch.is_tensor(w) else torch.full((n,), w, dtype=WIDE, device=device)
                for w, n in pairs
            ]
        )

    def spread(self, numbers: Tensor, dtype: torch.dtype) -> list[Tensor]:
        """One number for each slice, ready to broadcast over each tensor."""
        numbers = numbers if numbers.dtype is dtype else numbers.to(dtype)
        parts = [numbers] if len(self.each) == 1 else numbers.split_with_sizes(self._counts)
        return list(map(Slices.expand, self.each, parts))


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)
