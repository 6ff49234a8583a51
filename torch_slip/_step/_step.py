"""One default step from a sound start, in the order of docs/method.md."""

from __future__ import annotations

import math

import torch
from torch.autograd.graph import increment_version

from .._distributed._ranks import Ranks
from .._solvers._protocol import Gradients, Move, Outcome, Start, Step, peak_of
from .._solvers._slots import store
from .._torch import is_distributed
from ..errors import ConstraintError
from ._base import Base
from ._plan import Plan
from ._stall import StallWatch
from ._transaction import Transaction


def take_step(
    plan: Plan, base: Base, step: Step, starts: list[Start], gradients: Gradients, watch: StallWatch
) -> Outcome:
    """Step along ``gradients``. On any error, the parameters are put back."""
    transaction = Transaction(step.start)
    try:
        # 1. The optimizer's own step on g + Jᵀz, in place.
        pushed = Gradients(gradients)
        for start in starts:
            start.push(pushed)
        move = Move(step.start, base.step(step.start, pushed, step.ranks), base.scaling)
        del pushed
        store({slot: move.end[slot] for slot in plan.free_and_early})
        store({slot: move.start[slot] for slot in plan.resting})

        # 2 to 4. Each solver finds its multipliers and γ, and stores a point that it has checked.
        outcome = Outcome.of_all([start.correct(move) for start in starts])
        if not (outcome.peak < 0 and _still_hold(plan, step.ranks)):
            transaction.put_back()  # A callable was broken by a tensor that it reads unseen.
            peak = peak_of(plan.problem.blocks, step.ranks)
            outcome = Outcome(
                peak, gamma=0.0, cut=(plan.problem.functions or plan.problem.blocks)[0]
            )
        _require_same_on_all_ranks(plan, step.ranks)
        watch.observe(plan, outcome)

        if plan.late:
            transaction.finish_with(base.operations(plan.late, gradients))
        increment_version(plan.moved)
        for write in outcome.writes:
            write()
        return outcome
    except BaseException as error:
        transaction.unwind(error)
        raise


def _still_hold(plan: Plan, ranks: Ranks) -> bool:
    """Check again the callables after whose own check another solver has written."""
    (failed,) = ranks.read_all([~block.holds() for block in plan.checked_again])
    return not any(failed)


def _require_same_on_all_ranks(plan: Plan, ranks: Ranks) -> None:
    """Compare a sum over each replicated tensor, through its maximum and that of its negative."""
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
