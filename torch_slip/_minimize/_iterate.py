"""An accepted point, with all that is known there."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from .._linalg._stationarity import BarrierGradient
from .._vector import Vector
from ._problem import SplitProblem

_LINEAR_REPAIRS, _CURVED_REPAIRS = 3, 30


class Iterate:
    """The stored point x, with f, ∇f, the slacks s = −c and the Jacobian J of the inequalities."""

    def __init__(self, flat: SplitProblem, f: float, gradient: Vector) -> None:
        self.flat = flat = flat.here()
        self.f, self.gradient = f, gradient
        self.x, self.g = flat.coordinates.read(), flat.coordinates.join(gradient)
        self.extent = max(float(self.x.norm()), 1.0)
        bounds = flat.linearize(flat.bounds)
        self.general = flat.linearize(flat.general, flat.dense)
        self.s = -torch.cat([bounds.value, self.general.value])
        self.theta = torch.cat([bounds.stacked.roundoff(), self.general.stacked.roundoff()])
        # An output already within θ of its boundary may stay there, but hardly come nearer.
        self.room = torch.maximum(self.s - self.theta, 1e-3 * self.s)

    def is_finite(self) -> bool:
        """Whether every derivative is."""
        return bool(torch.cat([self.g, self.lengths, self.flat.A.lengths()]).isfinite().all())

    @cached_property
    def lengths(self) -> Tensor:
        """‖∇cᵢ‖ for each output."""
        return torch.cat([self.flat.slope.abs(), self.general.lengths()])

    def in_units(self, units: Tensor) -> Iterate:
        """This point, which must be stored, with its elements measured in other ``units``."""
        if units.equal(self.flat.units):
            return self
        return Iterate(SplitProblem(self.flat.problem, units), self.f, self.gradient)

    def store(self) -> None:
        """Make the parameters hold this point again."""
        self.flat.store(self.x)
        self.relinearize()

    def relinearize(self) -> None:
        """Make J usable again after a write, if it is held as a graph of autograd."""
        flat = self.flat
        for jacobian in () if flat.dense else (self.general, flat.A):
            if not all(linear.exact for linear in jacobian.stacked.linears):
                flat.store(self.x)
                jacobian.stacked = flat.linearize(jacobian.blocks).stacked

    def retract(self, x: Tensor, repair: Callable[[Tensor], Tensor] | None = None) -> bool:
        """Store a point near ``x`` on the equalities; False if none is found.

        ``repair`` gives the move that cancels a drift under this point's A, by default the
        shortest. Broyden's method makes up for the change of A, from values alone.
        """
        flat, reach = self.flat, (x - self.x).norm()
        moves: list[Tensor] = []
        for _ in range(_CURVED_REPAIRS if flat.curved else _LINEAR_REPAIRS):
            flat.store(x)
            drift = flat.excess_drift()
            if drift is None:
                return True
            x = flat.coordinates.read()
            self.relinearize()
            move = repair(drift) if repair else -flat.P.lift(drift)
            if flat.curved:
                move = _broyden(move, moves)
                if not 0 < move.norm() < (moves[-2].norm() if len(moves) > 1 else 2 * reach):
                    break
                moves.append(move)
            x = x + move
        flat.store(x)
        return all(block.holds() for block in flat.A.blocks)

    def jvp(self, d: Tensor) -> Tensor:
        """J d."""
        return torch.cat([d[self.flat.element] * self.flat.slope, self.general.jvp(d)])

    def vjp(self, z: Tensor) -> Tensor:
        """Jᵀz."""
        flat, count = self.flat, len(self.flat.slope)
        bounds, rest = flat.onto_elements(z[:count] * flat.slope), z[count:]
        return bounds + self.general.vjp(rest) if len(rest) else bounds

    def lagrangian_gradient(self, z: Tensor) -> Tensor:
        """The Lagrangian's gradient. Its term Aᵀy is left out where A is the same everywhere."""
        return self.residual(z) if self.flat.curved else self.g + self.vjp(z)

    def residual(self, z: Tensor) -> Tensor:
        """P(∇f + Jᵀz)."""
        return self.flat.tangent(self.g + self.vjp(z))

    def projected_gradient(self) -> BarrierGradient:
        """P∇φ(x, μ), for any μ."""
        return BarrierGradient.of(self.flat.P, self.g, self.vjp(1 / self.s))


def _broyden(move: Tensor, earlier: list[Tensor]) -> Tensor:
    """``move`` under the Jacobian that Broyden's updates have made of the ``earlier`` ones."""
    for before, after in pairwise(earlier):
        move = move + after * (before.dot(move) / before.dot(before))
    return move / (1 - earlier[-1].dot(move) / earlier[-1].dot(earlier[-1])) if earlier else move
