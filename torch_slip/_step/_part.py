"""The tensor work of a step under a few rows: their Gram products, and the new point."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from operator import mul

import torch
from torch import Tensor

from .._vector import dot_pieces, dots, rounding
from ..constraints._dense import GradientLinear
from ._base import Base, rate
from ._slot import Slot
from ._weights import Products


class Part:
    """The ``slots`` of one param group and dtype that the same blocks, its ``readers``, read.

    The base optimizer's step is ``reach``·``move``, and the j-th column of WJᵀ is
    ``weight``·``pushes[j]``: under SGD the factors save making new tensors.
    """

    def __init__(self, slots: list[Slot], readers: list[int]) -> None:
        self.slots, self.readers, self._group = slots, readers, slots[0].group
        self._buffers: list[list[Tensor]] = []
        self._rows: list[tuple[int, int, float]] = []
        """Each row's index, its gradient's place in ``gradients``, and its sign."""
        self.release()

    def release(self) -> None:
        """Let go of the step's tensors."""
        self.gradients: list[list[Tensor]] = []
        self._pushes: list[list[Tensor]] = []
        self._move: list[Tensor] = []

    def _combine(self, z: list[float]) -> list[float]:
        """The coefficient of each gradient in Jᵀz."""
        coefficients = [0.0] * len(self.gradients)
        for row, place, sign in self._rows:
            coefficients[place] += sign * z[row]
        return coefficients

    def begin(
        self, linears: list[GradientLinear], starts: list[int], base: Base, z: list[float]
    ) -> None:
        """Take this part's share of the gradients, and add Jᵀz to those of the loss."""
        self.gradients, self._rows = [], []
        for b in self.readers:
            for row, (output, sign) in enumerate(linears[b].sides, starts[b]):
                self._rows.append((row, len(self.gradients) + output, sign))
            for gradient in linears[b].gradients:
                own = dict(zip(map(id, linears[b].params), gradient))
                self.gradients.append([_cast(own[id(s.param)], s.dtype) for s in self.slots])
        self._fed = [0.0] * len(self.gradients)
        if base.remembers(self._group):
            self._fed = self._combine(z)
            for gradient, coefficient in zip(self.gradients, self._fed):
                alpha = _storable(self.slots[0].sign * coefficient)
                for slot, g in zip(self.slots, gradient):
                    slot.grad = torch.add(slot.grad, g, alpha=alpha, out=slot.spare)

    def measure(self, base: Base) -> Tensor:
        """The inner products that ``products`` needs, once the base optimizer has stepped."""
        slots, weight = self.slots, base.uniform_scaling(self._group)
        if base.is_plain(self._group):
            self._move, self._reach = [s.grad for s in slots], -slots[0].sign * rate(self._group)
        else:
            self._move, self._reach = [torch.sub(s.y, s.old, out=s.spare) for s in slots], 1.0
        move, gradients = dot_pieces(self._move), list(map(dot_pieces, self.gradients))
        if weight is None:
            self._weight, (weighted, *pushes) = 1.0, map(dot_pieces, self._weigh())
        else:
            self._weight, self._pushes, weighted, pushes = weight, self.gradients, move, gradients
        pairs = [(move, weighted)]
        for j, gradient in enumerate(gradients):
            for other in [move, *pushes[: j + 1]]:
                pairs.append((gradient, other))
        return dots(pairs).view(-1)

    def _weigh(self) -> list[list[Tensor]]:
        """The move over W, and then each gradient times W, from the slots' ``scaling``."""
        while len(self._buffers) < len(self.gradients):
            self._buffers.append([slot.blank() for slot in self.slots])
        inverse, self._pushes = [slot.scaling for slot in self.slots], self._buffers
        for gradient, push in zip(self.gradients, self._pushes):
            for g, scale, out in zip(gradient, inverse, push):
                torch.div(g, scale, out=out)
        torch._foreach_mul_(inverse, self._move)
        return [inverse, *self._pushes]

    def products(self, numbers: Iterator[float]) -> Products:
        """The products for u, the base step plus WJᵀz, from the ``numbers`` of ``measure``."""
        energy = next(numbers) * self._reach * self._reach / self._weight
        moved: list[float] = []
        gram: list[list[float]] = []
        for j in range(len(self.gradients)):
            moved.append(next(numbers) * self._reach)
            gram.append([g * self._weight for g in islice(numbers, j + 1)])
            for k in range(j):
                gram[k].append(gram[j][k])
        slopes = [own + sum(map(mul, row, self._fed)) for own, row in zip(moved, gram)]
        energy += sum(map(mul, moved, self._fed)) + sum(map(mul, slopes, self._fed))
        found = Products([], [], [], max(energy, 0.0))
        for row, j, sign in self._rows:
            found.rows.append(row)
            found.slope.append(sign * slopes[j])
            found.gram.append([sign * other * gram[j][k] for _, k, other in self._rows])
        if len(gram) > 1:
            # Rounding can make the products of nearly opposite gradients contradict each other,
            # and the weights would then run away. This keeps the matrix an upper bound.
            for j, entries in enumerate(found.gram):
                entries[j] *= 1 + rounding(self.slots[0].dtype)
        return found

    def write(self, scale: float, z: list[float]) -> None:
        """Store the start plus ``scale``·(u − WJᵀz)."""
        alpha, ys = _storable(scale * self._reach), []
        for slot, move in zip(self.slots, self._move):
            ys.append(torch.add(slot.old, move, alpha=alpha, out=slot.y))
        for push, fed, coefficient in zip(self._pushes, self._fed, self._combine(z)):
            torch._foreach_add_(
                ys, push, alpha=_storable(scale * self._weight * (fed - coefficient))
            )
        for slot in self.slots:
            slot.store()


def _cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return tensor if tensor.dtype is dtype else tensor.to(dtype)


def _storable(factor: float) -> float:
    """``factor`` within the range of float32, outside which the kernels refuse it."""
    return max(-3e38, min(factor, 3e38))
