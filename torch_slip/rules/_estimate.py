"""The paper's estimates of its constants, from random points around the start."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._distributed._shards import is_distributed
from .._inputs import Constraints, problem_inputs
from .._linalg._flat_jacobian import FlatJacobian
from .._linalg._flat_problem import FlatProblem
from .._modes import without_autograd
from .._problem import Problem, require_exact, require_real
from .._rollback import rollback
from .._vector import WIDE
from ._checks import require_number
from ._constants import Constants

_MAX_SAMPLES = 100
_HALVINGS = 40
_MAX_ENTRIES = 1 << 22
_PROBES = 16


def estimate_constants(
    objective: Callable[[], Tensor],
    params: Tensor | Iterable[Any],
    constraints: Constraints,
    *,
    samples: int | None = None,
    spread: float = 1.0,
    seed: int = 0,
) -> Constants:
    """Estimate the ``Constants`` that a rule needs, from random points around ``params``.

    They are the largest values and difference quotients found. The points need not be feasible. One
    at which anything is not finite is drawn in towards the start. The parameters, their ``.grad``
    and the global random state are left as they were.

    Args:
        objective: Takes no argument and returns the loss at the present parameters.
        params: A tensor, or anything that an optimizer takes.
        constraints: As for ``SLIP``.
        samples: How many points; by default one for each element, as in the paper, up to 100.
        spread: The standard deviation of each element.
        seed: Seeds the points.

    >>> x = torch.ones(3, dtype=torch.float64, requires_grad=True)
    >>> constants = estimate_constants(lambda: 2 * x.dot(x), [x], [lambda: x.sum() - 4])
    >>> round(constants.gradient_lipschitz, 9)
    4.0
    """
    if not callable(objective):
        raise ValueError(
            f"objective is a {type(objective).__name__}, but must be a callable that takes no "
            "argument and returns the loss, such as lambda: loss_fn(model(x), y)."
        )
    if samples is not None and not (isinstance(samples, int) and samples >= 1):
        raise ValueError(f"samples must be a whole number, at least 1, but is {samples!r}.")
    require_number(spread, "spread", 0, strict=True)
    tensors, listed = problem_inputs(params, constraints)
    require_exact(listed, "estimate_constants")
    require_real(tensors, "estimate_constants")
    if any(map(is_distributed, tensors)) or not any(p.requires_grad for p in tensors):
        raise ValueError(
            "estimate_constants needs unsharded parameters, at least one of which requires a "
            "gradient. Call it before sharding or freezing the model."
        )

    def run() -> Constants:
        problem = Problem(tensors, listed)
        with rollback(problem.movable) as saved:
            sampler = _Sampler(objective, problem, spread, seed)
            constants = sampler.constants(samples or min(len(sampler.start.x), _MAX_SAMPLES))
            for param, start in zip(problem.movable, saved):
                param.copy_(start)
        return constants

    return without_autograd(run, tensors)


class _Evaluation(NamedTuple):
    """What is known at x. The lists have a tensor for each block of inequalities."""

    x: Tensor
    gradient: Tensor
    values: list[Tensor]
    norms: list[Tensor]
    jacobians: list[Tensor]

    def is_finite(self) -> bool:
        parts = [self.x, self.gradient, *self.values, *self.norms, *self.jacobians]
        return all(part.isfinite().all() for part in parts)


class _Sampler:
    def __init__(
        self, objective: Callable[[], Tensor], problem: Problem, spread: float, seed: int
    ) -> None:
        self._objective, self._problem, self._spread = objective, problem, spread
        self._blocks = [block for block in problem.blocks if not block.equality]
        self._flat = FlatProblem(problem, problem.movable, self._blocks)
        self._coordinates = self._flat.coordinates
        self._generator = torch.Generator().manual_seed(seed)
        self._probes: list[Tensor] = []
        self.start = self._measure()
        if not self.start.is_finite():
            raise ValueError(
                "The objective, a constraint or one of their gradients is not finite at the "
                "present parameters. Start where all are defined, as find_feasible does."
            )

    def constants(self, count: int) -> Constants:
        """Compare each of ``count`` points with the start and with the point before it."""
        start = previous = self.start
        kappa_f, lipschitz_f = start.gradient.norm(), start.x.new_zeros(())
        kappa_c, kappa_grad = start.values, start.norms
        lipschitz = [
            torch.full_like(value, block.curvature or 0.0)
            for block, value in zip(self._blocks, start.values)
        ]
        for _ in range(count):
            point = self._draw()
            kappa_f = kappa_f.maximum(point.gradient.norm())
            kappa_c = list(map(torch.maximum, kappa_c, point.values))
            kappa_grad = list(map(torch.maximum, kappa_grad, point.norms))
            for other in (start, previous):
                distance = (point.x - other.x).norm()
                if distance > 0:
                    quotient = (point.gradient - other.gradient).norm() / distance
                    lipschitz_f = lipschitz_f.maximum(quotient)
                    lipschitz = [
                        most.maximum((here - there).norm(dim=1) / distance)
                        for most, here, there in zip(lipschitz, point.jacobians, other.jacobians)
                    ]
            previous = point
        return Constants(
            gradient_bound=float(kappa_f),
            gradient_lipschitz=float(lipschitz_f),
            constraint_bound=self._by_constraint(kappa_c),
            constraint_gradient_bound=self._by_constraint(kappa_grad),
            constraint_gradient_lipschitz=self._by_constraint(lipschitz),
        )

    def _normal(self) -> Tensor:
        noise = torch.randn(self._coordinates.size, generator=self._generator, dtype=WIDE)
        return noise.to(self._coordinates.device)

    def _draw(self) -> _Evaluation:
        offset = self._spread * self._normal()
        for halvings in range(_HALVINGS):
            self._flat.store(self.start.x + offset / 2**halvings)
            point = self._measure()
            if point.is_finite():
                return point
        raise ValueError(
            "The objective or a constraint is not finite at points arbitrarily near the present "
            "parameters. Start further inside their domain, or write the Constants yourself."
        )

    def _measure(self) -> _Evaluation:
        x = self._coordinates.read()
        point = _Evaluation(x, self._gradient(), [], [], [])
        for block in self._blocks:
            jacobian = self._flat.linearize([block])
            if block.curvature is None:
                rows = self._rows(jacobian)
                norms = rows.norm(dim=1)
            else:
                rows = x.new_zeros(block.size, 0)
                norms = jacobian.lengths()
            point.values.append(jacobian.value.abs())
            point.norms.append(norms)
            point.jacobians.append(rows)
        return point

    def _gradient(self) -> Tensor:
        """∇f, or NaN where f itself is not finite."""
        with torch.enable_grad():
            loss = self._objective()
            if not (isinstance(loss, Tensor) and loss.numel() == 1 and loss.requires_grad):
                raise ValueError(
                    "objective must return a tensor with one element that depends on params. "
                    "Reduce it with .mean(), and leave out .item(), .detach() and .backward()."
                )
            found = torch.autograd.grad(loss, self._problem.movable, materialize_grads=True)
        return self._coordinates.join(g.to_dense() for g in found) + 0 * loss.reshape(())

    def _rows(self, jacobian: FlatJacobian) -> Tensor:
        """The Jacobian, or a random projection of a large one that keeps its rows' distances."""
        count = len(jacobian.value)
        if count <= _PROBES or count * self._coordinates.size <= _MAX_ENTRIES:
            return jacobian.matrix()
        self._probes = self._probes or [self._normal() / _PROBES**0.5 for _ in range(_PROBES)]
        return torch.stack([jacobian.jvp(v) for v in self._probes], 1)

    def _by_constraint(self, parts: list[Tensor]) -> list[float | Tensor]:
        of = dict(zip(self._blocks, parts))
        values = [[of[b].cpu() for b in group if b in of] for group in self._problem.groups]
        return [torch.cat(part) if part else 0.0 for part in values]
