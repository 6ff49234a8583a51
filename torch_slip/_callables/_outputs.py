"""The outputs of several callables at one point, as one vector with one Jacobian."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate

import torch
from torch import Tensor

from .._solver import Tile
from ..constraints._function import Function, Gradient


class Outputs:
    """``functions`` evaluated at the stored parameters. Gradients come as a tensor a tile."""

    def __init__(self, functions: Sequence[Function], tiles: Sequence[Tile]) -> None:
        self._each, self._tiles = [function.evaluate() for function in functions], tiles
        self._sizes = [function.outputs for function in functions]
        self.value = torch.cat([evaluation.value for evaluation in self._each])

    def pull(self, seed: Tensor) -> list[Tensor]:
        """Jᵀ·``seed``: one backward pass for each callable."""
        seeds = seed.split_with_sizes(self._sizes)
        first, *others = (self._on_tiles(at.pull(own)) for at, own in zip(self._each, seeds))
        return [sum(terms, start) for start, *terms in zip(first, *others)]

    def gradient(self, row: int) -> list[Tensor]:
        """The gradient of one output."""
        ends = zip(self._each, accumulate(self._sizes))
        at, end = next((at, end) for at, end in ends if row < end)
        seed = torch.zeros_like(at.value)
        seed[row - end].fill_(1)
        return self._on_tiles(at.pull(seed))

    def _on_tiles(self, gradient: Gradient) -> list[Tensor]:
        return [tile.gather(gradient) for tile in self._tiles]
