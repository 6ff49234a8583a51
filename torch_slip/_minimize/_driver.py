"""The public ``minimize``: its arguments, the feasible start, and the state after an exception."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from .._distributed._shards import is_distributed
from .._feasibility import bind_within_bounds, restore
from .._inputs import ConstraintList, Constraints, problem_inputs
from .._modes import without_autograd
from .._problem import Problem, require_exact
from .._rollback import rollback
from ..constraints._callable import needed_arguments
from ._objective import Objective
from ._result import MinimizeResult
from ._solver import Minimizer

_TOLERANCES = {torch.float64: 1e-8, torch.float32: 1e-5}
_HALF_TOLERANCE = 1e-2


def minimize(
    objective: Callable[[], Tensor],
    params: Tensor | Iterable[Any],
    constraints: Constraints = None,
    max_steps: int = 1000,
    *,
    tolerance: float | None = None,
) -> MinimizeResult:
    """Move ``params`` in place to a local minimum of ``objective()`` inside ``constraints``.

    An infeasible start is first moved inside, as by ``find_feasible``. The objective is evaluated
    at strictly feasible points only; the constraints are also evaluated outside. After an
    exception or an interrupt the parameters hold the last accepted point.

    Args:
        objective: Takes no argument and returns a tensor with one element, the same for the same
            parameters. It does not call ``backward()``, and ``.grad`` is left alone.
        params: A tensor, or anything that an optimizer takes. Frozen tensors stay as they are.
        constraints: Callables and built-in constraints, in any mix.
        max_steps: The most steps to take.
        tolerance: The relative KKT residual at which to stop. The default is 1e-8 for float64
            parameters, 1e-5 for float32 and 1e-2 for half precision.

    Raises:
        InfeasibleError: No strictly feasible point was found.

    >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    >>> result = minimize(lambda: x.sum(), [x], [lambda: x.square().sum() - 2])
    >>> result.success, round(result.fun, 6), round(result.multipliers[0].item(), 6)
    (True, -2.0, 0.5)
    """
    _check_objective(objective)
    tensors, listed = problem_inputs(params, constraints)
    require_exact(listed, "minimize")
    if isinstance(max_steps, bool) or not isinstance(max_steps, Integral) or max_steps < 0:
        raise ValueError(f"max_steps must be an integer of at least 0, not {max_steps!r}.")
    movable = [p for p in tensors if p.requires_grad]
    if not movable:
        raise ValueError("No tensor in params requires a gradient. Call requires_grad_() on them.")
    if any(map(is_distributed, tensors)):
        raise ValueError("minimize does not take sharded parameters. Use SLIP or SLIPAdam.")
    if tolerance is None:
        tolerance = max(_TOLERANCES.get(p.dtype.to_real(), _HALF_TOLERANCE) for p in movable)
    if not (isinstance(tolerance, Real) and 0 < tolerance < 1):
        raise ValueError(f"tolerance must be a number above 0 and below 1, not {tolerance!r}.")
    if not all(p.isfinite().all() for p in movable):
        raise ValueError("params holds a NaN or an infinity. Start from finite values.")

    def run() -> MinimizeResult:
        with rollback(movable):
            problem = bind_within_bounds(tensors, listed)
            restore(problem)
            problem = _lifted(problem)
            counted = Objective(objective, problem.movable)
            solver = Minimizer(counted, problem, float(tolerance), max_steps)
        try:
            return solver.result(solver.run())
        except BaseException:
            solver.point.flat.store(solver.point.x)
            raise

    return without_autograd(run, tensors)


def _lifted(problem: Problem) -> Problem:
    """The feasible ``problem``, with sets that have kinks rewritten smoothly in more variables."""
    params, constraints = list(problem.params), ConstraintList(problem.constraints)
    for index, blocks in enumerate(problem.groups):
        if blocks and blocks[0].params and (found := blocks[0].lifted()):
            constraints[index], variables = found
            params += variables
    return problem if len(params) == len(problem.params) else Problem(params, constraints)


def _check_objective(objective: Any) -> None:
    remedy = "Pass a function that reads the parameters itself: lambda: loss(model(x), y)."
    if not callable(objective):
        raise ValueError(f"objective is a {type(objective).__name__}, not a callable. {remedy}")
    if needed := needed_arguments(objective):
        raise ValueError(
            f"objective needs the arguments {needed}, but is called with none. {remedy}"
        )
