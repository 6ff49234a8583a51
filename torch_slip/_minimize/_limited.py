"""Limited-memory BFGS and conjugate gradients, whose storage is linear in the problem's size."""

from __future__ import annotations

import torch
from torch import Tensor

from .._conjugate_gradients import conjugate_gradients
from .._linalg._flat_jacobian import FlatJacobian
from .._linalg._jacobian import Jacobian
from .._vector import WIDE
from ._iterate import Iterate
from ._metric import Metric, NewtonSystem

_MEMORY = 8
_MAX_ITERATIONS = 500


class LimitedMetric(Metric):
    """H = scale·I − WᵀM⁻¹W, the compact form of BFGS over the latest pairs.

    ``y`` carries the multipliers of the equalities from one solve to the next.
    """

    def reset(self, scale: float) -> None:
        super().reset(scale)
        empty = torch.zeros(0, self.flat.n, dtype=WIDE, device=self.flat.coordinates.device)
        self._steps = self._changes = self.W = empty
        self.M = empty.new_zeros(0, 0)
        self.y = torch.zeros_like(self.flat.A.value)

    def times(self, vector: Tensor) -> Tensor:
        return self.scale * vector - torch.linalg.solve_ex(self.M, self.W @ vector)[0] @ self.W

    def shrink(self, factor: float) -> None:
        self.scale, self.M = factor * self.scale, self.M / factor

    def bfgs_update(self, step: Tensor, change: Tensor) -> None:
        self.scale = float(change.dot(change) / step.dot(change))
        S = self._steps = torch.cat([self._steps[1 - _MEMORY :], step[None]])
        Y = self._changes = torch.cat([self._changes[1 - _MEMORY :], change[None]])
        products = S @ Y.T
        lower = products.tril(-1)
        self.W = torch.cat([self.scale * S, Y])
        self.M = torch.cat(
            [
                torch.cat([self.scale * (S @ S.T), lower], 1),
                torch.cat([lower.T, -products.diagonal().diag()], 1),
            ]
        )

    def newton(self, point: Iterate, weights: Tensor) -> NewtonSystem:
        return _LimitedSystem(self, point, weights)


class _LimitedSystem(NewtonSystem):
    """The bounds join the diagonal of H. The other outputs, C, are solved for in C H⁻¹Cᵀ + 1/w."""

    def __init__(self, metric: LimitedMetric, point: Iterate, weights: Tensor) -> None:
        self._metric, self._point, self._flat = metric, point, point.flat
        flat, count = point.flat, len(point.flat.slope)
        self._bound_weights = weights[:count]
        self._softness = torch.cat([1 / weights[count:], torch.zeros_like(metric.y)])
        self._diagonal = 1 / (
            metric.scale + flat.onto_elements(weights[:count] * flat.slope.square())
        )
        self._scaled = metric.W * self._diagonal
        self._core = torch.linalg.inv_ex(metric.M - self._scaled @ metric.W.T)[0]

    def _rows(self) -> FlatJacobian:
        general, A = self._point.general.stacked, self._flat.A.stacked
        both = Jacobian(A.params, general.blocks + A.blocks, general.linears + A.linears)
        return FlatJacobian(both, self._flat.coordinates)

    def _inverse(self, vector: Tensor) -> Tensor:
        return self._diagonal * vector + (self._core @ (self._scaled @ vector)) @ self._scaled

    def _solve(self, residual: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        """d and the multipliers v of C, with  Hd + Cᵀv = −residual  and  Cd + shift = v/w."""
        d = -self._inverse(residual)
        if not len(shift):
            return d, shift
        C = self._rows()
        v, _ = conjugate_gradients(
            lambda v: C.jvp(self._inverse(C.vjp(v))) + self._softness * v,
            C.jvp(d) + shift,
            C.gram_diagonal(self._diagonal) + self._softness,
            most=min(4 * len(shift), _MAX_ITERATIONS),
            reduction=1e-10,
        )
        return d - self._inverse(C.vjp(v)), v

    def solve(self, residual: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        flat, weights, y = self._flat, self._bound_weights, self._metric.y
        of_bounds, of_general = shift[: len(weights)], shift[len(weights) :]
        residual = residual + flat.onto_elements(weights * of_bounds * flat.slope)
        if len(y):
            residual = residual + flat.A.vjp(y)
        d, v = self._solve(residual, torch.cat([of_general, torch.zeros_like(y)]))
        self._metric.y = (y + v[len(of_general) :]).nan_to_num(0.0, 0.0, 0.0)
        dz = weights * (d[flat.element] * flat.slope + of_bounds)
        return d, torch.cat([dz, v[: len(of_general)]])

    def repair(self, drift: Tensor) -> Tensor:
        shift = torch.cat([torch.zeros_like(self._point.general.value), drift])
        return self._solve(torch.zeros_like(self._diagonal), shift)[0]
