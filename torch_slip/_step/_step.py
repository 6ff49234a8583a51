"""One default step, in the order of docs/method.md."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor

from .._distributed._ranks import Ranks
from .._solver import Outcome, Reading, Step, Trial, lockstep, stay, still_hold
from .._torch import is_distributed
from .._vector import WIDE
from ..errors import ConstraintError
from ._base import Base, Gradients
from ._plan import Plan
from ._stall import StallWatch
from ._transaction import Transaction

T = TypeVar("T")


def take_step(
    plan: Plan,
    base: Base,
    step: Step,
    gradients: Gradients,
    checks: list[Tensor],
    riders: list[Reading[None]],
    watch: StallWatch,
) -> Outcome | None:
    """Step, or return None with nothing changed if the start is outside or ``checks`` fail.

    ``riders`` are readings that share the step's first trip to the host.
    """
    transaction = Transaction(plan, base, gradients)
    try:
        starts = [solver.begin(step) for solver in plan.solvers]
        checks = checks + [check for start in starts for check in start.checks]

        # 1. The base step on g + Jᵀz. The alarm keeps a bad start out of the moments, unread.
        alarm = _alarm(checks, step.ranks) if checks and plan.has_moments else None
        forces = {t: start.force for s, start in zip(plan.solvers, starts) for t in s.tiles}
        move = transaction.base_step(forces, alarm)

        # 2 to 4. Each solver finds its multipliers and γ, stores a point and checks it there.
        trials = [start.solve(move) for start in starts]
        outcome = _run(_settle(plan, trials, riders), checks, step.ranks)
        if outcome is None:
            transaction.cancel()
            return None
        if not outcome.peak < 0:  # A callable was broken by a tensor that it reads unseen.
            transaction.put_back()
            outcome = _refusal(plan, step.ranks)

        watch.observe(plan, outcome)
        transaction.commit(outcome)
        return outcome
    except BaseException as error:
        transaction.unwind(error)
        raise


def _join(tensors: Sequence[Tensor], device: torch.device) -> Tensor:
    moved = [tensor if tensor.device == device else tensor.to(device) for tensor in tensors]
    return moved[0] if len(moved) == 1 else torch.cat(moved)


def _alarm(checks: list[Tensor], ranks: Ranks) -> Tensor:
    """1 if one of ``checks`` is not below 0 on some rank, and else 0."""
    return (ranks.max(_join(checks, ranks.device).amax()) < 0).logical_not_().float()


def _run(reading: Reading[T], checks: list[Tensor], ranks: Ranks) -> T | None:
    """Serve ``reading`` with one trip to the host a round. The first also brings ``checks``."""
    measure = next(reading)
    try:
        while True:
            tensors, count = checks + measure(), sum(map(Tensor.numel, checks))
            numbers = ranks.read(_join(tensors, ranks.device)) if tensors else []
            if not all(number < 0 for number in numbers[:count]):
                return None
            measure, checks = reading.send(numbers[count:]), []
    except StopIteration as stop:
        return stop.value
    finally:
        reading.close()


def _settle(plan: Plan, trials: list[Trial], riders: list[Reading[None]]) -> Trial:
    """Run the solvers' ``trials`` to their end, with the ``riders`` beside them."""
    results, fingerprints, early = yield from lockstep(
        [*trials, *riders],  # type: ignore[list-item]
        lambda: _fingerprints(plan),
    )
    _require_same_on_all_ranks(fingerprints)
    outcomes = [outcome for outcome in results if outcome]
    solvers = [plan.solvers[place] for place in early if place < len(trials)]
    if unsure := [block for solver in solvers for block in solver.blocks if block.opaque]:
        outcomes.append((yield from still_hold(unsure)))
    return Outcome.of_all(outcomes)


def _refusal(plan: Plan, ranks: Ranks) -> Outcome:
    """The outcome of a step that was put back whole."""
    problem = plan.problem
    still = _run(stay(problem.blocks), [], ranks)
    assert still is not None
    return Outcome(still.peak, gamma=0.0, cut=problem.functions[0])


def _fingerprints(plan: Plan) -> list[Tensor]:
    """A sum over each replicated tile and its negative, whose maxima show if ranks differ."""
    if plan.problem.ranks.group is None:
        return []
    sums = [
        tile.read().sum().to(WIDE) for tile in plan.tiles if not is_distributed(tile.slot.param)
    ]
    return [torch.stack([total, -total]) for total in sums]


def _require_same_on_all_ranks(fingerprints: list[float]) -> None:
    pairs = zip(fingerprints[::2], fingerprints[1::2])
    if any(high != -low and high + low < math.inf for high, low in pairs):
        raise ConstraintError(
            "The constrained parameters would differ between ranks after this step, so no rank "
            "took it. Give every rank the same weights, gradients, radii and bounds, as DDP does, "
            'or pass across_ranks="independent" if each rank trains its own model.'
        )
