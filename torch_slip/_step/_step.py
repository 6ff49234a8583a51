"""One default step from a feasible start. ``__init__.py`` has the outline and the symbols."""

from __future__ import annotations

import math

import torch
from torch.autograd.graph import increment_version

from .._distributed._ranks import Ranks
from .._solvers._protocol import Gradients, Move, Outcome, Start, Step, max_value_of
from .._solvers._slots import store
from .._torch import is_distributed
from ..errors import ConstraintError
from ._base import Base
from ._plan import Plan
from ._stall import StallDetector
from ._transaction import Transaction


def take_step(
    plan: Plan,
    base: Base,
    step: Step,
    starts: list[Start],
    gradients: Gradients,
    stalls: StallDetector,
) -> Outcome:
    """Step along ``gradients``. On any error, the parameters are put back.

    ``starts`` has one entry for each solver of ``plan``, from its ``begin``.
    """
    transaction = Transaction(step.start)
    try:
        # The base optimizer's own step on g + Jᵀz, in place.
        lagrangian = Gradients(gradients)
        for start in starts:
            start.add_force(lagrangian)
        move = Move(step.start, base.step(step.start, lagrangian, step.ranks), base.scaling)
        del lagrangian
        store({slot: move.end[slot] for slot in plan.free_early})
        store({slot: move.start[slot] for slot in plan.held_still})

        # Each solver corrects that step, checks the result, and writes it to the parameters.
        outcome = Outcome.of_all([start.correct(move) for start in starts])
        if not (outcome.max_value < 0 and _still_hold(plan, step.ranks)):
            # A callable reads a tensor in a way that autograd cannot see, and that has moved.
            transaction.put_back()
            max_value = max_value_of(plan.problem.blocks, step.ranks)
            outcome = Outcome(
                max_value, gamma=0.0, cut=(plan.problem.functions or plan.problem.blocks)[0]
            )
        _require_same_on_all_ranks(plan, step.ranks)
        stalls.observe(plan, outcome)

        if plan.free_late:
            transaction.finish_with(base.operations(plan.free_late, gradients))
        # The step is accepted. Only now is what the solvers have learned kept.
        increment_version(plan.moved)
        for write in outcome.writes:
            write()
        return outcome
    except BaseException as error:
        transaction.unwind(error)
        raise


def _still_hold(plan: Plan, ranks: Ranks) -> bool:
    """Check again those callables after whose own check another solver has moved parameters."""
    (failed,) = ranks.read_all([~block.holds() for block in plan.checked_again])
    return not any(failed)


def _require_same_on_all_ranks(plan: Plan, ranks: Ranks) -> None:
    """Raise if the ranks' copies of a constrained parameter differ, as told by their sums."""
    if ranks.group is None:
        return
    sums = [
        slot.x.sum(dtype=slot.dtype) for slot in plan.constrained if not is_distributed(slot.param)
    ]
    highs, lows = ranks.read_all(sums, list(map(torch.neg, sums)))
    if any(high != -low and high + low < math.inf for high, low in zip(highs, lows)):
        raise ConstraintError(
            "The constrained parameters would differ between ranks after this step, so no rank "
            "took it. Give every rank the same weights, gradients, radii and bounds, as DDP does, "
            'or pass across_ranks="independent" if each rank trains its own model.'
        )
