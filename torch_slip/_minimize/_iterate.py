"""An accepted point, with all that is known there."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from .._linalg._stationarity import BarrierGradient
from .._vector import Vector
from ._problem import SplitProblem


class Iterate:
    """The stored point x, with f, ∇f, the slacks s = −c and the Jacobian J of the inequalities."""

    def __init__(self, flat: SplitProblem, f: float, gradient: Vector) -> None:
        self.flat, self.f, self.gradient = flat, f, gradient
        self.x, self.g = flat.coordinates.read(), flat.coordinates.join(gradient)
        self.extent = max(float(self.x.norm()), 1.0)
        bounds = flat.linearize(flat.bounds)
        self.general = flat.linearize(flat.general, flat.dense)
        self.s = -torch.cat([bounds.value, self.general.value])
        self.theta = torch.cat([bounds.stacked.floor(), self.general.stacked.floor()])
        # A row already within θ of its boundary may stay there, but hardly come nearer.
        self.room = torch.maximum(self.s - self.theta, 1e-3 * self.s)

    def is_finite(self) -> bool:
        """Whether every derivative is."""
        return bool(self.g.isfinite().all() and self.lengths.isfinite().all())

    @cached_property
    def lengths(self) -> Tensor:
        """‖∇cᵢ‖ for each row."""
        return torch.cat([self.flat.slope.abs(), self.general.lengths()])

    def in_units(self, units: Tensor) -> Iterate:
        """This point, which must be stored, with its elements measured in other ``units``."""
        if units.equal(self.flat.units):
            return self
        return Iterate(SplitProblem(self.flat.problem, units), self.f, self.gradient)

    def store(self) -> None:
        """Make the parameters hold this point again."""
        self.flat.store(self.x)
        self.revisit()

    def revisit(self) -> None:
        """Make J usable again after a write, if it is held as a graph of autograd."""
        flat = self.flat
        if not (flat.dense or all(linear.exact for linear in self.general.stacked.linears)):
            flat.store(self.x)
            self.general = flat.linearize(flat.general)

    def jvp(self, d: Tensor) -> Tensor:
        """J d."""
        return torch.cat([d[self.flat.element] * self.flat.slope, self.general.jvp(d)])

    def vjp(self, z: Tensor) -> Tensor:
        """Jᵀz."""
        flat, count = self.flat, len(self.flat.slope)
        bounds, rest = flat.onto_elements(z[:count] * flat.slope), z[count:]
        return bounds + self.general.vjp(rest) if len(rest) else bounds

    def residual(self, z: Tensor) -> Tensor:
        """P(∇f + Jᵀz)."""
        return self.flat.tangent(self.g + self.vjp(z))

    def projected_gradient(self) -> BarrierGradient:
        """P∇φ(x, μ), for any μ."""
        return BarrierGradient.of(self.flat.P, self.g, self.vjp(1 / self.s))
