"""Several batches in one step, as one larger batch, where a single one is too small for the bounds.

Between two bounds an estimate needs a margin on each side, and no force helps once its error is
wider than the gap. Only more samples do. So the number of batches follows the measured noise, as in
adaptive sampling (Byrd, Chin, Nocedal and Wu, 2012). One bound always leaves room for a margin.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._functions._combine import flat
from .._functions._draws import Draws
from ..constraints._expected import Average, Gradient
from ._filter import Filter

_MAX_BATCHES = 8

_WIDEST = 0.8
"""The batches are doubled if an estimate's error would take a margin of this share of the gap.

They are halved below half that share. Either changes it by √2, so the next choice will not undo it.
"""


def resized(count: int, average: Average, known: Filter) -> int:
    """How many batches a step should read, if ``known`` was learned at ``count`` of them."""
    shares = average.sigmas * known.steady_variance.sqrt() / (average.upper - average.lower)
    widest = float(shares.max())
    if widest < _WIDEST / 2:
        return max(count // 2, 1)
    if widest > _WIDEST and 2 * count <= average.most_batches(_MAX_BATCHES):
        return 2 * count
    return count


class Pool:
    """The first ``count`` batches that ``average`` has fetched, at the stored parameters.

    There is never more than one batch's graph. With several, each is run again for the gradient.

    Attributes:
        means: This rank's means, flat. Each is over the batches in which it is not NaN.
        output: What the function returned for the first batch.
    """

    def __init__(self, average: Average, count: int) -> None:
        self._average, self._draws = average, Draws(average.devices) if count > 1 else None
        if count == 1:
            self.output = average.evaluate()
            self.means = flat(self.output)
            return
        outputs = [average.evaluate(index).detach().clone() for index in range(count)]
        each = flat(torch.stack(outputs)).view(count, -1)
        seen = (~each.isnan()).to(each)
        self.output = outputs[0]
        self.means = each.nanmean(0).masked_fill(each.isinf().any(0), torch.inf)  # Not inf − inf.
        self._shares = seen / seen.sum(0).clamp_min(1)

    def gradient(self, weights: Tensor) -> Gradient:
        """This rank's part of the gradient of ``weights`` · ``means``."""
        average = self._average
        if self._draws is None:
            return average.gradient(self.output, weights)
        total: Gradient = {}
        with self._draws.replayed():
            for index, shares in enumerate(self._shares):
                parts = average.gradient(average.evaluate(index), weights * shares)
                total |= {p: total[p] + part if p in total else part for p, part in parts.items()}
        return total
