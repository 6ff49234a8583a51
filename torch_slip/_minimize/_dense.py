"""Full BFGS and direct solves on the null space of A, for small problems."""

from __future__ import annotations

import torch
from torch import Tensor

from .._vector import WIDE
from ._iterate import Iterate
from ._metric import Metric, NewtonSystem
from ._problem import SplitProblem


class DenseMetric(Metric):
    """H = RᵀR in the basis of the null space. Updating the ``root`` R keeps H definite."""

    def reset(self, scale: float) -> None:
        super().reset(scale)
        flat = self.flat
        size = flat.n if flat.basis is None else flat.basis.shape[1]
        self.root = scale**0.5 * torch.eye(size, dtype=WIDE, device=flat.coordinates.device)
        self.matrix = self.root.square()

    def transport(self, flat: SplitProblem) -> None:
        """By the rotation that is nearest to the projection on the new basis."""
        old, new, self.flat = self.flat.basis, flat.basis, flat
        if old is None or new is None or old is new:
            return
        if old.shape != new.shape:
            self.reset(self.scale)
            return
        left, _, right = torch.linalg.svd(old.T @ new)
        self.root = self.root @ left @ right
        self.matrix = self.root.T @ self.root

    def reduce(self, rows: Tensor) -> Tensor:
        """A vector, or the rows of a matrix, in the basis."""
        return rows if self.flat.basis is None else rows @ self.flat.basis

    def expand(self, vector: Tensor) -> Tensor:
        """The transpose of ``reduce``."""
        return vector if self.flat.basis is None else self.flat.basis @ vector

    def times(self, vector: Tensor) -> Tensor:
        return self.expand((self.root @ self.reduce(vector)) @ self.root)

    def shrink(self, factor: float) -> None:
        self.root, self.matrix = factor**0.5 * self.root, factor * self.matrix

    def bfgs_update(self, step: Tensor, change: Tensor) -> None:
        step, change = self.reduce(step), self.reduce(change)
        unit = self.root @ step
        unit = unit / unit.norm()
        root = self.root.addr(unit, change / step.dot(change).sqrt() - unit @ self.root)
        if root.isfinite().all():
            self.root, self.matrix = root, root.T @ root

    def newton(self, point: Iterate, weights: Tensor) -> NewtonSystem:
        return _DenseSystem(self, point, weights)


class _DenseSystem(NewtonSystem):
    def __init__(self, metric: DenseMetric, point: Iterate, weights: Tensor) -> None:
        self._metric, self._point, self._weights = metric, point, weights
        flat, count = point.flat, len(point.flat.slope)
        diagonal = flat.onto_elements(weights[:count] * flat.slope.square())
        rows = weights[count:, None].sqrt() * point.general.matrix()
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
        across = -self._point.flat.P.lift(drift)
        return across + self.solve(torch.zeros_like(across), self._point.jvp(across))[0]
