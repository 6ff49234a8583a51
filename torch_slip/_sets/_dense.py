"""A Jacobian that is held as matrices."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from .._distributed._shards import Shards, local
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
