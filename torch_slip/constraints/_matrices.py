"""Matrix algebra that the spectral sets share. Only ``eigh`` waits for the device."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._sets._arguments import one_tensor
from .._vector import WIDE
from ..errors import ConstraintError

_LEAST_HALF = 128
_POWERS = 10


def matrix_tensor(tensor: Tensor, owner: str, instead: str) -> Tensor:
    """``tensor``, if it can be flattened to a matrix that is not empty."""
    if one_tensor(tensor, owner).dim() < 2 or not tensor.numel():
        raise ConstraintError(
            f"{owner} needs a matrix or a convolution's weight, but got shape "
            f"{tuple(tensor.shape)}. For a vector, use {instead}."
        )
    return tensor


def exact(x: Tensor) -> Tensor:
    """``x``, in float64 if the user lets float32 products round to TF32 or bfloat16."""
    backend = torch.backends.mkldnn if x.is_cpu else torch.backends.cuda
    return x if backend.matmul.fp32_precision in ("none", "ieee") else x.to(WIDE)  # type: ignore[attr-defined]


def as_wide(x: Tensor) -> Tensor:
    """``x`` with all dimensions but the first flattened, and transposed if that is tall."""
    matrix = exact(x).flatten(1)
    return matrix.T if len(matrix) > matrix.shape[1] else matrix


def from_wide(matrix: Tensor, like: Tensor) -> Tensor:
    """The inverse of ``as_wide``."""
    return (matrix if len(matrix) == len(like) else matrix.T).reshape(like.shape).to(like.dtype)


def lower_gram(rows: Tensor) -> Tensor:
    """AAᵀ on and below its diagonal, which is all that a factorization reads.

    A large one is made in halves, which leaves out up to half of the arithmetic as zeros.
    """
    half = len(rows) // 2
    if half < _LEAST_HALF:
        return rows @ rows.T
    gram = rows.new_zeros(len(rows), len(rows))
    gram[:half, :half], gram[half:, half:] = lower_gram(rows[:half]), lower_gram(rows[half:])
    gram[half:, :half] = rows[half:] @ rows[:half].T
    return gram


def symmetric(matrices: Tensor) -> Tensor:
    """The symmetric part, which is so to the last bit."""
    return (matrices + matrices.mT).mul_(0.5)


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
        values, vectors = torch.linalg.eigh(finite.to(WIDE))
        return values.to(finite.dtype), vectors.to(finite.dtype)


def leading_eigenpairs(rows: Tensor, probes: Tensor) -> tuple[Tensor, Tensor]:
    """About the largest eigenpairs of AAᵀ, by subspace iteration from the columns of ``probes``."""
    basis = probes
    for _ in range(_POWERS // 2):
        basis = torch.linalg.qr(rows @ (rows.T @ (rows @ (rows.T @ basis)))).Q
    values, turn = eigh(lower_gram(basis.T @ rows))
    return values, basis @ turn


def indefinite(matrices: Tensor) -> Tensor:
    """−1 if all are positive definite, else 1. Cholesky's method tells at a fraction of eigh."""
    factor, failed = torch.linalg.cholesky_ex(matrices)
    good = (failed == 0).all() & (factor.diagonal(0, -2, -1).sum() < math.inf)
    return 1 - 2 * good.to(WIDE)
