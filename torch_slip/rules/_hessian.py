"""The matrix H of the paper's linear system, and the direction that solves it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .._conjugate_gradients import conjugate_gradients
from .._linalg._jacobian import Jacobian
from .._linalg._null_space import null_space
from .._vector import WIDE, largest
from ._point import BarrierPoint
from ._problem import RuleProblem

Hessian = Literal["identity", "barrier"] | Tensor | Sequence[Tensor | float]

_MAX_ITERATIONS = 500


class Spectrum(NamedTuple):
    """Bounds λ̲ <= 1 and λ̄ on the eigenvalues of H, and the ζs that its directions meet."""

    low: float
    high: float

    @property
    def zeta_lower(self) -> float:
        return 1 / self.high

    @property
    def zeta_upper(self) -> float:
        return 1 / self.low

    @property
    def zeta(self) -> float:
        return self.low / self.high


def checked_hessian(hessian: Hessian) -> str | list[Tensor]:
    """The name of a choice of H, or a copy of its diagonal."""
    if isinstance(hessian, str) and hessian in ("identity", "barrier"):
        return hessian
    if not isinstance(hessian, Tensor | list | tuple):
        raise ValueError(
            'hessian must be "identity", "barrier", or a diagonal as a list with one tensor or '
            f"number for each parameter, but is {hessian!r}."
        )
    entries = [hessian] if isinstance(hessian, Tensor) else hessian
    parts = [torch.as_tensor(entry, dtype=WIDE).detach().clone() for entry in entries]
    if not all(((part > 0) & part.isfinite()).all() for part in parts):
        raise ValueError("The diagonal in hessian must be positive and finite. Clamp it first.")
    return parts


class LinearSystem:
    """Solves Hd + Aᵀy = −q with Ad = 0.

    ``rates`` are the learning rates of the movable parameters over the largest. They divide the
    diagonal of H: scaling parts of d afterwards would take it out of the null space.
    """

    def __init__(
        self,
        flat: RuleProblem,
        hessian: str | list[Tensor],
        max_curvature: float,
        rates: list[float],
    ) -> None:
        self.flat, self.rates = flat, rates
        self._headroom = max_curvature - 1 if hessian == "barrier" else 0.0
        diagonal = flat.coordinates.ones() if isinstance(hessian, str) else _diagonal(hessian, flat)
        pairs = zip(flat.problem.movable, rates)
        self._diagonal = diagonal / flat.coordinates.join(
            torch.full_like(param, rate, dtype=WIDE) for param, rate in pairs
        )
        self.spectrum = self._spectrum(diagonal)
        """Of H as the rule has it, which sets α."""
        self.rated_spectrum = self._spectrum(self._diagonal)
        """Of H with the learning rates, which the direction is held to."""
        plain = bool((self._diagonal == 1).all())
        self.is_identity = plain and not self._headroom
        self.null_space = flat.P if plain else null_space(flat.A, 1 / self._diagonal)

    def _spectrum(self, diagonal: Tensor) -> Spectrum:
        low, high = map(float, diagonal.aminmax()) if len(diagonal) else (1.0, 1.0)
        return Spectrum(min(low, 1.0), high + self._headroom)

    def solve(self, point: BarrierPoint, mu: float, q: Tensor) -> Tensor:
        """d, by conjugate gradients within the null space if H is not diagonal."""
        scaled, _ = self.null_space.project(-q)
        if not self._headroom:
            return scaled
        curvature = _barrier_curvature(point, mu, self._headroom)
        return conjugate_gradients(
            lambda v: self._diagonal * (v + self.null_space.project(curvature(v))[0]),
            self._diagonal * scaled,
            self._diagonal,
            _MAX_ITERATIONS,
            definite=True,
            read=lambda busy: self.flat.everywhere(bool(busy)),
        )[0]


def _barrier_curvature(point: BarrierPoint, mu: float, most: float) -> Callable[[Tensor], Tensor]:
    """The product with the barrier's Hessian, scaled down so that its norm is at most ``most``.

    That is μ Σ ∇cᵢ∇cᵢᵀ/cᵢ², and μ Σ ∇²cᵢ/|cᵢ| over the norm sets, whose ∇²c is known.
    """
    flat, jacobian, z = point.flat, point.jacobian, mu * point.inverse_slack
    weights = z * point.inverse_slack
    own = jacobian.stacked.sum_of(lambda linear, outputs: linear.spread(outputs), z)
    diagonal = flat.coordinates.join(
        part.expand(param.shape) for part, param in zip(own, flat.params)
    )
    # Bounds add to the diagonal, where any number of them cost no more of ``most`` than one.
    is_bound = _is_bound(jacobian.stacked)
    diagonal = diagonal + jacobian.vjp(weights * is_bound * jacobian.jvp(flat.coordinates.ones()))
    weights = weights * ~is_bound
    trace = weights.dot(jacobian.gram_diagonal(flat.coordinates.ones()))
    scale = (most / (trace + largest(diagonal).clamp_min(0))).clamp_max(1)
    return lambda v: scale * (diagonal * v + jacobian.vjp(weights * jacobian.jvp(v)))


def _is_bound(jacobian: Jacobian) -> Tensor:
    pairs = zip(jacobian.linears, jacobian.blocks)
    flags = [torch.full_like(linear.value, block.intervals is not None) for linear, block in pairs]
    return jacobian.join(flags).bool()


def _diagonal(parts: list[Tensor], flat: RuleProblem) -> Tensor:
    params = flat.problem.params
    if len(parts) != len(params):
        raise ValueError(
            f"hessian has {len(parts)} entries for {len(params)} parameters. Give one tensor or "
            "number for each parameter, in the optimizer's order."
        )
    expanded = {}
    for index, (part, param) in enumerate(zip(parts, params)):
        try:
            expanded[param] = part.expand(param.shape)
        except RuntimeError:
            raise ValueError(
                f"hessian[{index}] has shape {tuple(part.shape)}, which does not broadcast to its "
                f"parameter's {tuple(param.shape)}. Give the diagonal of H, not a matrix."
            ) from None
    return flat.coordinates.join(expanded[param] for param in flat.problem.movable)
