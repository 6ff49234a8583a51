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
from .._sets._protocol import Block, Constraint, Depth, Reading, Scope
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
        return [Spectrum(label, self._tensor, scope, *self._bounds(label))]


class Spectrum(Projectable):
    """The rows lower − λ and λ − upper. A matrix that is not symmetric is outside by that much."""

    stored_as, costly = "Spectrum", True

    def __init__(
        self, label: str, tensor: Tensor, scope: Scope, lower: float, upper: float
    ) -> None:
        super().__init__(label, [tensor], scope)
        self._lower, self._upper, self.breadth = lower, upper, math.sqrt(tensor.shape[-1])
        self.key, self.most_slack = (tensor.shape, lower, upper), (upper - lower) / 2
        if lower >= 0:  # A force that lagged would fight against the brake.
            self.reach, self.follow = 0.05, 1.0

    def _level(self, values: Tensor) -> Tensor:
        """The error of ``eigvalsh`` and ``cholesky`` on each matrix, from its eigenvalues."""
        norm = torch.linalg.vector_norm(values, 2, -1, True)
        return 2 * rounding(working_dtype(self.tensor.dtype)) * norm

    def excess(self, points: list[Tensor], room: float = 0.0) -> Tensor:
        x = points[0].to(WIDE)
        values = torch.linalg.eigvalsh(x.nan_to_num(0.0, 0.0, 0.0))
        rows = torch.maximum(self._lower - values, values - self._upper)
        peak, skew = (rows + room * self._level(values)).amax(), (x - x.mT).abs().amax()
        return torch.where(skew == 0, peak, peak.maximum(skew))

    def reading(self) -> Reading | None:
        values = eigh(self.stored()[0].to(WIDE))[0].flatten()
        worst = torch.minimum(self._upper - values, values - self._lower).argmin()
        return Reading(values[worst], self._lower, self._upper, values.abs().amax())

    def scale(self) -> float:
        inside = eigh(symmetric(self.stored()[0]))[0].clamp(self._lower, self._upper)
        return float(inside.abs().mean()) or 1.0

    @full_precision
    def nearest(self, target: list[Tensor], w: list[Any], depth: Depth) -> list[Tensor]:
        matrix = symmetric(target[0])
        values, vectors = eigh(matrix)
        inside = values.to(WIDE).clamp(self._lower, self._upper)
        blur = 0.6 * self.rounding * inside.abs().amax(-1, keepdim=True)
        margin = depth.at(self._level(inside).maximum(blur) + least_positive(self.tensor.dtype))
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

    def settle(self, points: list[Tensor]) -> list[Tensor]:
        return [symmetric(points[0])]
