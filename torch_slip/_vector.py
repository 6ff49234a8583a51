"""Algebra on lists of tensors, so that the parameters are never joined into one."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from itertools import groupby
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from ._torch import foreach_add, foreach_div, foreach_mul, foreach_norm, foreach_sub, sparse_values

WIDE = torch.float64
"""The dtype of constraint values, multipliers and every sum over a whole tensor."""

Term = Callable[[Tensor], Tensor]
"""An elementwise function."""

# On a CPU, a norm or an inner product adds float32 numbers one after another, and loses up to
# 1e-3 of a sum over millions. Pieces of these lengths keep that near 1e-7 for a norm, which decides
# feasibility, and 1e-5 for an inner product.
_NORM_PIECE = 512
_PIECE = 1 << 17


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype of moments and arithmetic for parameters stored as ``dtype``."""
    return WIDE if dtype is WIDE or dtype is torch.complex128 else torch.float32


def real_shape(tensor: Tensor) -> torch.Size:
    """The shape of ``tensor`` in real numbers, over all ranks."""
    return torch.Size([*tensor.shape, 2]) if tensor.is_complex() else tensor.shape


def elements(tensor: Tensor) -> int:
    """How many real numbers ``tensor`` has, over all ranks."""
    return real_shape(tensor).numel()


def rounding(dtype: torch.dtype) -> float:
    """The relative error allowed for in a value computed from numbers of ``dtype``.

    A half-precision sum is accumulated in float32 and rounded once, so it needs fewer ulps.
    """
    return torch.finfo(dtype).eps * (4.0 if dtype.itemsize >= 4 else 0.5)


def least_positive(dtype: torch.dtype) -> float:
    """The least number above 0 that survives a CPU which flushes subnormal float32 numbers."""
    return 2.0**-24 if dtype is torch.float16 else torch.finfo(dtype).tiny


def ceiling(dtype: torch.dtype) -> float:
    """The largest gradient whose step can be squared and summed without overflow."""
    return 1e60 if dtype is WIDE else 1e12


def pieces(x: Tensor) -> Sequence[Tensor]:
    """``x`` cut along its first dimension, so that on a CPU temporaries fit in the cache."""
    if x.numel() <= _PIECE or not x.is_cpu:
        return [x]
    return x.split(max(_PIECE * len(x) // x.numel(), 1))


def sum_of(term: Term, x: Tensor, dims: tuple[int, ...] = ()) -> Tensor:
    """The sum of the elementwise ``term`` of ``x`` over ``dims``, or over all, in ``pieces``."""
    if len(parts := pieces(x)) == 1:
        return term(x).sum(dims or None)
    sums = (term(part).sum(dims or None) for part in parts)
    if dims and 0 not in dims:
        return torch.cat(list(sums))
    return reduce(Tensor.add_, sums, next(sums).to(WIDE)).to(x.dtype)


def sum_of_squares(x: Tensor) -> Tensor:
    """Σx², good to a few roundings."""
    if x.numel() > _PIECE and x.is_contiguous():  # Then norms of short rows do it in one pass.
        flat, rest = x.view(-1), x.numel() % _NORM_PIECE
        x = torch.cat(
            [flat[:rest], torch.linalg.vector_norm(flat[rest:].view(-1, _NORM_PIECE), 2, 1)]
        )
    return sum_of(torch.square, x)


def plus(x: Any, y: Any, factor: Tensor | float) -> Any:
    """x + factor·y, for numbers, or for tensors in one pass."""
    if not isinstance(x, Tensor):
        return x + factor * y
    return x.addcmul(y, factor) if isinstance(factor, Tensor) else x.add(y, alpha=storable(factor))


def storable(factor: float) -> float:
    """``factor`` within the range of float32, outside which the kernels refuse it."""
    return max(-3e38, min(factor, 3e38))


def norms(tensors: Sequence[Tensor], device: torch.device) -> Tensor:
    """The rough Euclidean norm of each of ``tensors``, in few kernels."""
    found: list[Tensor] = []
    dense = (sparse_values(tensor) if tensor.is_sparse else tensor for tensor in tensors)
    for (dtype, home), alike in groupby(dense, attrgetter("dtype", "device")):
        own = foreach_norm(list(alike), 2, working_dtype(dtype))
        found += own if home == device else [norm.to(device) for norm in own]
    return torch.stack(found)


def dot(left: Iterable[Tensor], right: Iterable[Tensor]) -> Tensor:
    """The inner product of two lists of tensors, as a float64 scalar on their device."""
    terms: list[Tensor] = []
    for pair in zip(left, right):
        a, b = pair if pair[0].dtype is pair[1].dtype else (t.to(WIDE) for t in pair)
        terms += map(torch.dot, pieces(a.reshape(-1)), pieces(b.reshape(-1)))
    return terms[0].to(WIDE) if len(terms) == 1 else torch.stack(terms).sum(dtype=WIDE)


def running_sum(x: Tensor, dim: int) -> Tensor:
    """``cumsum`` in float64. A GPU would add in another order on every rank."""
    if x.is_cpu:
        return x.cumsum(dim, dtype=WIDE)
    total, length, shift = x.to(WIDE, copy=True), x.shape[dim], 1
    while shift < length:
        earlier = total.narrow(dim, 0, length - shift).clone()
        total.narrow(dim, shift, length - shift).add_(earlier)
        shift *= 2
    return total


def totals(terms: Tensor, owner: Tensor, count: int) -> Tensor:
    """The sum of the ``terms`` of each of ``count`` owners, with the same bits on every rank."""
    if terms.is_cpu:
        return terms.new_zeros(count).scatter_add_(0, owner, terms)
    return terms.new_zeros(count).index_put_((owner,), terms, accumulate=True)


def larger(a: Any, b: Any) -> Any:
    """The elementwise maximum of numbers or tensors."""
    if isinstance(a, Tensor):
        return a.clamp(min=b)
    return b.clamp(min=a) if isinstance(b, Tensor) else max(a, b)


def smaller(a: Any, b: Any) -> Any:
    """The elementwise minimum of numbers or tensors."""
    if isinstance(a, Tensor):
        return a.clamp(max=b)
    return b.clamp(max=a) if isinstance(b, Tensor) else min(a, b)


def largest(tensor: Tensor) -> Tensor:
    """The largest element, NaN if there is one, and -inf for an empty tensor."""
    return tensor.amax() if tensor.numel() else tensor.new_full((), -torch.inf)


def max_norm(tensor: Tensor) -> float:
    """The largest absolute element, and 0 for an empty tensor."""
    return float(tensor.abs().amax()) if tensor.numel() else 0.0


class Vector(Sequence[Tensor]):
    """A point or a direction with one tensor per parameter, and elementwise arithmetic.

    The other operand is a vector of the same layout, a number, or a tensor with one element.
    """

    __slots__ = ("parts",)

    def __init__(self, parts: Iterable[Tensor]) -> None:
        self.parts = list(parts)

    def __len__(self) -> int:
        return len(self.parts)

    def __getitem__(self, index: Any) -> Any:
        return self.parts[index]

    def __iter__(self) -> Any:
        return iter(self.parts)

    def _combine(self, each: Any, together: Any, other: Vector | Tensor | float) -> Vector:
        if len(self.parts) == 1:
            return Vector([each(self.parts[0], other[0] if isinstance(other, Vector) else other)])
        if isinstance(other, Tensor):
            return Vector(together(self.parts, [other.reshape(())] * len(self.parts)))
        return Vector(together(self.parts, other.parts if isinstance(other, Vector) else other))

    def __add__(self, other: Vector | Tensor | float) -> Vector:
        return self._combine(torch.add, foreach_add, other)

    def __sub__(self, other: Vector | Tensor | float) -> Vector:
        return self._combine(torch.sub, foreach_sub, other)

    def __mul__(self, other: Vector | Tensor | float) -> Vector:
        return self._combine(torch.mul, foreach_mul, other)

    def __truediv__(self, other: Vector | Tensor | float) -> Vector:
        return self._combine(torch.div, foreach_div, other)

    def __neg__(self) -> Vector:
        return self * -1.0

    def map(self, function: Callable[..., Tensor], *others: Iterable[Any]) -> Vector:
        """Apply ``function`` to each tensor, with the matching items of ``others``."""
        return Vector(map(function, self.parts, *others))

    def dot(self, other: Iterable[Tensor]) -> Tensor:
        """The inner product over the elements that this process holds."""
        return dot(self.parts, other)

    def max(self) -> Tensor:
        """The largest element that this process holds."""
        return torch.stack([largest(part) for part in self.parts]).amax()
