"""The paper's measure of progress: the projected barrier gradient, last over first."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from ._null_space import NullSpace


class BarrierGradient(NamedTuple):
    """‖P∇φ(x, μ)‖ at one x for any μ, in three numbers that a checkpoint can hold.

    P∇f has the parts ``along`` and ``across`` the barrier's projected gradient, whose norm is
    ``barrier``.
    """

    along: float
    across: float
    barrier: float

    @staticmethod
    def of(P: NullSpace, gradient: Tensor, barrier_gradient: Tensor) -> BarrierGradient:
        """From ∇f and the gradient of −Σ log(−cᵢ)."""
        g, barrier = P.project(gradient)[0], P.project(barrier_gradient)[0]
        length = float(barrier.norm())
        unit = barrier / (length or 1.0)
        along = float(g.dot(unit))
        return BarrierGradient(along, float((g - along * unit).norm()), length)

    def norm(self, mu: float) -> float:
        """‖P∇φ(x, μ)‖₂."""
        return math.hypot(self.along + mu * self.barrier, self.across)


def relative_stationarity(last: float, first: BarrierGradient, mu_1: float, mu_k: float) -> float:
    """``last`` = ‖P∇φ(x_k, μ_k)‖ over min(‖P∇φ(x₁, μ₁)‖, ‖P∇φ(x₁, μ_k)‖), with 0/0 as 0."""
    start = min(first.norm(mu_1), first.norm(mu_k))
    return last / start if start > 0 else math.inf if last > 0 else 0.0
