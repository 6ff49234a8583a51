"""One iteration of the paper's Algorithm 1 for one inequality c(x) < 0, in plain numbers.

    line 2   q = g + zJᵀ          the barrier gradient, where z = χμ/slack
    line 3   d = −Wq/(1 + κz)     the direction, with H = W⁻¹ plus the barrier's curvature
    line 4   α is the learning rate, which is part of W
    line 5   γ                    the longest fraction of d that stays in N(θ)
    line 6   x ← x + γd           left to the caller, who also checks the point

The paper's section 5 leaves the weight χ free. Here it is chosen so that the barrier condition
z·slack = μ holds at the end of the step, and not at its start. That is what lets a step slide along
a curved boundary. Along d, c is modelled as c + J·d + ½κ‖d‖², with lengths in the norm of W⁻¹.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from .._gamma import longest_fraction

_TINY = 1e-290


class Products(NamedTuple):
    """The inner products that stand for a step u: ‖u‖², J·u and JWJᵀ."""

    length: float
    slope: float
    gram: float

    def with_force(self, z: float) -> Products:
        """The products of the step u − zWJᵀ."""
        length = self.length - z * (2 * self.slope - z * self.gram)
        return Products(max(length, 0.0), self.slope - z * self.gram, self.gram)

    def times(self, factor: float) -> Products:
        """The products of the step factor·u."""
        return Products(self.length * factor**2, self.slope * factor, self.gram)


class BarrierStep(NamedTuple):
    """The step γ·d, where d = shrink·(u − zWJᵀ)."""

    z: float
    shrink: float
    gamma: float


def barrier_step(u: Products, kappa: float, mu: float, room: float, allowed: float) -> BarrierStep:
    """Correct the unconstrained step u = −Wg, for a constraint of curvature ``kappa``.

    The barrier is infinite where c has risen by ``room``, and N(θ) ends where it has risen by
    ``allowed``.
    """
    z = barrier_weight(u, kappa, mu, room)  # Line 2.
    shrink = 1 / (1 + kappa * z)
    d = u.with_force(z).times(shrink)  # Line 3.
    gamma = min(longest_fraction(d.slope, kappa * d.length / 2, allowed), 1.0)  # Line 5.
    return BarrierStep(z, shrink, gamma)


def barrier_weight(u: Products, kappa: float, mu: float, room: float) -> float:
    """The z with z·slack(z) = μ, where slack(z) is what the step for z leaves of ``room``.

    With t = 1 + κz, that slack factors as depth·(z − z0)(t + t0)/t², and z0 is the z that ends on
    the boundary. Each round holds the slowly varying (t + t0)/t² fixed, and solves the quadratic.
    """
    depth = max(kappa * room + u.gram / 2, u.gram / 4, _TINY)
    t0 = math.sqrt(max(kappa * (kappa * u.length + 2 * u.slope) + u.gram, 0.0) / (2 * depth))
    z0 = (kappa * u.length / 2 + u.slope - room) / (depth * (t0 + 1))
    if u.gram == 0 and (z0 < -1e100 or not kappa):  # No force changes the slack.
        return mu / room if room > 0 else 0.0
    z = max(z0, 0.0)
    for _ in range(50):
        t = 1 + kappa * z
        product = mu * t / (depth * (1 + t0 / t))
        root = math.hypot(z0, 2 * math.sqrt(product))
        z, previous = (z0 + root) / 2 if z0 > 0 else 2 * product / (root - z0 + _TINY), z
        if abs(z - previous) <= 1e-9 * z:
            break
    return z
