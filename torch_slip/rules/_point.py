"""The iterate x_k, and the gradient q_k of the barrier-augmented objective there."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg._jacobian import Jacobian
from ..errors import ConstraintError
from ._schedule import Schedule
from ._space import Space


class Point:
    """The stored parameters, which are strictly feasible, with ``g`` for the gradient of f."""

    def __init__(self, space: Space, jacobian: Jacobian, g: Tensor, schedule: Schedule) -> None:
        self.space, self.jacobian, self.g = space, jacobian, g
        self.slack = -jacobian.value
        # Only a change from outside leaves a slack below θ_{k−1}. α_k is too long for its barrier.
        self.inverse_slack = 1 / self.slack.clamp_min(schedule.theta_before)
        self.barrier_gradient = self.vjp(self.inverse_slack)
        if not space.everywhere(math.isfinite(self.barrier_gradient.sum())):
            raise ConstraintError(
                f"The gradient of {self._not_finite()} is not finite at the present parameters. "
                "Look for a root or a norm at 0, and smooth it or start elsewhere."
            )

    def q(self, mu: float) -> Tensor:
        """g − μ ∇c diag(c)⁻¹ 1."""
        return self.g.add(self.barrier_gradient, alpha=mu)

    def jvp(self, d: Tensor) -> Tensor:
        """∇cᵢᵀd for each row."""
        return self.jacobian.jvp(self.space.coordinates.split(d))

    def vjp(self, rows: Tensor) -> Tensor:
        """Σ rowsᵢ∇cᵢ."""
        return self.space.coordinates.join(self.jacobian.vjp(rows))

    def _not_finite(self) -> str:
        labels = [
            block.label
            for block, linear in zip(self.jacobian.blocks, self.jacobian.linears)
            if linear.params
            and not all(part.isfinite().all() for part in linear.vjp(torch.ones_like(linear.value)))
        ]
        return ", ".join(dict.fromkeys(labels)) or "the barrier"


class Baseline(NamedTuple):
    """‖P∇φ(x₁, μ)‖ for any μ, in a few numbers that a checkpoint can hold.

    Pg has the parts ``along`` and ``across`` the projected barrier gradient, whose norm is
    ``barrier``. ``mu_1`` is the value that the first step used.
    """

    along: float
    across: float
    barrier: float
    mu_1: float

    @staticmethod
    def at(point: Point, mu_1: float) -> Baseline:
        g, barrier = (point.space.P.project(v)[0] for v in (point.g, point.barrier_gradient))
        length = float(barrier.norm())
        unit = barrier / (length or 1.0)
        along = float(g.dot(unit))
        return Baseline(along, float((g - along * unit).norm()), length, mu_1)

    def relative(self, stationarity: float, mu_k: float) -> float:
        """The paper's relative stationarity, with 0/0 as 0."""
        start = min(
            math.hypot(self.along + mu * self.barrier, self.across) for mu in (self.mu_1, mu_k)
        )
        return stationarity / start if start > 0 else math.inf if stationarity > 0 else 0.0
