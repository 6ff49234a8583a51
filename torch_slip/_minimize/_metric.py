"""The quasi-Newton matrix H, which stands for the Hessian of the Lagrangian."""

from __future__ import annotations

from abc import ABC, abstractmethod

from torch import Tensor

from ._iterate import Iterate
from ._problem import SplitProblem

_DAMPING = 0.2


class NewtonSystem(ABC):
    """The factorised system of the barrier subproblem, for weights w = z / slack."""

    @abstractmethod
    def solve(self, residual: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        """d and dz with  Hd + Jᵀdz + Aᵀy = −residual,  dz = w(Jd + shift)  and  Ad = 0."""

    @abstractmethod
    def repair(self, drift: Tensor) -> Tensor:
        """The d with Ad = −drift that is shortest in the norm of H + JᵀwJ."""


class Metric(ABC):
    """A positive definite H. It is ``scale`` times the identity while it is ``fresh``."""

    def __init__(self, flat: SplitProblem, scale: float) -> None:
        self.flat = flat
        self.reset(scale)

    def reset(self, scale: float) -> None:
        """Forget every update."""
        self.scale, self.fresh = scale, True

    @abstractmethod
    def times(self, vector: Tensor) -> Tensor:
        """H v."""

    @abstractmethod
    def newton(self, point: Iterate, weights: Tensor) -> NewtonSystem:
        """The system at ``point``."""

    @abstractmethod
    def bfgs_update(self, step: Tensor, change: Tensor) -> None:
        """The BFGS update, for a pair with positive curvature."""

    @abstractmethod
    def shrink(self, factor: float) -> None:
        """Multiply H by ``factor``."""

    def transport(self, flat: SplitProblem) -> None:
        """Move H to the point of ``flat``, where curved equalities have other tangents."""
        self.flat = flat

    def update(self, step: Tensor, change: Tensor) -> None:
        """Learn from the ``change`` of the Lagrangian's gradient over ``step``.

        Powell's damping keeps H positive definite, and lengthens the steps where f is linear.
        BFGS is slow to correct curvatures that are too large, so all of H shrinks on meeting one.
        """
        length = float(step.norm())
        if not length > 0:
            return
        step, change = step / length, self.flat.tangent(change) / length
        seen = float(step.dot(change))
        if self.fresh and seen > 0:
            self.reset(max(seen, 1e-4 * self.scale))
        image = self.times(step)
        expected = float(step.dot(image))
        if not (expected > 1e-200 and change.norm() < 1e150):
            return
        if 0 < seen < 0.9 * expected:
            factor = max(seen / expected, 0.5)
            self.shrink(factor)
            image, expected = factor * image, factor * expected
        if seen < _DAMPING * expected:
            change = image.lerp(change, (1 - _DAMPING) * expected / (expected - seen))
        if step.dot(change) > 1e-14 * change.norm():
            self.bfgs_update(step, change)
            self.fresh = False
