"""The outputs of several callables at one point, as one vector with one Jacobian."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..._functions._function import Evaluation, Function, Gradient
from .._layout import Layout
from .._slots import Slot

_BATCH = 1 << 22
"""The most elements that a batched backward pass may handle."""

_OVERHEAD = 1 << 17
"""Starting a backward pass costs about as much as handling this many elements."""


class Outputs:
    """``functions`` evaluated at the stored parameters. Gradients follow ``layout``."""

    def __init__(self, functions: Sequence[Function], layout: Layout) -> None:
        self._each, self.layout = [function.evaluate() for function in functions], layout
        self._functions = functions
        self._sizes = [function.outputs for function in functions]
        self.value = torch.cat([evaluation.value for evaluation in self._each])

    def pull(self, seed: Tensor) -> list[Tensor]:
        """Jᵀ·``seed``: one backward pass for each callable."""
        seeds = seed.split_with_sizes(self._sizes)
        first, *others = (self._joined(at.pull(own)) for at, own in zip(self._each, seeds))
        return [sum(terms, start) for start, *terms in zip(first, *others)]

    def _own(self, rows: list[int]) -> Iterator[tuple[Function, Evaluation, list[int]]]:
        """Each callable with its share of the ascending ``rows``, counted from its own first."""
        first = 0
        for function, at in zip(self._functions, self._each):
            yield function, at, [row - first for row in rows if 0 <= row - first < function.outputs]
            first += function.outputs

    def gradients(self, rows: list[int]) -> Iterator[Tensor]:
        """The gradients of ``rows``, a few at a time, as a matrix over all elements."""
        for function, at, own in self._own(rows):
            most = max(_BATCH // function.work, 1)
            for first in range(0, len(own), most):
                count, stacks = len(own[first : first + most]), at.rows(own[first : first + most])
                slots = (slot for group in self.layout.groups for slot in group)
                yield torch.cat([_columns(slot, stacks, count) for slot in slots], 1)

    def cost(self, rows: list[int]) -> int:
        """About how many backward passes the ``gradients`` of ``rows`` are worth."""
        passes = sum(len(own) * f.work / (f.work + _OVERHEAD) for f, _, own in self._own(rows))
        return max(int(passes), 1)

    def _joined(self, gradient: Gradient) -> list[Tensor]:
        return self.layout.join(lambda s: gradient[s.param] if s.param in gradient else 0 * s.x)


def _columns(slot: Slot, stacks: Gradient, count: int) -> Tensor:
    if slot.param not in stacks:
        return slot.x.new_zeros(count, slot.x.numel(), dtype=slot.dtype)
    return stacks[slot.param].reshape(count, slot.x.numel()).to(slot.dtype)
