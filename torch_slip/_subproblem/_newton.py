"""Newton's method on the multipliers of the subproblem, from a warm start.

Given the multipliers z, the step is d(z) = clamp((u − WJᵀz)/(1 + WHᵀz)), element by element, so a
blocked coordinate never shortens the others.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._vector import Vector, largest
from ._data import SubproblemData
from ._interior import follow_path
from ._operator import TINY, CGBudget

_MAX_NEWTON_STEPS = 10
_MAX_PRODUCTS = 40
_RETRY_PRODUCTS = 300
_BLOCKED = 1e-10  # The weight left to a clamped coordinate, so that no output loses its gradient.


@dataclass
class Budget:
    """Iteration counts for a solve that may not ask the host whether it has converged.

    Each follows what the last steps needed, with one to spare, and falls back slowly.
    """

    newton: float = 3.0
    products: float = 3.0

    def follow(self, newton: float, products: float) -> None:
        """Adapt to the counts that the last solve needed."""
        self.newton = min(max(newton + 1, self.newton - 0.05), _MAX_NEWTON_STEPS)
        self.products = min(max(products + 1, self.products - 0.05), _MAX_PRODUCTS)


@dataclass
class Solution:
    """A step and its multipliers.

    ``status`` holds the error (at most 1 when good), the Newton steps needed and the most products
    that one of them needed. ``correct`` gives the least move that changes the outputs as asked.
    """

    step: Vector
    multipliers: Tensor
    status: Tensor
    correct: Callable[[Tensor], Vector]


class Subproblem(SubproblemData):
    """The subproblem, with the ways to solve it."""

    def _step_at(self, z: Tensor) -> tuple[Vector, Vector]:
        """d(z), and the diagonal D with which it answers a change of J̃ᵀz."""
        step, response = self.target - self.weights * self.operator.vjp(z), self.weights
        if self.operator.curved:
            shrink = self.weights * self.operator.spread(z) + 1.0
            step, response = step / shrink, response / shrink
        if self.bounds is None:
            return step, response
        clamped = self.clamp(step)
        return clamped, response.map(lambda w, a, b: w.where(a == b, w * _BLOCKED), step, clamped)

    def _central_path(self, z: Tensor, slack: Tensor, diagonal: Tensor) -> tuple[Tensor, Tensor]:
        """The slack s and the ratio s/z at which each output alone would have z·s = μ."""
        violation = z * diagonal - slack
        product = self.mu * diagonal
        large = (violation.square().add_(product, alpha=4).sqrt_() + violation.abs()) / 2 + TINY
        centred = torch.where(violation > 0, product / large, large).masked_fill_(self.equality, 0)
        return centred, (centred.square() / self.mu).clamp_max_(1 / TINY)

    def newton(
        self, z: Tensor, steps: int, products: int, read: Callable[[Tensor], bool] | None = None
    ) -> Solution:
        """Take ``steps`` smoothed Newton steps from ``z``; with ``read``, stop when converged."""
        cg, needed = CGBudget(products, read), torch.zeros_like(self.mu)
        step, response = self._step_at(z)
        slack = self.slack(step, z)
        for count in range(steps):
            gram, at = self.operator.gram(response, step), (step, response)
            diagonal = gram.diagonal if self.softness is None else gram.diagonal + self.softness
            centred, ratio = self._central_path(z, slack, diagonal)
            reach = (diagonal * self.energy).sqrt_()
            allowed = self.tolerance.add(centred, alpha=1e-3).add_(reach, alpha=1e-11)
            extra = ratio if self.softness is None else ratio + self.softness
            solve = gram.solver(extra, allowed / 4, cg)
            busy = ~((slack - centred).abs() <= allowed).all()
            if read and count and not read(busy):
                break
            needed = needed + busy
            z = z + solve(2 * centred - ratio * z - slack)
            z = torch.where(self.equality, z, z.clamp_min(0))
            step, response = self._step_at(z)
            slack = self.slack(step, z)
        centred, _ = self._central_path(z, slack, diagonal)
        # Too much slack only wastes a little of the step, so it is forgiven more.
        allowed = self.tolerance.add(centred, alpha=0.5).add_(reach, alpha=1e-11)
        lenient = torch.where(self.equality | (slack < centred), allowed, allowed + 1e-3 * reach)
        error = largest((slack - centred).abs() / (lenient + TINY))
        most = torch.stack([*cg.needed, torch.zeros_like(needed)]).amax()
        return Solution(step, z, torch.stack([error, needed, most]), self._corrector(solve, *at))

    def _corrector(
        self, solve: Callable[[Tensor], Tensor], step: Vector, response: Vector
    ) -> Callable[[Tensor], Vector]:
        return lambda change: response * self.operator.vjp_at(step, solve(change))

    def solve(self, z: Tensor, read: Callable[[Tensor], bool], barrier: bool = False) -> Solution:
        """Solve with as many iterations as it takes, asking the host through ``read``.

        With ``barrier``, the bounds get the logarithmic barrier as well.
        """
        if not (barrier and self.bounds):
            solution = self.newton(z, _MAX_NEWTON_STEPS, _RETRY_PRODUCTS, read)
            if not read(~(solution.status[0] <= 1)):
                return solution
        cg = CGBudget(_RETRY_PRODUCTS, read)
        step, z, solve, response = follow_path(self, cg, read)
        if not barrier:
            polished = self.newton(z, 3, _RETRY_PRODUCTS, read)
            if not read(~(polished.status[0] <= 1)):
                return polished
        status = torch.zeros(3, dtype=z.dtype, device=z.device)
        return Solution(self.clamp(step), z, status, self._corrector(solve, step, response))
