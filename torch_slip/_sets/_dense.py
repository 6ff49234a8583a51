"""Jacobians that are held as matrices."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from .._distributed._shards import Shards, local
from .._vector import WIDE
from ._protocol import Linear


class MatrixLinear(Linear):
    """A Jacobian with one dense or sparse float64 (rows, elements) matrix for each parameter."""

    def __init__(
        self, params: list[Tensor], value: Tensor, shards: Shards, columns: list[Tensor]
    ) -> None:
        super().__init__(params, value, shards)
        self.columns = columns

    def at(self, value: Tensor) -> MatrixLinear:
        """The same Jacobian at a point with another ``value``."""
        moved = MatrixLinear(self.params, value, self.shards, self.columns)
        moved._squares = self._squares
        return moved

    def jvp(self, direction: Sequence[Tensor]) -> Tensor:
        return self._apply(self.columns, direction)

    def vjp(self, z: Tensor) -> list[Tensor]:
        return [m.t().mv(z).view(local(p).shape) for m, p in zip(self.columns, self.params)]

    def gram_diagonal(self, weights: Sequence[Tensor]) -> Tensor:
        return self._apply(self._squares, weights)

    def matrices(self) -> list[Tensor]:
        return [m.to_dense() for m in self.columns]

    @cached_property
    def _squares(self) -> list[Tensor]:
        return [m * m for m in self.columns]

    def _apply(self, columns: list[Tensor], direction: Sequence[Tensor]) -> Tensor:
        terms = [m.mv(d.reshape(-1)) for m, d in zip(columns, direction)]
        return self.shards.sum(sum(terms[1:], terms[0]) if terms else torch.zeros_like(self.value))


class GradientLinear(MatrixLinear):
    """The gradients of a few outputs, kept in the parameters' own dtype until more is asked.

    ``gradients[j][t]`` is that of output j for parameter t. Row i is ``sides[i] = (j, sign)``:
    that output or its negative, so the two sides of an interval share one gradient.
    """

    def __init__(
        self,
        params: list[Tensor],
        value: Tensor,
        shards: Shards,
        gradients: list[list[Tensor]],
        sides: list[tuple[int, float]],
    ) -> None:
        Linear.__init__(self, params, value, shards)
        self.gradients, self.sides = gradients, sides

    @cached_property
    def columns(self) -> list[Tensor]:  # type: ignore[override]
        def row(t: int, output: int, sign: float) -> Tensor:
            gradient = self.gradients[output][t].reshape(-1)
            return gradient if sign > 0 else -gradient

        return [
            torch.stack([row(t, *side) for side in self.sides]).to(WIDE)
            for t in range(len(self.params))
        ]
