"""W, the base optimizer's effective learning rate for each element: its step is about −W·g.

A solver uses W only to spread a change of the multipliers over the elements. Any W has the same
fixed points, so a rough one will do.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._distributed._shards import Shards
from .._vector import Term

_SOFTENING = 0.1


class Scaling(NamedTuple):
    """W = rate/(√second + eps) on one tensor; without a ``second`` moment, just the rate."""

    rate: Any
    second: Tensor | None = None
    eps: float = 0.0

    def diagonal(self) -> Any:
        """W as a number, or as a tensor that is not to be written to."""
        return self.rate if self.second is None else self.over(self.second.sqrt())

    def averaged(self, mean: Callable[[Tensor, Term], Tensor]) -> Any:
        """W as one number for each group of elements over which ``mean`` averages a term."""
        if self.second is not None:
            return self.over(mean(self.second, torch.sqrt))
        return mean(self.rate, torch.positive) if isinstance(self.rate, Tensor) else self.rate

    def over(self, root: Tensor, lift: Any = 0.0) -> Tensor:
        """W from ``root`` + ``lift``, the root of the second moment. It overwrites ``root``."""
        return root.add_(lift + self.eps).reciprocal_().mul_(self.rate)

    def times(self, gamma: float) -> Scaling:
        """The scaling γW."""
        return self._replace(rate=self.rate * gamma)


def pooled(
    scalings: Sequence[Scaling], sizes: Sequence[int], total: Callable[[list[Tensor], Term], Tensor]
) -> Any:
    """One number for W on several tensors of ``sizes`` elements, where ``total`` sums a term."""
    parts = list(zip(scalings, sizes))
    known = [(own, size) for own, size in parts if own.second is not None]
    weight = sum(
        total([own.rate], torch.positive) if isinstance(own.rate, Tensor) else own.rate * size
        for own, size in parts
        if own.second is None
    )
    if known:
        roots = total([own.second for own, _ in known if own.second is not None], torch.sqrt)
        root = roots / sum(size for _, size in known) + known[0][0].eps
        weight = weight + sum(own.rate * size for own, size in known) / root
    return weight / max(sum(sizes), 1)


def softened(scalings: Sequence[Scaling], size: int, shards: Shards) -> list[Any]:
    """The diagonals of W on tensors of ``size`` elements in all, with no element far above most.

    Adam's own W is lr/eps where the loss has had no gradient. A change of the multipliers would
    throw those elements far away.
    """
    roots = [None if own.second is None else own.second.sqrt() for own in scalings]
    sums = [root.sum() for root in roots if root is not None]
    lift = shards.sum(sum(sums[1:], sums[0])) * (_SOFTENING / max(size, 1)) if sums else 0.0
    return [
        own.rate if root is None else own.over(root, lift) for own, root in zip(scalings, roots)
    ]
