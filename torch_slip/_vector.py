"""Algebra on lists of tensors, so that the parameters are never joined into one."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

WIDE = torch.float64
"""The dtype of constraint values, multipliers and every sum over a whole tensor."""

# A CPU kernel adds a float32 tensor in a few long chains, and loses up to 1e-3 of a sum over
# millions of elements. Pieces of these lengths, added in float64, keep that near 1e-7 for a norm,
# which decides feasibility, and 1e-5 for an inner product.
_NORM_PIECE = 512
_DOT_PIECE = 1 << 17


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype of moments and arithmetic for parameters stored as ``dtype``."""
    return dtype if dtype is WIDE else torch.float32


def rounding(dtype: torch.dtype) -> float:
    """The relative error allowed for in a value computed from numbers of ``dtype``.

    A half-precision sum is accumulated in float32 and rounded once, so it needs fewer ulps.
    """
    return torch.finfo(dtype).eps * (4.0 if dtype.itemsize >= 4 else 0.5)


def least_positive(dtype: torch.dtype) -> float:
    """The least number above 0 that survives a CPU which flushes subnormal float32 numbers."""
    return 2.0**-24 if dtype is torch.float16 else torch.finfo(dtype).tiny


def norm_pieces(tensors: Iterable[Tensor]) -> list[Tensor]:
    """The elements of ``tensors`` as matrices with short rows; views, where the layout allows."""
    pieces = []
    for tensor in tensors:
        if not tensor.is_contiguous():
            tensor = tensor.permute(tensor.dim_order())
        flat = tensor.reshape(-1)
        whole = len(flat) - len(flat) % _NORM_PIECE
        if whole:
            pieces.append(flat[:whole].view(-1, _NORM_PIECE))
        if whole < len(flat) or not whole:
            pieces.append(flat[whole:].view(1, len(flat) - whole))
    return pieces


def norm_of(pieces: Sequence[Tensor]) -> Tensor:
    """The Euclidean norm of ``norm_pieces``, in float64 with shape (1,)."""
    norm, norms = torch.linalg.vector_norm, []
    for piece in pieces:
        norms.append(norm(piece, 2, 1, dtype=None if piece.itemsize >= 4 else torch.float32))
    return norm(torch.cat(norms), 2, 0, True, dtype=WIDE)


def dot_pieces(tensors: Iterable[Tensor]) -> list[Tensor]:
    """The elements of ``tensors`` as vectors that are short enough for an accurate ``dot``."""
    pieces = []
    for tensor in tensors:
        flat = tensor if tensor.ndim == 1 else tensor.reshape(-1)
        if flat.numel() > _DOT_PIECE and flat.is_cpu and flat.dtype is not WIDE:
            pieces.extend(flat.split(_DOT_PIECE))
        else:
            pieces.append(flat)
    return pieces


def dots(pairs: Sequence[tuple[list[Tensor], list[Tensor]]]) -> Tensor:
    """The inner product of each pair of ``dot_pieces``, all of one layout, as a float64 column."""
    terms: list[Tensor] = []
    # Piece by piece, so that each is read from memory once and then from the cache.
    for together in zip(*[map(torch.dot, left, right) for left, right in pairs]):
        terms += together
    return torch.stack(terms).view(-1, len(pairs), 1).sum(0, dtype=WIDE)


def dot(left: Iterable[Tensor], right: Iterable[Tensor]) -> Tensor:
    """The inner product of two lists of tensors, as a float64 scalar on their device."""
    terms: list[Tensor] = []
    for pair in zip(left, right):
        a, b = pair if pair[0].dtype is pair[1].dtype else (t.to(WIDE) for t in pair)
        terms += map(torch.dot, dot_pieces([a]), dot_pieces([b]))
    return terms[0].to(WIDE) if len(terms) == 1 else torch.stack(terms).sum(dtype=WIDE)


def largest(tensor: Tensor) -> Tensor:
    """The largest element, NaN if there is one, and -inf for an empty tensor."""
    return tensor.amax() if tensor.numel() else tensor.new_full((), -torch.inf)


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
        return self._combine(torch.add, torch._foreach_add, other)

    def __sub__(self, other: Vector | Tensor | float) -> Vector:
        return self._combine(torch.sub, torch._foreach_sub, other)

    def __mul__(self, other: Vector | Tensor | float) -> Vector:
        return self._combine(torch.mul, torch._foreach_mul, other)

    def __truediv__(self, other: Vector | Tensor | float) -> Vector:
        return self._combine(torch.div, torch._foreach_div, other)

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
