"""Matrix algebra that the spectral sets share. Only ``eigh`` waits for the device."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._torch import local
from .._vector import WIDE
from ..errors import ConstraintError
from ._arguments import one_tensor

F = TypeVar("F", bound=Callable[..., Any])

_MIN_HALF = 128
_POWERS = 10
_MANY, _TINY = 400, 49


def matrix_tensor(tensor: Tensor, owner: str, instead: str) -> Tensor:
    """``tensor``, if it can be flattened to a matrix that is not empty."""
    if one_tensor(tensor, owner, real=False).dim() < 2 or not tensor.numel():
        raise ConstraintError(
            f"{owner} needs a matrix or a convolution's weight, but got shape "
            f"{tuple(tensor.shape)}. For a vector, use {instead}."
        )
    return tensor


def full_precision(function: F) -> F:
    """Run ``function`` with true float32 products, even if the user allows TF32 or bfloat16."""
    backends: list[Any] = [torch.backends.mkldnn.matmul, torch.backends.cuda.matmul]  # type: ignore[attr-defined]

    @wraps(function)
    def precise(*arguments: Any) -> Any:
        allowed = [(backend, backend.fp32_precision) for backend in backends]
        coarse = [(backend, name) for backend, name in allowed if name not in ("none", "ieee")]
        try:
            for backend, _ in coarse:
                backend.fp32_precision = "ieee"
            return function(*arguments)
        finally:
            for backend, name in coarse:
                backend.fp32_precision = name

    return precise  # type: ignore[return-value]


class MatrixShape:
    """How the real numbers of ``tensor`` are read as one or more matrices.

    Those are its last two dimensions if ``batched``, and otherwise the first and all the others.
    """

    def __init__(self, tensor: Tensor, batched: bool) -> None:
        rows = tensor.shape[-2] if batched else len(tensor)
        self.sides = rows, (tensor.shape[-1] if batched else tensor.numel() // rows)
        self._is_tall, self._is_complex = rows > self.sides[1], tensor.is_complex()
        self.elements = math.prod(self.sides) * (1 + self._is_complex)
        self._dims = tuple(range(-(2 if batched else tensor.dim()) - self._is_complex, 0))

    def wide(self, x: Tensor) -> Tensor:
        """The matrices in ``x`` as a batch, transposed if they are tall."""
        if self._is_complex:
            x = torch.view_as_complex(x.contiguous())
        matrices = x.reshape(-1, *self.sides)
        return matrices.mT if self._is_tall else matrices

    def restore(self, matrices: Tensor, like: Tensor) -> Tensor:
        """The inverse of ``wide``."""
        return local(matrices.mT if self._is_tall else matrices).reshape(like.shape)

    def mean(self, x: Tensor) -> Tensor:
        """The mean of each matrix in ``x``, ready to broadcast."""
        return x.mean() if x.numel() == self.elements else x.mean(self._dims, keepdim=True)


def interleaved(matrices: Tensor) -> Tensor:
    """Many tiny ``matrices`` with the batch innermost, so that a CPU's arithmetic runs along it."""
    count, rows, columns = matrices.shape
    if not matrices.is_cpu or count < _MANY or rows * columns > _TINY:
        return matrices
    return matrices.new_empty(rows, columns, count).permute(2, 0, 1).copy_(matrices)


def _is_interleaved(matrices: Tensor) -> bool:
    count, rows, columns = matrices.shape
    return count >= _MANY and rows * columns <= _TINY and matrices.stride(0) == 1


def times(left: Tensor, right: Tensor) -> Tensor:
    """The product of two batches of matrices."""
    if not _is_interleaved(right):
        return left @ right
    first, *others = zip(left.unsqueeze(3).unbind(2), right.unsqueeze(1).unbind(2))
    product = torch.mul(*first)
    for column, row in others:
        product.addcmul_(column, row)
    return product


def orthonormalized(rows: Tensor) -> Tensor:
    """The Gram-Schmidt basis of ``rows`` that are near to orthonormal. They may be overwritten."""
    if not _is_interleaved(rows):
        factor, _ = torch.linalg.cholesky_ex(lower_gram(rows))
        return torch.linalg.solve_triangular(factor.mT, rows.mT, upper=True, left=False).mT
    for place, row in enumerate(rows.unsqueeze(1).unbind(2)):
        products = times(rows[:, place:], row.mH)
        square, overlaps = products[:, :1].real, products[:, 1:]
        rows[:, place + 1 :].addcmul_(overlaps / square, row, value=-1)
        row.div_(square.sqrt())
    return rows


def lower_gram(rows: Tensor) -> Tensor:
    """AAᵀ on and below its diagonal, which is all that a factorization reads.

    A large one is made in halves, which leaves out up to half of the arithmetic as zeros.
    """
    count = rows.shape[1]
    if (half := count // 2) < _MIN_HALF:
        return times(rows, rows.mH)
    gram, top, bottom = rows.new_zeros(len(rows), count, count), rows[:, :half], rows[:, half:]
    gram[:, :half, :half], gram[:, half:, half:] = lower_gram(top), lower_gram(bottom)
    gram[:, half:, :half] = bottom @ top.mH
    return gram


def symmetric(matrices: Tensor) -> Tensor:
    """The symmetric part, which is so to the last bit."""
    return (matrices + matrices.mH).mul_(0.5)


def shifted_(matrices: Tensor, shift: Tensor | float) -> Tensor:
    """Add ``shift`` to each diagonal, in place."""
    matrices.diagonal(0, -2, -1).add_(shift)
    return matrices


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """``torch.linalg.eigh`` that never raises for a NaN, nor for float32's lack of digits."""
    finite = matrices.nan_to_num(0.0, 0.0, 0.0)
    try:
        return torch.linalg.eigh(finite)
    except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
        values, vectors = torch.linalg.eigh(finite.to(torch.promote_types(finite.dtype, WIDE)))
        return values.to(finite.real.dtype), vectors.to(finite.dtype)


def leading_eigenpairs(rows: Tensor, probes: Tensor) -> tuple[Tensor, Tensor]:
    """About the largest eigenpairs of AAᵀ, by subspace iteration from the columns of ``probes``."""
    basis = probes
    for _ in range(_POWERS // 2):
        basis = torch.linalg.qr(rows @ (rows.mH @ (rows @ (rows.mH @ basis)))).Q
    values, turn = eigh(lower_gram(basis.mH @ rows))
    return values, basis @ turn


def indefinite(matrices: Tensor) -> Tensor:
    """−1 if all are positive definite, else 1. Cholesky's method tells at a fraction of eigh."""
    factor, failed = torch.linalg.cholesky_ex(matrices)
    good = (failed == 0).all() & (factor.diagonal(0, -2, -1).sum().real < math.inf)
    return 1 - 2 * good.to(WIDE)
