"""The iterate x_k, and the gradient q_k of the barrier-augmented objective there."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._linalg._flat_jacobian import FlatJacobian
from .._linalg._stationarity import BarrierGradient
from ..errors import ConstraintError
from ._problem import RuleProblem
from ._schedule import PowerSchedule


class BarrierPoint:
    """The stored parameters, which are strictly feasible, with ``g`` for the gradient of f."""

    def __init__(
        self, flat: RuleProblem, jacobian: FlatJacobian, g: Tensor, schedule: PowerSchedule
    ) -> None:
        self.flat, self.jacobian, self.g = flat, jacobian, g
        self.slack = -jacobian.value
        # Only a change from outside leaves a slack below θ_{k−1}. α_k is too long for its barrier.
        self.inverse_slack = 1 / self.slack.clamp_min(schedule.theta_before)
        self.barrier_gradient = jacobian.vjp(self.inverse_slack)
        if not flat.everywhere(math.isfinite(self.barrier_gradient.sum())):
            raise ConstraintError(
                f"The gradient of {self._not_finite()} is not finite at the present parameters. "
                "Look for a root or a norm at 0, and smooth it or start elsewhere."
            )

    def q(self, mu: float) -> Tensor:
        """g − μ ∇c diag(c)⁻¹ 1."""
        return self.g.add(self.barrier_gradient, alpha=mu)

    def projected_gradient(self) -> BarrierGradient:
        """P∇φ(x_k, μ), for any μ."""
        return BarrierGradient.of(self.flat.P, self.g, self.barrier_gradient)

    def _not_finite(self) -> str:
        labels = [
            block.label
            for block, linear in zip(self.jacobian.blocks, self.jacobian.stacked.linears)
            if linear.params
            and not all(part.isfinite().all() for part in linear.vjp(torch.ones_like(linear.value)))
        ]
        return ", ".join(dict.fromkeys(labels)) or "the barrier"
