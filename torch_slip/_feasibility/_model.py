"""The outputs of a group at one point: their scales, their margins, and Newton's step."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._linalg._jacobian import Jacobian
from .._subproblem import Subproblem, operator_for
from .._vector import Vector
from ._group import Box, Group, Regroup

_FEW_OUTPUTS = 1024
_SPREAD = 4.0
"""Gradients whose lengths are within this factor of their block's median get the same unit."""
_NEWTON_STEPS = 3
_SOFTNESS = 1e-12
"""Each output may miss by this much, so that Newton's step exists even if they contradict."""


class LocalModel:
    """The outputs of ``group`` at the stored point ``x``, which is within ``box``.

    Attributes:
        unit: About the length of each output's gradient. It turns a value into a distance, so that
            the scale of a constraint does not matter.
        depth: How far inside each output is put: ``margin`` times the size of its terms, or its
            ``slack`` at the start if it held by less.
        deepest: The most depth that each output has room for.
        reach: The longest step over which a callable's gradient is trusted.
        is_small: Whether the Jacobian is at hand, so that Newton's step can be found exactly.
    """

    def __init__(self, group: Group, box: Box, margin: float, slack: Tensor | None) -> None:
        linears = [block.model() for block in group.general]
        if any(set(linear.params) - set(group.params) for linear in linears):
            raise Regroup
        self.group, self.box, self.x = group, box, group.point()
        self._jacobian = jacobian = Jacobian(group.params, group.general, linears)
        self.value = jacobian.value
        self.equality = jacobian.equality
        self.roundoff = jacobian.roundoff()
        self.slack = -self.value if slack is None else slack
        outputs = sum(block.size for block in group.general if block.is_callable)
        self.is_small = outputs <= _FEW_OUTPUTS and all(linear.exact for linear in linears)
        typical = group.typical(self.x)
        self.reach, self.set_depth = typical * math.sqrt(group.count), margin * typical

        gradient = jacobian.gram_diagonal(self.x.map(torch.ones_like)).sqrt()
        self._slope = gradient.maximum(1e-8 * self.value.abs() / typical).clamp_min(1e-100)
        self.unit = self._units(typical)
        widths = [
            torch.full_like(linear.value, math.inf) if block.width is None else block.width
            for block, linear in zip(group.general, linears)
        ]
        self.deepest = (jacobian.join(widths) / 8).masked_fill(self.equality, 0)
        terms = jacobian.join([linear.magnitude() for linear in linears])
        depth = margin * terms.maximum(gradient * typical)
        depth = torch.where(self.slack > 0, self.slack.minimum(depth), depth)
        self.depth = depth.minimum(self.deepest).maximum(2 * self.roundoff)
        self.depth.masked_fill_(self.equality, 0)

    def _units(self, typical: float) -> Tensor:
        """The gradients' lengths, evened out, since one point tells little about a curved output.

        A gradient that nearly vanishes would make its output seem further off than all others.
        """
        lengths = self.value.abs() / self._slope
        violated = lengths[(self.value > 0) | self.equality]
        usual = self.group.read(violated.median()) if len(violated) else 0.0
        farthest = min(max(_SPREAD * usual, typical), self.reach)
        units = self._slope.maximum(self.value.abs() / farthest)
        parts = self._jacobian.split(units)
        return torch.cat([part.median().clamp(part / _SPREAD, part * _SPREAD) for part in parts])

    def distances(self, value: Tensor, depth: Tensor) -> Tensor:
        """How far outputs at ``value`` are from ``depth``; NaN where one is not finite."""
        excess = (value + depth) / self.unit
        return torch.where(self.equality, excess, excess.clamp_min(0)) + 0 * value

    def violation(self, value: Tensor) -> float:
        """The sum of the squared distances of outputs at ``value``."""
        return self.group.read(self.distances(value, self.depth).square().sum())

    def cleared(self, value: Tensor) -> Tensor:
        """Which outputs at ``value`` are inside by part of their depth, and beyond rounding."""
        inside = (value < -self.roundoff.maximum(self.depth / 10)) & value.isfinite()
        return torch.where(self.equality, value.abs() <= self.roundoff / 2, inside)

    def is_inside(self, value: Tensor) -> bool:
        """Whether the search may stop at the stored point, where the outputs are ``value``."""
        group = self.group
        return not group.read(~self.cleared(value).all()) and group.holds(group.built_in)

    def newton(self, products: int, anchor: Vector | None = None) -> tuple[Vector, Tensor]:
        """The point nearest to x or ``anchor`` that meets the models, and their values there.

        Many outputs get only so many ``products`` with their Jacobian for each linear system, so
        the point may fall short. x must not have been written since the model was made.
        """
        x, operator, read = self.x, operator_for(self._jacobian), self.group.read
        target = x * 0.0 if anchor is None else anchor - x
        energy = self.distances(self.value, self.depth).square().sum() + 1e-200
        energy = energy + operator.shards.sum(target.dot(target))
        bounds, weights = None, x.map(torch.ones_like)
        if self.box:
            bounds = self.box[0] - x, self.box[1] - x
            weights = weights * bounds[0].map(torch.lt, bounds[1])
        problem = Subproblem(
            operator,
            target,
            weights,
            room=-self.value - self.depth,
            mu=1e-12 * energy / len(self.value),
            tolerance=(self.depth + self.roundoff) / 16,
            energy=energy,
            bounds=bounds,
            softness=_SOFTNESS * self._slope.square(),
        )
        z = torch.zeros_like(self.value)
        if self.is_small:
            step = problem.solve(z, read).step
        else:
            step = problem.newton(z, _NEWTON_STEPS, products, read).step
        point = (x + step).map(torch.clamp, *self.box) if self.box else x + step
        return point, self.value + operator.rise(step)
