"""Moving parameters strictly inside their constraints."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Literal

import torch
from torch import Tensor

from .._distributed._ranks import Ranks
from .._distributed._shards import local, shards_of
from .._expected import sampled_start
from .._inputs import (
    AcrossRanks,
    AnyConstraint,
    Constraints,
    problem_inputs,
)
from .._modes import without_autograd
from .._problem import Problem
from .._rollback import rollback
from .._sets._protocol import Block, Scope
from .._vector import WIDE
from ..errors import ConstraintError, InfeasibleError
from ._descent import descend
from ._phase_one import phase_one

_METHODS = ("default", "phase1")
_SMALL = 200  # Up to this many elements, Algorithm 2's dense steps are a cheap second try.
_SECOND_TRY_GRADIENTS = 4000


def find_feasible(
    params: Tensor | Iterable[Any],
    constraints: Constraints,
    *,
    method: Literal["default", "phase1"] = "default",
    across_ranks: AcrossRanks = "same",
    process_group: Any = None,
) -> float:
    """Move ``params`` strictly inside ``constraints``, in place, and return the distance moved.

    A feasible start is left untouched, and so are parameters that require no gradient.

    Args:
        method: "default" takes least-norm steps from first derivatives, and works at any size.
            "phase1" is the paper's Algorithm 2, with its wider margins, for small problems.
        across_ranks: As for ``SLIP``.
        process_group: As for ``SLIP``.

    Raises:
        InfeasibleError: No feasible point was found. The parameters are as they were.

    >>> w = torch.nn.Parameter(torch.tensor([3.0, 4.0]))
    >>> round(find_feasible([w], [lambda: w.square().sum() - 1]), 1)
    4.0
    """
    if method not in _METHODS:
        raise ValueError(f"method must be one of {_METHODS}, not {method!r}.")
    tensors, checked = problem_inputs(params, constraints)
    if not any(tensor.requires_grad for tensor in tensors):
        raise ValueError(
            "No parameter requires a gradient. Call requires_grad_() on those to move."
        )
    ranks = Ranks(tensors[0].device, across_ranks, process_group)

    def run() -> float:
        movable = [tensor for tensor in tensors if tensor.requires_grad]
        with rollback(movable) as saved:
            sampled_start(
                checked,
                Scope(tensors, movable, ranks),
                lambda exact: restore(bind_within_bounds(tensors, exact, ranks), method),
            )
            return _distance(movable, saved)

    return without_autograd(run)


def bind_within_bounds(
    params: list[Tensor], constraints: list[AnyConstraint], ranks: Ranks | None = None
) -> Problem:
    """The problem. A start where a callable is undefined first moves inside the bounds."""
    try:
        return Problem(params, constraints, ranks)
    except ConstraintError:
        try:
            bounds = [c for c in constraints if getattr(c, "is_domain", False)]
            moved = restore(Problem(params, bounds, ranks))
        except (ConstraintError, InfeasibleError):
            moved = 0.0
        if not moved:
            raise
    return Problem(params, constraints, ranks)


def restore(
    problem: Problem, method: str = "default", violated: list[Block] | None = None
) -> float:
    """``find_feasible`` on a bound problem, with gradients off. ``violated`` may be known."""
    violated = problem.violated() if violated is None else violated
    if not violated:
        return 0.0
    _require_finite(problem, violated)
    with rollback(problem.movable) as saved:
        if method == "default":
            descend(problem, violated)
        else:
            phase_one(problem)
        violated = problem.violated()
        if not violated and (equalities := [f for f in problem.functions if f.equality]):
            # Their tolerance followed the rounding at the start, which may have been far coarser.
            for function in equalities:
                function.caller.level = None
                function.measure_rounding()
            descend(problem, problem.violated())
            violated = problem.violated()
        if violated:
            failure = _failure(problem, violated)
            if method == "default" and (steps := _second_try(problem)):
                problem.write(problem.movable, saved)
                phase_one(problem, steps)
                violated = problem.violated()
            if violated:
                raise failure
        return _distance(problem.movable, saved)


def _require_finite(problem: Problem, violated: list[Block]) -> None:
    read = dict.fromkeys(p for block in violated for p in block.params)
    flags = [~local(p).isfinite().all().to(problem.ranks.device) for p in read]
    if flags and problem.ranks.read(torch.stack(flags).any()):
        raise InfeasibleError(
            f"The parameters hold a NaN or an infinity, with {problem.describe(violated)}. "
            "Initialise them again, or load a checkpoint from before they diverged."
        )


def _second_try(problem: Problem) -> int:
    """How many steps of Algorithm 2 to afford. Each takes a gradient for every element."""
    alone = problem.ranks.group is None and all(b.shards.group is None for b in problem.blocks)
    alone = alone and all(b.smooth and not (b.equality and b.opaque) for b in problem.blocks)
    count = sum(p.numel() for p in {p for block in problem.blocks for p in block.params})
    return min(200, _SECOND_TRY_GRADIENTS // count) if alone and 0 < count <= _SMALL else 0


def _failure(problem: Problem, violated: list[Block]) -> InfeasibleError:
    return InfeasibleError(
        f"No feasible point was found: the search ended with {problem.describe(violated)}, "
        f"where each must be below 0, or an equality at 0. {_others(problem, violated)}"
        "The set may be empty or have no interior: loosen a limit, write an equality as "
        "Equal, or drop a relu, which is never below 0. Or a gradient may vanish here, "
        "as in a saturated sigmoid: start nearer. The parameters are as they were."
    )


def _others(problem: Problem, violated: list[Block]) -> str:
    """A sentence on the constraints that hold, but may stand in the way."""
    blamed, touched = {b.label for b in violated}, {p for b in violated for p in b.params}
    if not touched:
        return "All that it reads is frozen. "
    near = [b.label for b in problem.blocks if b.label not in blamed and touched & set(b.params)]
    return f"They may conflict with {', '.join(list(dict.fromkeys(near))[:6])}. " if near else ""


def _distance(params: list[Tensor], saved: list[Tensor]) -> float:
    total = 0.0
    for param, before in zip(params, saved):
        change = (local(param) - before).to(WIDE if before.dtype is WIDE else torch.float32)
        total += float(shards_of([param], "A constraint").sum(change.square().sum()))
    return total**0.5
