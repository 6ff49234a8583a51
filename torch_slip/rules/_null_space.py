"""Projection onto the null space of A in a diagonal metric W, without an n×n matrix."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .._linalg._jacobian import Jacobian
from .._linalg._kkt import Coordinates, conjugate_gradients
from .._vector import largest

_MOST_DENSE_ENTRIES = 1 << 20


class NullSpace(ABC):
    """The rows of A may depend on each other. Vectors are flat, as ``Coordinates`` join them."""

    @abstractmethod
    def project(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """W(v + Aᵀy) and y, for the y with which A maps the first to zero."""

    @abstractmethod
    def lift(self, rows: Tensor) -> Tensor:
        """The d with Ad = ``rows`` that is shortest in the norm of W⁻¹."""


def null_space(A: Jacobian, coordinates: Coordinates, weights: Tensor) -> NullSpace:
    """A factorisation where A is small, and products with A otherwise. W is diag(``weights``)."""
    if not len(A.value):
        return _Everything(weights)
    if 0 < len(A.value) * coordinates.size <= _MOST_DENSE_ENTRIES:
        return _Factored(coordinates.columns(A.matrices()), weights)
    return _Iterated(A, coordinates, weights)


class _Everything(NullSpace):
    def __init__(self, weights: Tensor) -> None:
        self._weights = None if (weights == 1).all() else weights
        self._zero = weights.new_zeros(())

    def project(self, v: Tensor) -> tuple[Tensor, Tensor]:
        return v if self._weights is None else self._weights * v, v.new_zeros(0)

    def lift(self, rows: Tensor) -> Tensor:
        return self._zero


class _Factored(NullSpace):
    """The rows of ``_basis`` are an orthonormal basis of those of A√W."""

    def __init__(self, A: Tensor, weights: Tensor) -> None:
        self._root = weights.sqrt()
        lengths = A.norm(dim=1)
        scaled = A * self._root
        # A row that reads only fixed elements is zero here, but for rounding.
        lengths = torch.where(lengths > 1e-13 * largest(lengths), scaled.norm(dim=1), math.inf)
        left, sigma, right = torch.linalg.svd(scaled / lengths[:, None], full_matrices=False)
        rank = int((sigma > 1e-11 * largest(sigma)).sum())
        self._basis = right[:rank].contiguous()
        self._mixing = left[:, :rank] / sigma[:rank] / lengths[:, None]

    def project(self, v: Tensor) -> tuple[Tensor, Tensor]:
        scaled = self._root * v
        along = self._basis @ scaled
        return self._root * (scaled - along @ self._basis), -(self._mixing @ along)

    def lift(self, rows: Tensor) -> Tensor:
        return self._root * (rows @ self._mixing @ self._basis)


class _Iterated(NullSpace):
    def __init__(self, A: Jacobian, coordinates: Coordinates, weights: Tensor) -> None:
        self._A, self._coordinates, self._weights = A, coordinates, weights
        diagonal = A.gram_diagonal(coordinates.split(weights))
        self._diagonal = torch.where(diagonal > 1e-26 * largest(diagonal), diagonal, 0.0)

    def project(self, v: Tensor) -> tuple[Tensor, Tensor]:
        y = self._solve(-self._push(self._weights * v))
        return self._weights * v + self._pull(y), y

    def lift(self, rows: Tensor) -> Tensor:
        return self._pull(self._solve(rows))

    def _solve(self, rows: Tensor) -> Tensor:
        most = min(4 * len(rows) + 10, 2000)
        return conjugate_gradients(lambda y: self._push(self._pull(y)), rows, self._diagonal, most)

    def _push(self, d: Tensor) -> Tensor:
        return self._A.jvp(self._coordinates.split(d))

    def _pull(self, y: Tensor) -> Tensor:
        return self._weights * self._coordinates.join(self._A.vjp(y))
