"""The default search for a feasible point: Levenberg-Marquardt steps on the violation.

Each step is the shortest that would satisfy the linearized rows with a small margin, within the
bounds. The rows are soft, so that the step exists even where they contradict each other.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._jacobian import Jacobian
from .._problem import Problem, components
from .._shards import fixed_noise, local
from .._subproblem import Subproblem, operator_for
from .._vector import WIDE, Vector
from ..constraints._box import Bounds
from ..constraints._callable import Function
from ..constraints._protocol import Block
from ..constraints._simplex import UnitSums

MARGIN = 1e-3
"""How far inside a violated row is put, as a share of its scale."""

_MOST_STEPS = 200
_LEAST_DAMPING, _MOST_DAMPING = 1e-10, 1e10
_SHAKES = (1e-3, 1e-1, 1.0)


def descend(problem: Problem) -> None:
    """Move the parameters of each violated constraint inside, or as near as this search gets."""
    for block in problem.functions:
        block.linearize()  # It tells which parameters the callable reads here.
    violated = set(problem.violated())
    for blocks in components(problem.blocks):
        if violated.isdisjoint(blocks) or not blocks[0].params:
            continue
        search = _Search(problem, blocks)
        alone = len(blocks) == 1 or (len(blocks) == 2 and isinstance(blocks[1], UnitSums))
        if alone and blocks[-1].project(MARGIN) and search.holds():
            continue
        # A start with no gradient, or a local minimum of the violation, needs a nudge.
        for seed, size in enumerate(_SHAKES):
            if search.run():
                break
            search.shake(size, seed)
        else:
            search.run()


class _Search:
    """The search on one group of blocks with parameters in common."""

    def __init__(self, problem: Problem, blocks: list[Block]) -> None:
        self._problem, self._blocks, self._read = problem, blocks, problem.ranks.read
        self._params = list(dict.fromkeys(p for block in blocks for p in block.params))
        self._rowed = [block for block in blocks if not isinstance(block, Bounds)]
        self._bounds = [block for block in blocks if isinstance(block, Bounds)]
        self._shards = blocks[0].shards

    def holds(self) -> bool:
        return not self._read(~torch.stack([block.holds() for block in self._blocks]).all())

    def _point(self) -> Vector:
        return Vector(local(p).to(WIDE, copy=True) for p in self._params)

    def _typical(self, x: Vector) -> Tensor:
        """The size of an element; 1 at the origin."""
        mean = self._shards.sum(x.dot(x)) / sum(p.numel() for p in self._params)
        return torch.where(mean > 0, mean.sqrt(), 1.0)

    def shake(self, size: float, seed: int) -> None:
        x = self._point()
        noise = Vector(fixed_noise(p, 100 * seed + t) for t, p in enumerate(self._params))
        self._problem.write(self._params, x + noise * (size * self._typical(x)))
        values = [block.value() for block in self._rowed]
        if values and self._read(~torch.cat(values).isfinite().all()):
            self._problem.write(self._params, x)

    def _limits(self, margin: float) -> tuple[Vector, Vector]:
        """The box to search in."""
        x = self._point()
        lower, upper = x * 0.0 - math.inf, x * 0.0 + math.inf
        for block in self._bounds:
            t = next(t for t, p in enumerate(self._params) if p is block.tensor)
            low, high = block.inner(margin)
            lower.parts[t], upper.parts[t] = lower[t].maximum(low), upper[t].minimum(high)
        # Where two boxes overlap by less than their margins, take the middle.
        middle = (lower + upper).map(torch.nan_to_num) * 0.5
        crossed = lower.map(torch.gt, upper)
        return crossed.map(torch.where, middle, lower), crossed.map(torch.where, middle, upper)

    def run(self) -> bool:
        """Search, with narrower margins each time that the set proves too thin for them."""
        for margin in (MARGIN, MARGIN**2, MARGIN**4):
            self._box = self._limits(margin) if self._bounds else None
            if self._box:
                inside = self._point().map(torch.clamp, *self._box)
                self._problem.write(self._params, inside)
            if self._rowed:
                self._iterate(margin)
            if self.holds():
                return True
        return False

    def _iterate(self, margin: float) -> None:
        damping, slow, slack = 1e-8, 0, None
        for _ in range(_MOST_STEPS):
            linears = [block.model() for block in self._rowed]
            if any(set(linear.params) - set(self._params) for linear in linears):
                return
            self._jacobian = jacobian = Jacobian(self._params, self._rowed, linears)
            self._x = x = self._point()
            slack = -jacobian.value if slack is None else slack
            self._weigh(margin, slack)
            clear = jacobian.equality | (jacobian.value <= -self._depth / 10)
            exact = ~jacobian.equality | (jacobian.value.abs() <= self._floor / 2)
            if not self._read(~(clear & exact & self._unit.isfinite()).all()) and self.holds():
                return
            merit = self._merit(jacobian.value)
            while True:
                trial, predicted = self._step(damping)
                self._problem.write(self._params, trial)
                reached = self._merit(jacobian.join([block.value() for block in self._rowed]))
                if reached < merit:
                    break
                self._problem.write(self._params, x)
                damping = max(100 * damping, 1e-2) if damping < 1 else 10 * damping
                if damping > _MOST_DAMPING or not predicted < merit * (1 - 1e-9):
                    return
                self._jacobian = jacobian.with_linears(
                    f if f.exact else b.linearize() for b, f in zip(self._rowed, jacobian.linears)
                )
            good = merit - reached > 0.25 * (merit - predicted)
            damping = max(damping / 10, _LEAST_DAMPING) if good else 3 * damping
            slow = slow + 1 if reached > 0.99 * merit else 0
            if slow >= 8:
                return

    def _weigh(self, margin: float, slack: Tensor) -> None:
        """Set each row's unit, which makes violations comparable, and the depth to aim for."""
        jacobian, x = self._jacobian, self._x
        self._ones = x * 0.0 + 1.0
        typical = self._typical(x)
        gradient = jacobian.gram_diagonal(self._ones).sqrt()
        self._unit = gradient.maximum(1e-8 * jacobian.value.abs() / typical).clamp_min(1e-100)
        self._floor = jacobian.floor()
        scale = jacobian.join([linear.magnitude() for linear in jacobian.linears])
        scale = scale.maximum(gradient * typical)
        depth = torch.where(slack > 0, slack.minimum(margin * scale), margin * scale)
        widths = [b.width if isinstance(b, Function) else None for b in self._rowed]
        parts = zip(jacobian.split(depth), widths)
        depth = jacobian.join([d if w is None else d.minimum(w / 8) for d, w in parts])
        self._depth = depth.maximum(2 * self._floor).masked_fill(jacobian.equality, 0)

    def _violation(self, value: Tensor) -> Tensor:
        excess = (value + self._depth) / self._unit
        return torch.where(self._jacobian.equality, excess, excess.clamp_min(0)) + 0 * value

    def _merit(self, value: Tensor) -> float:
        return self._read(self._violation(value).square().sum())

    def _step(self, damping: float) -> tuple[Vector, float]:
        """The trial point, and the merit that the models predict for it."""
        jacobian, x = self._jacobian, self._x
        energy = self._violation(jacobian.value).square().sum() / (1 + damping) + 1e-200
        bounds, weights = None, self._ones
        if self._box:
            bounds = self._box[0] - x, self._box[1] - x
            weights = weights * bounds[0].map(torch.lt, bounds[1])
        operator = operator_for(jacobian)
        problem = Subproblem(
            operator,
            x * 0.0,
            weights,
            -jacobian.value - self._depth,
            1e-12 * energy / len(jacobian.value),
            (self._depth + self._floor) / 16,
            energy,
            bounds,
            damping * self._unit.square(),
        )
        step = problem.solve(torch.zeros_like(jacobian.value), self._read).step
        point = (x + step).map(torch.clamp, *self._box) if self._box else x + step
        return point, self._merit(jacobian.value + operator.rise(step))
