"""A primal-dual path-following solve of the subproblem, for when the warm start is too far off."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._vector import Vector, largest
from ._data import SubproblemData
from ._operator import TINY, CGBudget

_MAX_ITERATIONS = 80


class _Pairs:
    """Slacks s and multipliers z that are driven to z·s = μ, wherever ``present`` is 1."""

    def __init__(self, room: Vector, unit: Vector, present: Vector, length: Tensor) -> None:
        self.present = present
        self.s = room.map(torch.maximum, unit * length + TINY).map(self._masked, present)
        self.z = present * length.square() / self.s

    @staticmethod
    def _masked(values: Tensor, present: Tensor) -> Tensor:
        return values.where(present > 0, 1.0)

    def residual(self, slack: Vector) -> Vector:
        """How far the true ``slack`` is from s."""
        return (slack.map(self._masked, self.present) - self.s) * self.present

    def aim(self, mu: Tensor, ds: Vector) -> Vector:
        """The change of z that goes with the change ``ds`` of s."""
        return (self.present * mu - self.z * (self.s + ds)) / self.s

    def inverse_max_step(self, ds: Vector, dz: Vector) -> Tensor:
        """The inverse of the step length at which some s or z reaches zero."""
        return torch.maximum((-ds / self.s).max(), (-dz * self.present / (self.z + TINY**2)).max())

    def advance(self, ds: Vector, dz: Vector, length: Tensor) -> None:
        self.s, self.z = self.s + ds * length, self.z + dz * length


def follow_path(
    problem: SubproblemData, cg: CGBudget, read: Callable[[Tensor], bool]
) -> tuple[Vector, Tensor, Callable[[Tensor], Tensor], Vector]:
    """The step and its multipliers, with the last linear solver and its diagonal."""
    operator, weights, shards = problem.operator, problem.weights, problem.operator.shards
    step = problem.target * 0.0
    inequality = (~problem.equality).to(problem.room.dtype)
    softness = torch.zeros_like(problem.room) if problem.softness is None else problem.softness
    length = problem.energy.sqrt() + TINY**0.5
    unit = (operator.gram(weights, problem.target).diagonal + softness).sqrt()
    outputs = _Pairs(Vector([problem.room]), Vector([unit]), Vector([inequality]), length)
    sides = [
        (sign, bound, _side(sign, bound, weights, length))
        for sign, bound in zip((-1.0, 1.0), problem.bounds or ())
    ]

    def total(of: Callable[[_Pairs], Tensor]) -> Tensor:
        return of(outputs) + shards.sum(sum((of(side) for *_, side in sides), length * 0))

    count = total(lambda pairs: pairs.present.dot(pairs.present)).clamp_min(1)
    least = torch.maximum(problem.mu, 1e-14 * length.square())
    left, centring = torch.ones_like(length), torch.full_like(length, 0.1)
    for iteration in range(_MAX_ITERATIONS):
        z, s = outputs.z[0], outputs.s[0] * inequality
        gap = total(lambda pairs: pairs.z.dot(pairs.s)) / count
        mu = torch.maximum(least, centring * gap)
        residual = problem.slack(step, z) - s
        allowed = problem.tolerance + 0.01 * s + 1e-11 * unit * length
        busy = (gap > 1.01 * least) | (left > 1e-9) | (residual.abs() > allowed).any()
        if iteration and not read(busy & gap.isfinite()):
            break

        # The bounds' multipliers are eliminated into the diagonal, and the step into the outputs.
        force = operator.vjp_at(step, z)
        stiffness = operator.spread(z * inequality) if operator.curved else step * 0.0
        residuals = [side.residual((bound - step) * sign) for sign, bound, side in sides]
        for (sign, _, side), off in zip(sides, residuals):
            force = force + (side.z + side.aim(mu, off)) * sign
            stiffness = stiffness + side.z / side.s
        shrink = weights * stiffness + 1.0
        response, free = weights / shrink, (problem.target - step - weights * force) / shrink
        divisor = torch.where(problem.equality, 1.0, z)
        solve = operator.gram(response, step).solver(s / divisor + softness, allowed / 4, cg)
        dz = solve(inequality * mu / divisor - s - residual + operator.jvp_at(step, free))
        change = free - response * operator.vjp_at(step, dz)

        ds = inequality * (mu - s * (z + dz)) / divisor
        moves = [(outputs, Vector([ds]), Vector([dz]))]
        for (sign, _, side), off in zip(sides, residuals):
            moved = off - change * side.present * sign
            moves.append((side, moved, side.aim(mu, moved)))
        inverse_max_step = shards.max(
            largest(torch.stack([pairs.inverse_max_step(*move) for pairs, *move in moves]))
        )
        fraction = 0.995 / inverse_max_step.clamp_min(0.995)
        for pairs, slacks, multipliers in moves:
            pairs.advance(slacks, multipliers, fraction)
        step, left = step + change * fraction, left * (1 - fraction)
        centring = (1 - fraction).square().clamp(0.05, 0.5)
    return step, outputs.z[0], solve, response


def _side(sign: float, bound: Vector, weights: Vector, length: Tensor) -> _Pairs:
    present = bound.map(lambda b, w: (b.isfinite() & (w > 0)).to(w.dtype), weights)
    return _Pairs(bound * sign, weights.map(torch.sqrt), present, length)
