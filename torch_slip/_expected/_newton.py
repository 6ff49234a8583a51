"""The Newton step that brings the outputs of an ``Expected`` to their targets.

Let J be the outputs' Jacobian and W the optimizer's diagonal scaling. The whole step would solve
(J W Jᵀ) Δ = r for a residual r, and move the point by −W Jᵀ Δ. But J takes a backward pass for each
output. So Δ is sought in a plane of two directions, which takes two:

- The first is that of the multipliers z. Its gradient Jᵀz is needed for the force in any case.
- The second is the rest of the step that a diagonal J W Jᵀ would give. That diagonal is learned.

With one active output there is no rest, and the step is the whole one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ._vectors import TINY

_DAMPING = 0.01
"""The two gradients count as this much less aligned than they are, since they may be parallel."""

_SECOND_SHARE = 0.7
"""The share of the residual along the second direction that one step removes.

That direction is chosen by the estimates themselves, so much of its residual is their error.
"""


class Gram(NamedTuple):
    """The products of the two directions' gradients, in the optimizer's scaling W."""

    first: float
    cross: float = 0.0
    second: float = 0.0

    def times(self, a: float, b: float) -> tuple[float, float]:
        return self.first * a + self.cross * b, self.cross * a + self.second * b

    def square(self, a: float, b: float) -> float:
        """The squared length, in the scaling 1/W, of the step with these coefficients."""
        return max(self.first * a * a + 2 * self.cross * a * b + self.second * b * b, 0.0)

    def solve(self, u: float, v: float) -> tuple[float, float]:
        """About the inverse of ``times``. A direction without a gradient gets 0."""
        if not (self.first > 0 and self.second > 0):
            return u / self.first if self.first else 0.0, v / self.second if self.second else 0.0
        a, b = u / self.first, v / self.second
        left, right = (self.cross / x / (1 + _DAMPING) for x in (self.first, self.second))
        return (a - left * b) / (1 - left * right), (b - right * a) / (1 - left * right)


@dataclass
class Plane:
    """Two unit vectors of weights for the outputs, which are orthogonal under the ``diagonal``.

    Attributes:
        diagonal: The diagonal of J W Jᵀ, up to a common factor. It is positive.
        residual: What the step should remove from each of the two weighted sums.
    """

    diagonal: Tensor
    first: Tensor
    second: Tensor | None = None
    residual: tuple[float, float] = (0.0, 0.0)

    def size(self, direction: Tensor | None) -> float:
        """The gain along ``direction``, if the outputs' gradients were orthogonal."""
        return TINY if direction is None else float(direction.square() @ self.diagonal) + TINY

    def span(self, step: Tensor, residual: Tensor) -> tuple[float, float]:
        """Choose the second direction so that the plane holds ``step``. Return its coordinates."""
        size = self.size(self.first)
        along = float((self.diagonal * self.first) @ step) / size
        rest = step.add(self.first, alpha=-along)
        self.residual = float(self.first @ residual), 0.0
        if self.size(rest) <= 1e-12 * along * along * size + TINY:
            return along, 0.0
        length = float(rest.norm())
        self.second = rest / length
        self.residual = self.residual[0], _SECOND_SHARE * float(self.second @ residual)
        return along, length

    def vector(self, a: float, b: float) -> Tensor:
        """The weights with these coordinates."""
        return a * self.first if self.second is None else a * self.first + b * self.second

    def spread(self, u: float, v: float) -> Tensor:
        """The likeliest changes of the outputs, if the two weighted sums change by that much."""
        return self.diagonal * self.vector(u / self.size(self.first), v / self.size(self.second))
