"""Symmetric matrices with their eigenvalues in an interval."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._sets._arguments import Bound, interval, one_tensor
from .._sets._matrices import eigh, full_precision, symmetric
from .._sets._projectable import Projectable
from .._sets._protocol import Block, Constraint, Depth, Scope, UserView
from .._vector import WIDE, least_positive, rounding, working_dtype
from ..errors import ConstraintError


class Eigenvalues(Constraint):
    """``tensor`` is exactly symmetric, with every eigenvalue between ``lower`` and ``upper``.

    Args:
        tensor: A square matrix. Leading dimensions are a batch.
        lower: A number; None leaves the side open. It may be changed between steps.
        upper: Likewise.

    >>> covariance = torch.nn.Parameter(torch.eye(3))
    >>> Eigenvalues(covariance, lower=1e-6).upper is None
    True
    """

    is_domain = True

    def __init__(self, tensor: Tensor, lower: Bound = None, upper: Bound = None) -> None:
        self._tensor = one_tensor(tensor, "Eigenvalues")
        if tensor.dim() < 2 or tensor.shape[-1] != tensor.shape[-2] or not tensor.numel():
            raise ConstraintError(
                "Eigenvalues needs a square matrix or a batch of them, but got shape "
                f"{tuple(tensor.shape)}. To bound singular values, use SpectralNorm."
            )
        self.lower, self.upper = lower, upper
        self._bounds("Eigenvalues")

    def _bounds(self, label: str) -> tuple[float, float]:
        lower, upper = interval(self.lower, self.upper, label)
        if lower.numel() != 1 or upper.numel() != 1 or lower == upper:
            raise ConstraintError(
                f"{label} needs one number for each bound, with lower < upper, but got "
                f"lower={self.lower} and upper={self.upper}. Correct the bounds."
            )
        return float(lower), float(upper)

    def limits(self) -> list[Any]:
        return [self.lower, self.upper]

    def bind(self, label: str, scope: Scope) -> list[Block]:
        return [EigenvaluesBlock(label, self._tensor, scope, *self._bounds(label))]


class EigenvaluesBlock(Projectable):
    """The outputs lower − λ and λ − upper. Any asymmetry counts as a violation."""

    stored_as, slow_check = "Spectrum", True

    def __init__(
        self, label: str, tensor: Tensor, scope: Scope, lower: float, upper: float
    ) -> None:
        super().__init__(label, [tensor], scope)
        self._lower, self._upper, self.sensitivity = lower, upper, math.sqrt(tensor.shape[-1])
        self.key, self.max_slack = (tensor.shape, lower, upper), (upper - lower) / 2
        if lower >= 0:  # A lagging force would oppose max_fraction.
            self.max_fraction, self.ema_weight = 0.05, 1.0

    def _roundoff(self, values: Tensor) -> Tensor:
        """The error of ``eigvalsh`` and ``cholesky`` on each matrix, from its eigenvalues."""
        norm = torch.linalg.vector_norm(values, 2, -1, True)
        return 2 * rounding(working_dtype(self.tensor.dtype)) * norm

    def excess(self, points: list[Tensor], roundings: float = 0.0) -> Tensor:
        x = points[0].to(WIDE)
        values = torch.linalg.eigvalsh(x.nan_to_num(0.0, 0.0, 0.0))
        values_outside = torch.maximum(self._lower - values, values - self._upper)
        max_value = (values_outside + roundings * self._roundoff(values)).amax()
        skew = (x - x.mT).abs().amax()
        return torch.where(skew == 0, max_value, max_value.maximum(skew))

    def user_view(self) -> UserView | None:
        values = eigh(self.stored()[0].to(WIDE))[0].flatten()
        worst = torch.minimum(self._upper - values, values - self._lower).argmin()
        return UserView(values[worst], self._lower, self._upper, values.abs().amax())

    def scale(self) -> float:
        inside = eigh(symmetric(self.stored()[0]))[0].clamp(self._lower, self._upper)
        return float(inside.abs().mean()) or 1.0

    @full_precision
    def nearest(self, target: list[Tensor], w: list[Any], depth: Depth) -> list[Tensor]:
        matrix = symmetric(target[0])
        values, vectors = eigh(matrix)
        inside = values.to(WIDE).clamp(self._lower, self._upper)
        storage_error = 0.6 * self.rounding * inside.abs().amax(-1, keepdim=True)
        margin = depth.at(
            self._roundoff(inside).maximum(storage_error) + least_positive(self.tensor.dtype)
        )
        margin = margin.clamp_max((self._upper - self._lower) / 4)
        inside = inside.clamp(self._lower + margin, self._upper - margin).to(values.dtype)
        # A correction leaves a matrix that is inside as it is, but cancels from far outside.
        far = values.abs().amax(-1, keepdim=True) > 2 * inside.abs().amax(-1, keepdim=True)
        spectrum = torch.where(far, inside, inside - values)[..., None, :]
        point = matrix.masked_fill_(far[..., None], 0) + vectors * spectrum @ vectors.mT
        return [symmetric(point).to(target[0].dtype)]

    def mean(self, tensor: Tensor) -> Tensor:
        return tensor.mean((-2, -1), keepdim=True)

    def obstacle(self, blocks: Sequence[Block]) -> str | None:
        for box in filter(None, [block.intervals for block in blocks]):
            if box.tensor is self.tensor and box.fixed is not None:
                values = torch.where(box.fixed, box.lowest, math.inf).expand_as(self.tensor)
                if not values.equal(values.mT):
                    return "it is symmetric, and the elements that the box fixes are not"
        return super().obstacle(blocks)

    def project_affine(self, points: list[Tensor]) -> list[Tensor]:
        return [symmetric(points[0])]
