"""W, what the base optimizer makes of a gradient: its step is about −W·g.

A solver uses W only to spread a change of the multipliers over the elements. Any W has the same
fixed points, so a rough one will do.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from .._distributed._shards import Shards

_SOFTENING = 0.1


class Scaling(NamedTuple):
    """W = rate/√(second + floor) on one tensor; without a ``second`` moment, just the rate."""

    rate: Any
    second: Tensor | None = None
    floor: Any = 0.0

    def diagonal(self) -> Any:
        """W as a number, or as a tensor that is not to be written to."""
        if self.second is None:
            return self.rate
        return (self.second + self.floor).rsqrt_().mul_(self.rate)

    def averaged(self, mean: Callable[[Tensor], Tensor]) -> Any:
        """W as one number for each group of elements over which ``mean`` averages."""
        rate = mean(self.rate) if isinstance(self.rate, Tensor) else self.rate
        return Scaling(
            rate, None if self.second is None else mean(self.second), self.floor
        ).diagonal()

    def times(self, gamma: float) -> Scaling:
        """The scaling γW."""
        return self._replace(rate=self.rate * gamma)


def pooled(
    scalings: Sequence[Scaling], sizes: Sequence[int], total: Callable[[list[Tensor]], Tensor]
) -> Any:
    """One number for W on several tensors of ``sizes`` elements, which ``total`` adds up."""
    parts = list(zip(scalings, sizes))
    known = [(own, size) for own, size in parts if own.second is not None]
    weight = sum(
        total([own.rate]) if isinstance(own.rate, Tensor) else own.rate * size
        for own, size in parts
        if own.second is None
    )
    if known:
        seconds = total([own.second for own, _ in known if own.second is not None])
        root = (seconds / sum(size for _, size in known) + known[0][0].floor).sqrt()
        weight = weight + sum(own.rate * size for own, size in known) / root
    return weight / max(sum(sizes), 1)


def softened(scalings: Sequence[Scaling], size: int, shards: Shards) -> list[Any]:
    """The diagonals of W on tensors of ``size`` elements in all, with no element far above most.

    Adam's own W is lr/eps where the loss has had no gradient. A change of the multipliers would
    throw those elements far away.
    """
    sums = [own.second.sum() for own in scalings if own.second is not None]
    lift = shards.sum(sum(sums[1:], sums[0])) * (_SOFTENING**2 / max(size, 1)) if sums else 0.0
    return [own._replace(floor=lift + own.floor).diagonal() for own in scalings]
