"""One pass through the default step, from the gradients to an accepted point or a rollback.

On a small model the Python here costs more than the kernels, so an ordinary step keeps to plain
loops and leaves all sorting of slots to the roster.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from operator import call
from typing import Any

import torch
from torch import Tensor

from .._ranks import Ranks
from .._vector import WIDE
from ..constraints._protocol import Block
from ..errors import ConstraintError
from ._base import Operation
from ._gradients import ceiling, excess_size, gradient_of, require_finite_gradients
from ._plan import Plan
from ._roster import Batch
from ._solver import Outdated, Solver, Step, Still
from ._stall import StallWatch


def read_together(groups: Sequence[Sequence[Tensor]], ranks: Ranks) -> list[list[float]]:
    """The numbers in each group of flat tensors, agreed by all ranks, in one trip to the host."""
    tensors: list[Tensor] = []
    spans, end = [], 0
    for group in groups:
        start, end = end, end + sum(map(Tensor.numel, group))
        spans.append(slice(start, end))
        tensors += group
    numbers = ranks.read(_join(tensors, ranks.device)) if tensors else []
    return list(map(numbers.__getitem__, spans))


def _join(tensors: list[Tensor], device: torch.device) -> Tensor:
    for tensor in tensors:
        if tensor.device != device:
            return torch.cat([tensor.to(device) for tensor in tensors])
    return tensors[0] if len(tensors) == 1 else torch.cat(tensors)


def _all_negative(numbers: list[float]) -> bool:
    return all(map((0.0).__gt__, numbers))


class Attempt:
    """The step of a plan's solvers and free parameters."""

    _freed = False
    _alarm: Tensor | None = None

    def __init__(self, plan: Plan, step: Step) -> None:
        self.plan, self.step = plan, step
        self.roster = roster = plan.roster(step.base)
        self.solvers = roster.solvers[:]
        self.refusals: list[Block] = []
        """The blocks whose step was given up."""
        self._saved: list[tuple[list[Tensor], list[Tensor]]] = []
        for slot in roster.slots:
            slot.grad = gradient_of(slot)
            if step.clip:
                slot.grad = slot.grad.clamp(-ceiling(slot.dtype), ceiling(slot.dtype))
        for slot in roster.free:
            slot.grad = gradient_of(slot, sparse=step.base.is_plain(slot.group))

    def run(self, along: list[Tensor], watch: StallWatch) -> bool:
        """Take the step, or return False, with the parameters unchanged, if it could not start.

        ``along`` is read with the verdict, into ``read_along``, and what ``watch`` asks for into
        ``movements``. On any exception the parameters end as they were, or at the accepted point.
        """
        finishing: list[Operation] = []
        finished: list[Any] = []
        try:
            self._back_up(self.roster.stored, self.roster.copies)
            if not self._search(along, watch):
                self._roll_back()
                return False
            finishing = [int, *self._free_operations()]
            # One call into C runs them all and counts them, so no interrupt comes in between.
            finished.extend(map(call, finishing))
            for solver in self.solvers:
                solver.commit(self.step)
            self.step.base.count(self.roster.everyone, True)
        except BaseException:
            if finished:
                finished.extend(map(call, finishing[len(finished) :]))
            else:
                self._roll_back()
            raise
        return True

    def _search(self, along: list[Tensor], watch: StallWatch) -> bool:
        step, ranks, roster = self.step, self.step.ranks, self.roster
        starts = self._begin()
        self._advance(starts)
        answers: list[list[float]] = [[]] * len(self.solvers)
        if self.plan.surveys:
            checks, *answers = read_together(
                [starts, *(s.survey(step) for s in self.solvers)], ranks
            )
            if not _all_negative(checks) or 0 * sum(map(sum, answers)) != 0:
                return self._abort(alarmed=not _all_negative(checks))
            starts = []
        for solver, answer in zip(self.solvers, answers):
            solver.propose(step, answer)
        if roster.early:
            self._step_free()

        asked = [starts, along, watch.movements(roster, step), self._fingerprints()]
        for solver in self.solvers:
            asked.append(solver.verdict(step))
        checks, self.read_along, self.movements, prints, *verdicts = read_together(asked, ranks)
        if not _all_negative(checks):
            return self._abort(alarmed=True)
        failed = self._failed(verdicts)
        if failed and roster.unchecked:
            require_finite_gradients(self.plan.groups, ranks)
            excess = excess_size([slot.grad for slot in roster.unchecked], ranks.device)
            if not step.clip and max(ranks.read(excess)) >= 0:
                return self._abort(alarmed=False)
        if prints:
            _require_same_on_all_ranks(prints)
        if failed:
            self._settle(failed)
        return True

    def _begin(self) -> list[Tensor]:
        """Numbers that are all below 0 if the start is inside and the gradients are usable."""
        step, starts = self.step, []
        for solver in self.solvers:
            starts.append(solver.begin(step))
        if self.roster.checked and not step.clip:
            gradients = [slot.grad for slot in self.roster.checked]
            starts.append(excess_size(gradients, step.ranks.device))
        return starts

    def _advance(self, starts: list[Tensor]) -> None:
        """Run the base optimizer. An alarm on the device keeps a bad start out of its moments."""
        if starts and self.roster.guarded:
            ranks = self.step.ranks
            worst = _join(starts, ranks.device).amax()
            self._alarm = ranks.max(worst).lt(0).logical_not_().float()
        for slot in self.roster.indirect:
            slot.open()
        for operation in self._operations(self.roster.batches):
            operation()

    def _operations(self, batches: list[Batch]) -> list[Operation]:
        operations = []
        for batch in batches:
            alarm = None if self._alarm is None else self._alarm.to(batch.slots[0].x.device)
            operations += self.step.base.operations(batch.slots, batch.decay, alarm)
        return operations

    def _free_operations(self) -> list[Operation]:
        if self._freed or not self.roster.free:
            return []
        stores: list[Operation] = []
        for slot in self.roster.free:
            if not slot.in_place:
                slot.open()
                stores.append(partial(slot.x.copy_, slot.y))
        return self._operations(self.roster.free_batches) + stores

    def _step_free(self) -> None:
        """A callable may read a parameter that autograd does not see, so all must move first."""
        stored = [slot.x for slot in self.roster.free]
        self._back_up(stored, list(map(torch.empty_like, stored)))
        for operation in self._free_operations():
            operation()
        self._freed = True

    def _fingerprints(self) -> list[Tensor]:
        """A sum of each replicated tensor and its negative, whose maxima show if ranks differ."""
        if self.step.ranks.group is None:
            return []
        sums = [s.x.sum(dtype=s.dtype).to(WIDE) for s in self.roster.slots if s.x is s.param]
        return [torch.stack([total, -total]) for total in sums]

    def _failed(self, verdicts: list[list[float]]) -> list[Solver]:
        failed = []
        for solver, verdict in zip(self.solvers, verdicts):
            if not solver.accepts(self.step, verdict):
                failed.append(solver)
        return failed

    def _check_again(self) -> list[Solver]:
        verdicts = [solver.verdict(self.step) for solver in self.solvers]
        return self._failed(read_together(verdicts, self.step.ranks))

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
                    if self._check_again() and step.reused:  # The start was only assumed inside.
                        raise Outdated
                    return
                if not solver.retry(step, attempts[solver]):
                    solver.put_back()
                    self.refusals.append(solver.give_up(step))
                    self.solvers[self.solvers.index(solver)] = Still(solver.blocks)
            failed = self._check_again()

    def _back_up(self, stored: list[Tensor], copies: list[Tensor]) -> None:
        if stored:
            torch._foreach_copy_(copies, stored)
            self._saved.append((stored, copies))

    @torch.no_grad()  # An interrupt in a callable may have left the gradients on.
    def _roll_back(self) -> None:
        for stored, copies in self._saved:
            torch._foreach_copy_(stored, copies)

    def _abort(self, alarmed: bool) -> bool:
        roster = self.roster
        self.step.base.count(roster.everyone if self._freed else roster.slots, not alarmed)
        return False

    def release(self) -> None:
        """Let go of the gradients and the stand-ins."""
        for slot in self.roster.everyone:
            slot.y = slot.grad = slot.x


def _require_same_on_all_ranks(fingerprints: list[float]) -> None:
    pairs = zip(fingerprints[::2], fingerprints[1::2])
    if any(high != -low and high + low < float("inf") for high, low in pairs):
        raise ConstraintError(
            "The constrained parameters would differ between ranks after this step, so no rank "
            "took it. Give every rank the same weights, gradients, radii and bounds, as DDP does, "
            'or pass across_ranks="independent" if each rank trains its own model.'
        )
