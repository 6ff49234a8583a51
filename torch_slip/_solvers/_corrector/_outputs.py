"""The outputs of several callables at one point, as one vector with one Jacobian."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..._functions._function import Function, Gradient
from .._layout import Layout
from .._slots import Slot

Parts = list[Tensor]
"""A vector over the parameters, with a tensor for each group of a ``Layout``."""

_BATCH = 1 << 22
"""The most elements that a batched backward pass may handle."""


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """A vector over the outputs, which is kept on the CPU, on ``device``. It does not wait."""
    return (tensor.pin_memory() if device.type == "cuda" else tensor).to(device, non_blocking=True)


def joined(vectors: Sequence[Tensor]) -> Tensor:
    """``vectors`` end to end. A lone one is not copied."""
    return vectors[0] if len(vectors) == 1 else torch.cat(list(vectors))


class Outputs:
    """``functions`` evaluated at the stored parameters. Gradients follow ``layout``."""

    def __init__(self, functions: Sequence[Function], layout: Layout) -> None:
        self._each = {function: function.evaluate() for function in functions}
        self.layout, self.value = layout, joined([at.value for at in self._each.values()])

    def vjp(self, seed: Tensor) -> Parts:
        """Jᵀ·``seed``: one backward pass for each callable."""
        seeds = seed.split_with_sizes([function.outputs for function in self._each])
        first, *others = (self._parts(at.vjp(own)) for at, own in zip(self._each.values(), seeds))
        return [sum(terms, start) for start, *terms in zip(first, *others)]

    def jacobian(self) -> Iterator[Tensor]:
        """J, a few rows at a time, as a matrix over all elements."""
        slots = [slot for group in self.layout.groups for slot in group]
        for function, at in self._each.items():
            most = max(_BATCH // function.work, 1)
            for first in range(0, function.outputs, most):
                rows = list(range(first, min(first + most, function.outputs)))
                stacks = at.jacobian_rows(rows)
                yield torch.cat([_columns(slot, stacks, len(rows)) for slot in slots], 1)

    def _parts(self, gradient: Gradient) -> Parts:
        return self.layout.join(lambda s: gradient[s.param] if s.param in gradient else 0 * s.x)


def _columns(slot: Slot, stacks: Gradient, count: int) -> Tensor:
    if slot.param not in stacks:
        return slot.x.new_zeros(count, slot.x.numel(), dtype=slot.dtype)
    return stacks[slot.param].reshape(count, slot.x.numel()).to(slot.dtype)
