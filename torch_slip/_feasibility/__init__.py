"""Moving parameters strictly inside their constraints."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Literal

import torch
from torch import Tensor

from .._distributed._ranks import Ranks
from .._distributed._shards import local, shards_of
from .._expected import sampled_start
from .._inputs import AcrossRanks, AnyConstraint, Constraints, problem_inputs
from .._modes import without_autograd
from .._problem import Problem, components, device_of
from .._rollback import rollback
from .._sets._protocol import Block, Scope
from .._vector import WIDE, largest
from ..errors import ConstraintError, InfeasibleError
from ._group import Group, Regroup
from ._phase_one import phase_one
from ._search import search

_METHODS = ("default", "phase1")
_MAX_GROUPINGS = 8
_SHOWN = 6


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
        params: A tensor, or anything that an optimizer takes.
        constraints: As for ``SLIP``.
        method: "default" stays near the start, and works at any size and for any outputs.
            "phase1" is the paper's Algorithm 2, with its wider margins, for small problems.
        across_ranks, process_group: As for ``SLIP``.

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
    ranks = Ranks(device_of(tensors), across_ranks, process_group)

    def run() -> float:
        movable = [tensor for tensor in tensors if tensor.requires_grad]
        with rollback(movable) as saved:
            sampled_start(
                checked,
                Scope(tensors, movable, ranks),
                lambda exact: restore(bind_within_bounds(tensors, exact, ranks), method),
            )
            return _distance(movable, saved)

    return without_autograd(run, tensors)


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
    """``find_feasible`` on a ``Problem``, with gradients off. Pass ``violated`` if it is known."""
    violated = problem.violated() if violated is None else violated
    if not violated:
        return 0.0
    _require_finite(problem, violated)
    with rollback(problem.movable) as saved:
        misses: dict[Block, Tensor] = {}
        if method == "default":
            misses = _descend(problem, violated)
        else:
            phase_one(problem)
        violated = problem.violated()
        if not violated and (equalities := [f for f in problem.functions if f.equality]):
            # Their tolerance followed the rounding at the start, which may have been far coarser.
            for function in equalities:
                function.caller.roundoff = None
                function.measure_roundoff()
            misses = _descend(problem, problem.violated())
            violated = problem.violated()
        if violated:
            raise _failure(problem, violated, misses)
        return _distance(problem.movable, saved)


def _descend(problem: Problem, violated: list[Block]) -> dict[Block, Tensor]:
    """``search`` each group that has a ``violated`` block, and join what they return."""
    misses: dict[Block, Tensor] = {}
    for _ in range(_MAX_GROUPINGS):
        try:
            for blocks in components(problem.blocks):
                if blocks[0].params and not set(violated).isdisjoint(blocks):
                    misses |= search(Group(problem, blocks))
            break
        except Regroup:
            violated = problem.violated()
    return misses


def _require_finite(problem: Problem, violated: list[Block]) -> None:
    read = dict.fromkeys(p for block in violated for p in block.params)
    flags = [~local(p).isfinite().all().to(problem.ranks.device) for p in read]
    if flags and problem.ranks.read(torch.stack(flags).any()):
        raise InfeasibleError(
            f"The parameters hold a NaN or an infinity, with {problem.describe(violated)}. "
            "Initialise them again, or load a checkpoint from before they diverged."
        )


def _failure(
    problem: Problem, violated: list[Block], misses: dict[Block, Tensor]
) -> InfeasibleError:
    return InfeasibleError(
        f"No feasible point was found: the search ended with {problem.describe(violated)}, "
        f"where each must be below 0, or an equality at 0. {_conflict(problem, misses)}"
        f"{_others(problem, violated)}"
        "The set may be empty or have no interior: loosen a limit, write an equality as "
        "Equal, or drop a relu, which is never below 0. Or a gradient may vanish here, "
        "as in a saturated sigmoid: start nearer. The parameters are as they were."
    )


def _conflict(problem: Problem, misses: dict[Block, Tensor]) -> str:
    """A sentence on the outputs that the best compromise leaves furthest outside."""
    furthest = max((float(largest(miss).nan_to_num(0.0)) for miss in misses.values()), default=0)
    named = []
    for function in problem.functions:
        if function.outputs > 1 and function in misses:
            distances, places = misses[function].sort(descending=True)
            outputs = function.sides.outputs_of(places[distances > furthest / 100])
            more = f" and {len(outputs) - _SHOWN} more" if len(outputs) > _SHOWN else ""
            if outputs:
                named.append(f"{', '.join(map(str, outputs[:_SHOWN]))}{more} of {function.label}")
    return f"The outputs in conflict, worst first, are {'; '.join(named)}. " if named else ""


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
