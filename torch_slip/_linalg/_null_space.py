"""Projection onto the null space of A in a diagonal metric W, without an n×n matrix."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .._conjugate_gradients import conjugate_gradients
from .._vector import largest
from ._flat_jacobian import FlatJacobian

_MAX_DENSE_ENTRIES = 1 << 20


class NullSpace(ABC):
    """The rows of A may depend on each other. Vectors are flat, as ``Coordinates`` join them."""

    @abstractmethod
    def project(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """W(v + Aᵀy) and y, for the y with which A maps the first to zero."""

    @abstractmethod
    def lift(self, rows: Tensor) -> Tensor:
        """The d with Ad = ``rows`` that is shortest in the norm of W⁻¹."""


def null_space(A: FlatJacobian, weights: Tensor | None = None) -> NullSpace:
    """A factorisation where A is small, and products with A otherwise. W is diag(``weights``)."""
    weights = A.coordinates.ones() if weights is None else weights
    if not len(A.value):
        return _WholeSpace(weights)
    if 0 < len(A.value) * len(weights) <= _MAX_DENSE_ENTRIES:
        return FactoredNullSpace(A.matrix(), weights, error=A.error)
    return _IteratedNullSpace(A, weights)


class _WholeSpace(NullSpace):
    def __init__(self, weights: Tensor) -> None:
        self._weights = None if (weights == 1).all() else weights
        self._zero = weights.new_zeros(())

    def project(self, v: Tensor) -> tuple[Tensor, Tensor]:
        return v if self._weights is None else self._weights * v, v.new_zeros(0)

    def lift(self, rows: Tensor) -> Tensor:
        return self._zero


class FactoredNullSpace(NullSpace):
    """By a singular value decomposition of A√W, of whose rows ``_span`` is an orthonormal basis.

    With ``complete``, the columns of ``basis`` are one of its null space. Rows that differ by
    no more than their relative ``error`` count as dependent.
    """

    def __init__(
        self, A: Tensor, weights: Tensor, complete: bool = False, error: float = 0.0
    ) -> None:
        self._root = weights.sqrt()
        lengths = A.norm(dim=1)
        scaled = A * self._root
        # A row that reads only fixed elements is zero here, up to rounding.
        lengths = torch.where(lengths > 1e-13 * largest(lengths), scaled.norm(dim=1), math.inf)
        left, sigma, right = torch.linalg.svd(
            (scaled / lengths[:, None]).nan_to_num(0.0), full_matrices=complete
        )
        rank = int((sigma > max(1e-11, 4 * error) * largest(sigma)).sum())
        self._span, self.basis = right[:rank].contiguous(), right[rank:].T
        self._mixing = left[:, :rank] / sigma[:rank] / lengths[:, None]

    def project(self, v: Tensor) -> tuple[Tensor, Tensor]:
        scaled = self._root * v
        along = self._span @ scaled
        return self._root * (scaled - along @ self._span), -(self._mixing @ along)

    def lift(self, rows: Tensor) -> Tensor:
        return self._root * (rows @ self._mixing @ self._span)


class _IteratedNullSpace(NullSpace):
    def __init__(self, A: FlatJacobian, weights: Tensor) -> None:
        self._A, self._weights = A, weights
        diagonal = A.gram_diagonal(weights)
        self._diagonal = torch.where(diagonal > 1e-26 * largest(diagonal), diagonal, 0.0)

    def project(self, v: Tensor) -> tuple[Tensor, Tensor]:
        y = self._solve(-self._A.jvp(self._weights * v))
        return self._weights * v + self._pull(y), y

    def lift(self, rows: Tensor) -> Tensor:
        return self._pull(self._solve(rows))

    def _solve(self, rows: Tensor) -> Tensor:
        most = min(4 * len(rows) + 10, 2000)
        return conjugate_gradients(
            lambda y: self._A.jvp(self._pull(y)), rows, self._diagonal, most
        )[0]

    def _pull(self, y: Tensor) -> Tensor:
        return self._weights * self._A.vjp(y)
