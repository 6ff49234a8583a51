"""One pass through the default step, from the gradients to an accepted point or a rollback."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import islice
from operator import call
from typing import Any

import torch
from torch import Tensor

from .._ranks import Ranks
from .._vector import WIDE
from ..constraints._protocol import Block
from ..errors import ConstraintError
from ._base import Operation
from ._gradients import ceiling, excess_size, gradient_of
from ._plan import Plan
from ._slot import Slot
from ._solver import Solver, Step, Still


def read_together(tensors: Sequence[Tensor], ranks: Ranks) -> list[list[float]]:
    """Flat ``tensors`` as numbers on which all ranks agree, in one trip to the host."""
    if not tensors:
        return []
    moved = [t if t.device == ranks.device else t.to(ranks.device) for t in tensors]
    numbers = iter(ranks.read(moved[0] if len(moved) == 1 else torch.cat(moved)))
    return [list(islice(numbers, t.shape[0])) for t in tensors]


def _all_negative(lists: Iterable[list[float]]) -> bool:
    return all(number < 0 for numbers in lists for number in numbers)


class Attempt:
    """The step of a plan's solvers and free parameters. With ``clip``, huge gradients are cut."""

    def __init__(self, plan: Plan, step: Step, clip: bool) -> None:
        self.plan, self.step, self._clip = plan, step, clip
        self.solvers: list[Solver] = []
        still = plan.unmoved[:]
        for solver in plan.solvers:
            if any(slot.param.grad is not None for slot in solver.slots):
                self.solvers.append(solver)
            else:
                still += solver.blocks
        self.slots = [slot for solver in self.solvers for slot in solver.slots]
        self.solvers += [Still(still)] if still else []
        self.free = [slot for slot in plan.free if slot.param.grad is not None]
        self.refusals: list[Block] = []
        """The blocks whose step was given up."""
        self.extras: list[list[float]] = []
        """The values of what ``run`` was asked to read along."""
        for slot in self.slots:
            slot.grad = gradient_of(slot)
            if clip:
                slot.grad = slot.grad.clamp(-ceiling(slot.dtype), ceiling(slot.dtype))
        for slot in self.free:
            slot.grad = gradient_of(slot, sparse=step.base.is_plain(slot.group))

    def run(self, extras: Callable[[], list[Tensor]], check: Callable[[], None]) -> bool:
        """Take the step, or return False, with nothing changed, if it could not start.

        ``extras`` gives tensors to read along with the verdict. ``check`` raises if a gradient is
        not finite. On any exception the parameters end as they were, or at the accepted point.
        """
        self._saved: list[tuple[Tensor, Tensor]] = []
        finishing: list[Operation] = []
        finished: list[Any] = []
        try:
            self._back_up(self.slots, [slot.old for slot in self.slots])
            if not self._search(extras, check):
                self._roll_back()
                return False
            finishing = [int, *self._free_operations()]
            # One call into C runs them all and counts them, so no interrupt comes in between.
            finished.extend(map(call, finishing))
            self._commit()
        except BaseException:
            if finished:
                finished.extend(map(call, finishing[len(finished) :]))
            else:
                self._roll_back()
            raise
        return True

    def _search(self, extras: Callable[[], list[Tensor]], check: Callable[[], None]) -> bool:
        step, ranks = self.step, self.step.ranks
        starts = self._begin()
        self._advance(starts)
        surveys = [solver.survey(step) for solver in self.solvers]
        asked = [survey for survey in surveys if survey is not None]
        if asked or self.plan.problem.functions and ranks.group is not None:
            numbers = read_together(starts + asked, ranks)
            answers, finite = iter(numbers[len(starts) :]), _all_finite(numbers[len(starts) :])
            if not (_all_negative(numbers[: len(starts)]) and finite):
                return self._abort(alarmed=not _all_negative(numbers[: len(starts)]))
            starts = []
        for solver, survey in zip(self.solvers, surveys):
            solver.propose(step, [] if survey is None else next(answers))
        if self.plan.problem.functions and self.free:
            # A callable may read a parameter that autograd does not see, so all move before it runs.
            self._back_up(self.free, [torch.empty_like(slot.x) for slot in self.free])
            for operation in self._free_operations():
                operation()
            self._freed = True

        verdicts = [solver.verdict(step) for solver in self.solvers]
        along = extras()
        numbers = read_together(starts + verdicts + along + self._fingerprints(), ranks)
        if not _all_negative(numbers[: len(starts)]):
            return self._abort(alarmed=True)
        rest = numbers[len(starts) + len(verdicts) :]
        self.extras = rest[: len(along)]
        failed = self._failed(numbers[len(starts) :])
        if failed and self._unchecked:
            check()
            if not self._clip and ranks.read(excess_size(self._unchecked, ranks.device))[0] >= 0:
                return self._abort(alarmed=False)
        _require_same_on_all_ranks(rest[len(along) :])
        self._settle(failed)
        return True

    _freed = False
    _alarm: Tensor | None = None

    def _begin(self) -> list[Tensor]:
        """Numbers that are all below 0 if the start is inside and the gradients are usable."""
        base, self._unchecked = self.step.base, []
        checked = [slot.grad for slot in self.free]
        for solver in self.solvers:
            for slot in solver.slots:
                later = solver.checks_gradients and not base.remembers(slot.group)
                (self._unchecked if later else checked).append(slot.grad)
        starts = [solver.begin(self.step) for solver in self.solvers]
        if not self._clip and (checked or self.step.ranks.group is not None):
            device = self.step.ranks.device
            starts.append(excess_size(checked or [torch.zeros(1, device=device)], device))
        return starts

    def _advance(self, starts: list[Tensor]) -> None:
        """Run the base optimizer. An alarm on the device keeps a bad start out of its moments."""
        step, ranks = self.step, self.step.ranks
        early = self.slots + self.free if self.plan.problem.functions else self.slots
        if starts and any(step.base.remembers(slot.group) for slot in early):
            worst = torch.cat([start.to(ranks.device) for start in starts]).amax()
            self._alarm = ranks.max(worst).lt(0).logical_not_().float()
        for slot in self.slots:
            slot.open()
        for operation in self._operations([s for f in self.solvers for s in f.stepped(step)]):
            operation()

    def _operations(self, slots: list[Slot]) -> list[Operation]:
        batches: dict[Any, list[Slot]] = {}
        for slot in slots:  # As in PyTorch, a parameter without a gradient does not decay.
            decay = slot.group["weight_decay"] if slot.param.grad is not None else 0.0
            batches.setdefault((decay, id(slot.group), slot.x.device, slot.dtype), []).append(slot)
        return [
            operation
            for (decay, _, device, _), batch in batches.items()
            for operation in self.step.base.operations(
                batch, float(decay), None if self._alarm is None else self._alarm.to(device)
            )
        ]

    def _free_operations(self) -> list[Operation]:
        if self._freed or not self.free:
            return []
        for slot in self.free:
            slot.open()
        stores = [partial(slot.x.copy_, slot.y) for slot in self.free if not slot.in_place]
        return self._operations(self.free) + stores

    def _fingerprints(self) -> list[Tensor]:
        """A sum of each replicated tensor and its negative, whose maxima show if ranks differ."""
        if self.step.ranks.group is None:
            return []
        sums = [s.x.sum(dtype=s.dtype).to(WIDE) for s in self.slots if s.x is s.param]
        return [torch.stack([total, -total]) for total in sums]

    def _failed(self, verdicts: list[list[float]]) -> list[Solver]:
        return [
            s for s, verdict in zip(self.solvers, verdicts) if not s.accepts(self.step, verdict)
        ]

    def _settle(self, failed: list[Solver]) -> None:
        """Retry until every solver accepts or has put its parameters back."""
        step, attempts = self.step, dict.fromkeys(self.solvers, 0)
        while failed:
            for solver in failed:
                attempts[solver] = attempts.get(solver, 0) + 1
                if isinstance(solver, Still):  # What broke it moved elsewhere: all goes back.
                    self._roll_back()
                    self.refusals.append(solver.blocks[0])
                    self.solvers, self._freed = [Still(self.plan.problem.blocks)], True
                    self._failed(read_together([self.solvers[0].verdict(step)], step.ranks))
                    return
                if not solver.retry(step, attempts[solver]):
                    torch._foreach_copy_([s.x for s in solver.slots], [s.old for s in solver.slots])
                    self.refusals.append(solver.give_up(step))
                    self.solvers[self.solvers.index(solver)] = Still(solver.blocks)
            failed = self._failed(
                read_together([s.verdict(step) for s in self.solvers], step.ranks)
            )

    def _back_up(self, slots: list[Slot], copies: list[Tensor]) -> None:
        if slots:
            stored = [slot.x for slot in slots]
            torch._foreach_copy_(copies, stored)
            self._saved = self._saved + list(zip(stored, copies))

    def _roll_back(self) -> None:
        if self._saved:
            torch._foreach_copy_(*map(list, zip(*self._saved)))

    def _abort(self, alarmed: bool) -> bool:
        self.step.base.count(self.slots + self.free if self._freed else self.slots, not alarmed)
        return False

    def _commit(self) -> None:
        for solver in self.solvers:
            solver.commit(self.step)
        self.step.base.count(self.slots + self.free, True)

    def release(self) -> None:
        """Let go of the gradients and the stand-ins."""
        for slot in self.slots + self.free:
            slot.y = slot.grad = slot.x


def _all_finite(lists: Iterable[list[float]]) -> bool:
    return all(number - number == 0 for numbers in lists for number in numbers)


def _require_same_on_all_ranks(fingerprints: list[list[float]]) -> None:
    if any(high != -low and high + low < float("inf") for high, low in fingerprints):
        raise ConstraintError(
            "The constrained parameters would differ between ranks after this step, so no rank "
            "took it. Give every rank the same weights, gradients, radii and bounds, as DDP does, "
            'or pass across_ranks="independent" if each rank trains its own model.'
        )
