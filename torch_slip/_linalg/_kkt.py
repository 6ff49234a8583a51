"""How far a point is from the KKT conditions, over the elements that are free to move."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ._null_space import NullSpace


@dataclass(frozen=True)
class Residuals:
    """The KKT residuals at a point, each as its largest absolute element."""

    stationarity: float
    """∇f + ∇c z + Aᵀy, over the elements that are free to move."""
    complementarity: float
    """zᵢcᵢ(x)."""
    feasibility: float
    """Ax − b, with any inequality that is above 0."""


def kkt_residuals(
    P: NullSpace, pull: Tensor, z: Tensor, slack: Tensor, drift: Tensor
) -> tuple[Residuals, Tensor]:
    """The residuals and the least-squares y, from ``pull`` = ∇f + ∇c z, −c and Ax − b."""
    residual, y = P.project(pull)
    outside = max(max_norm(drift), max_norm(slack.clamp_max(0)))
    return Residuals(max_norm(residual), max_norm(z * slack), outside), y


def max_norm(tensor: Tensor) -> float:
    """The largest absolute element, and 0 for an empty tensor."""
    return float(tensor.abs().amax()) if tensor.numel() else 0.0
