"""The rows' models at one point, and the shortest steps that would satisfy them with a margin."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._linalg._jacobian import Jacobian
from .._subproblem import Subproblem, operator_for
from .._vector import Vector

Limits = tuple[Vector, Vector] | None


class LocalModel:
    """The rows of ``jacobian`` at ``x``, whose elements are of the size ``typical``.

    A row's ``unit`` turns its value into a distance, so that violations are comparable. Its
    ``depth`` is how far inside it is put: ``margin`` times its scale, or its ``slack`` if it held
    by less than that at the start.
    """

    def __init__(
        self, jacobian: Jacobian, x: Vector, typical: Tensor, margin: float, slack: Tensor
    ) -> None:
        self.jacobian, self.x, self.value = jacobian, x, jacobian.value
        self._ones, self.floor = x.map(torch.ones_like), jacobian.floor()
        gradient = jacobian.gram_diagonal(self._ones).sqrt()
        self.unit = gradient.maximum(1e-8 * self.value.abs() / typical).clamp_min(1e-100)
        scale = jacobian.join([linear.magnitude() for linear in jacobian.linears])
        depth = margin * scale.maximum(gradient * typical)
        depth = torch.where(slack > 0, slack.minimum(depth), depth)
        parts = zip(jacobian.split(depth), (block.width for block in jacobian.blocks))
        depth = jacobian.join([d if w is None else d.minimum(w / 8) for d, w in parts])
        self.depth = depth.maximum(2 * self.floor).masked_fill(jacobian.equality, 0)

    def refresh(self) -> None:
        """Make the Jacobian usable after a write, if it is a graph of autograd. x is stored."""
        pairs = zip(self.jacobian.blocks, self.jacobian.linears)
        self.jacobian = self.jacobian.with_linears(f if f.exact else b.model() for b, f in pairs)

    def is_clear(self, value: Tensor) -> Tensor:
        """Whether rows at ``value`` are inside by part of their depth, and beyond rounding."""
        inside = value < -self.floor.maximum(self.depth / 10)
        return torch.where(self.jacobian.equality, value.abs() <= self.floor / 2, inside).all()

    def merit(self, value: Tensor) -> Tensor:
        """The sum of the squared distances by which the rows miss; NaN if one is not finite."""
        excess = (value + self.depth) / self.unit
        excess = torch.where(self.jacobian.equality, excess, excess.clamp_min(0))
        return (excess + 0 * value).square().sum()

    def room(self, reach: Tensor | None = None) -> Tensor:
        """The change to ask of each row. A callable's model is trusted only as far as ``reach``."""
        room = -self.value - self.depth
        if reach is None:
            return room
        trusted = room.maximum(-(self.unit * reach).maximum(4 * self.floor))
        split = self.jacobian.split
        parts = zip(self.jacobian.blocks, split(trusted), split(room))
        return self.jacobian.join([a if block.opaque else b for block, a, b in parts])

    def solve(
        self,
        room: Tensor,
        damping: float,
        box: Limits,
        read: Callable[[Tensor], Any],
        anchor: Vector | None = None,
    ) -> tuple[Vector, Tensor]:
        """The point in ``box`` nearest to ``anchor`` or x that keeps to ``room``, and its rows.

        The rows are soft by ``damping``, so that the point exists even where they contradict.
        """
        x, operator = self.x, operator_for(self.jacobian)
        target = x * 0.0 if anchor is None else anchor - x
        energy = self.merit(-room - self.depth) / (1 + damping) + 1e-200
        if anchor is not None:
            energy = energy + operator.shards.sum(target.dot(target))
        bounds, weights = None, self._ones
        if box:
            bounds = box[0] - x, box[1] - x
            weights = weights * bounds[0].map(torch.lt, bounds[1])
        problem = Subproblem(
            operator,
            target,
            weights,
            room,
            1e-12 * energy / len(room),
            (self.depth + self.floor) / 16,
            energy,
            bounds,
            damping * self.unit.square(),
        )
        step = problem.solve(torch.zeros_like(room), read).step
        point = (x + step).map(torch.clamp, *box) if box else x + step
        return point, self.value + operator.rise(step)
