"""Full BFGS and direct solves on the null space of A, for small problems."""

from __future__ import annotations

import torch
from torch import Tensor

from .._vector import WIDE
from ._metric import Metric, Newton
from ._space import Point


class DenseMetric(Metric):
    """H = RᵀR in the basis of the null space. Updating the ``root`` R keeps H definite."""

    def reset(self, scale: float) -> None:
        super().reset(scale)
        space = self.space
        size = space.n if space.basis is None else space.basis.shape[1]
        self.root = scale**0.5 * torch.eye(size, dtype=WIDE, device=space.coordinates.device)
        self.matrix = self.root.square()

    def reduce(self, rows: Tensor) -> Tensor:
        """A vector, or the rows of a matrix, in the basis."""
        return rows if self.space.basis is None else rows @ self.space.basis

    def expand(self, vector: Tensor) -> Tensor:
        """The transpose of ``reduce``."""
        return vector if self.space.basis is None else self.space.basis @ vector

    def times(self, vector: Tensor) -> Tensor:
        return self.expand((self.root @ self.reduce(vector)) @ self.root)

    def shrink(self, factor: float) -> None:
        self.root, self.matrix = factor**0.5 * self.root, factor * self.matrix

    def absorb(self, step: Tensor, change: Tensor) -> None:
        step, change = self.reduce(step), self.reduce(change)
        unit = self.root @ step
        unit = unit / unit.norm()
        root = self.root.addr(unit, change / step.dot(change).sqrt() - unit @ self.root)
        if root.isfinite().all():
            self.root, self.matrix = root, root.T @ root

    def newton(self, point: Point, weights: Tensor) -> Newton:
        return _DenseNewton(self, point, weights)


class _DenseNewton(Newton):
    def __init__(self, metric: DenseMetric, point: Point, weights: Tensor) -> None:
        assert point.G is not None
        self._metric, self._point, self._weights = metric, point, weights
        space, count = point.space, len(point.space.sign)
        diagonal = space.onto_elements(weights[:count] * space.sign.abs())
        rows = weights[count:, None].sqrt() * point.G
        barrier = diagonal.diag().addmm_(rows.T, rows)
        matrix = metric.matrix + metric.reduce(metric.reduce(barrier).T)
        self._factor, failed = torch.linalg.cholesky_ex(matrix, upper=True)
        if failed or not (self._factor.diagonal().square() > 1e-9 * matrix.diagonal()).all():
            # The sum has rounded away the small curvatures, which their square roots still hold.
            roots = torch.cat(
                [metric.reduce(torch.cat([rows, diagonal.sqrt().diag()])), metric.root]
            )
            order = torch.linalg.vector_norm(roots, dim=1).argsort(descending=True)
            self._factor = torch.linalg.qr(roots[order], mode="r").R

    def _inverse(self, vector: Tensor) -> Tensor:
        reduced = self._metric.reduce(vector)[:, None]
        return self._metric.expand(torch.cholesky_solve(reduced, self._factor, upper=True)[:, 0])

    def solve(self, residual: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        d = -self._inverse(residual + self._point.vjp(self._weights * shift))
        return d, self._weights * (self._point.jvp(d) + shift)

    def repair(self, drift: Tensor) -> Tensor:
        across = -self._point.space.right_inverse @ drift
        return across + self.solve(torch.zeros_like(across), self._point.jvp(across))[0]
