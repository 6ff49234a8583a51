"""The Gram matrix JWJᵀ of many outputs, from backward passes alone and in bounded memory."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._distributed._ranks import Ranks
from ..._distributed._shards import Shards, fixed_signs
from ..._vector import WIDE
from .._slots import Slot
from ._outputs import Outputs

MOST_ROWS = 1024
_MOST_ENTRIES = 12 << 20  # 50 MB of gradients, and for the most rows an error of 1%.
_CHUNK = 1 << 19


class Gram(NamedTuple):
    """The ``matrix`` of some ``rows``. Every other row counts as alone, with its ``diagonal``."""

    diagonal: Tensor
    rows: Tensor | None = None
    matrix: Tensor | None = None

    @staticmethod
    def of(matrix: Tensor, rows: Tensor, count: int) -> Gram:
        """For ``count`` rows in all, of which the others get the mean of the diagonal."""
        diagonal = matrix.diagonal().mean().repeat(count)
        return Gram(diagonal.index_copy_(0, rows, matrix.diagonal()), rows, matrix)

    def times(self, factor: Tensor | float) -> Gram:
        matrix = None if self.matrix is None else self.matrix * factor
        return Gram(self.diagonal * factor, self.rows, matrix)

    def apply(self, vector: Tensor) -> Tensor:
        product = self.diagonal * vector
        if self.rows is None or self.matrix is None:
            return product
        return product.index_copy_(0, self.rows, self.matrix.mv(vector[self.rows]))


def dense_gram(at: Outputs, rows: list[int], weights: list[Tensor | float], shards: Shards) -> Gram:
    """The matrix of ``rows``, from the gradient of each.

    Gradients that are too long to hold are folded up with random signs, which keeps their inner
    products on average.
    """
    width, first = _MOST_ENTRIES // len(rows), 0
    roots = torch.cat(
        [
            (w**0.5 * torch.ones_like(x)).flatten()
            for w, x in zip(weights, at.layout.join(Slot.read))
        ]
    )
    if len(roots) > width:
        roots *= fixed_signs(roots)
    table = roots.new_zeros(len(rows), min(len(roots), width))
    for gradients in at.gradients(rows):
        for part in (gradients * roots).split(width, 1):
            table[first : first + len(part), : part.shape[1]] += part
        first += len(gradients)
    matrix = at.value.new_zeros(len(rows), len(rows))
    for chunk in table.split(max(_CHUNK // len(rows), 1), 1):
        wide = chunk.to(WIDE)
        matrix.addmm_(wide, wide.T)
    matrix = shards.sum(matrix).nan_to_num(0.0, 0.0, 0.0)
    return Gram.of(matrix, torch.tensor(rows, device=matrix.device), len(at.value))


def _readers(at: Outputs) -> list[tuple[Tensor, Tensor]]:
    """If no element is read by two outputs: the entries of J, and the output that each is in."""
    count = len(at.value)
    numbers = torch.arange(1, count + 1, dtype=WIDE, device=at.value.device)
    pairs = zip(at.pull(torch.ones_like(numbers)), at.pull(numbers))
    return [
        (entry, (tagged / entry).nan_to_num_(1.0, 1.0, 1.0).round_().clamp_(1, count).long() - 1)
        for entry, tagged in pairs
    ]


def is_separable(at: Outputs, ranks: Ranks) -> bool:
    """Whether no element is read by two outputs, as far as a third backward pass can tell."""
    seed = fixed_signs(at.value) * torch.linspace(1, 2, len(at.value), device=at.value.device)
    wrong = [
        ~((pulled - entry * seed[reader]).abs() <= 0.02 * entry.abs() + 1e-30).all()
        for (entry, reader), pulled in zip(_readers(at), at.pull(seed.to(WIDE)))
    ]
    return not ranks.read(torch.stack(wrong).any())


def separable_gram(at: Outputs, weights: list[Tensor | float], shards: Shards) -> Gram:
    """The matrix of outputs that share no element, which is diagonal, from two backward passes."""
    diagonal = torch.zeros_like(at.value)
    for (entry, reader), weight in zip(_readers(at), weights):
        diagonal.index_add_(0, reader.flatten(), (entry.to(WIDE).square() * weight).flatten())
    return Gram(shards.sum(diagonal))
