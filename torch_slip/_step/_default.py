"""The default step across iterations: its plan, its schedule, and what it does after an alarm."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from .._info import Info
from .._modes import plainly
from .._problem import Problem
from .._shards import shards_of
from .._vector import WIDE
from ..constraints._protocol import Block, Linear
from ..errors import ConstraintError
from ._attempt import Attempt
from ._base import Base, rate
from ._gradients import require_finite_gradients
from ._plan import Plan
from ._schedule import Schedule
from ._slot import Group, Slot
from ._solver import Memory, Outcome, Outdated, Step
from ._stall import StallWatch

_outcome, _cut = attrgetter("outcome"), attrgetter("cut")


class DefaultStep:
    """The ``Stepper`` of ``SLIP`` and ``SLIPAdam`` when no rule is given.

    With ``wary``, every step evaluates the callables at its start, to find every start outside.
    """

    def __init__(self, base: Base, mu: float | None, theta: float | None, wary: bool) -> None:
        self._base, self._given, self._wary = base, (mu, theta), wary
        self._watch = StallWatch()
        self.load({})

    def load(self, state: dict[str, Any]) -> None:
        self._schedule = Schedule(**state["schedule"]) if state else Schedule(*self._given)
        self._memory: dict[str, dict[str, Any]] = state.get("blocks", {})
        self._plan: Plan | None = None
        self._ahead: tuple[Problem, list[int], dict[Block, Linear]] | None = None
        self._report: Callable[[], Info] = partial(Info, step=self._schedule.steps)

    def state(self) -> dict[str, Any]:
        self._gather_memory()
        return {"schedule": asdict(self._schedule), "blocks": self._memory}

    def info(self) -> Info:
        info = plainly(self._report)
        self._report = lambda: info
        return info

    def step(self, problem: Problem, groups: list[Group], restore: Callable[[], None]) -> None:
        """Take a step. An alarm means bad gradients, a start outside, or gradients to clip."""
        clip = restored = False
        while True:
            try:
                if self._attempt(problem, groups, clip):
                    return
            except Outdated:
                continue
            require_finite_gradients(groups, problem.ranks)
            if not restored and problem.violated():
                restore()
                restored = True
            elif not clip:
                clip = True
            else:
                raise self._diagnosis(problem)

    def _linearize(self, problem: Problem) -> tuple[dict[Block, Linear], dict[Block, Linear]]:
        """The Jacobian of each callable, and those among them that the last step left."""
        ahead, self._ahead = self._ahead, None
        left = ahead[2] if ahead and ahead[:2] == (problem, _versions(problem)) else {}
        return {block: left.get(block) or block.linearize() for block in problem.functions}, left

    def _attempt(self, problem: Problem, groups: list[Group], clip: bool) -> bool:
        schedule, ranks, base = self._schedule, problem.ranks, self._base
        linears, reused = self._linearize(problem) if problem.functions else ({}, {})
        plan = self._plan
        if plan is None or not plan.fits(problem):
            del plan
            plan = self._replan(problem, groups)
        top, number, samples = max(map(rate, groups)), schedule.steps + 1, schedule.samples
        given = schedule.theta0, schedule.mu1 is not None
        decay, faint = schedule.theta_decay(), schedule.is_faint(top)
        ahead: dict[Block, Linear] | None = None if self._wary or ranks.group else {}
        step = Step(number, 0.0, decay, *given, faint, base, ranks, linears, reused, ahead, clip)
        attempt = Attempt(plan, step)
        try:
            sample = self._sample(attempt.roster.slots, top) if schedule.wants_sample else []
            if sample and not samples:
                samples, sample = schedule.with_sample(*ranks.read(sample[0])), []
            step.mu = schedule.mu(samples, top, base.barrier_share / max(plan.rows, 1))
            if not attempt.run(sample, self._watch):
                return False
        except BaseException:
            for slot in attempt.roster.everyone:  # The moments may have moved on.
                base.prepare(slot)
            raise
        finally:
            attempt.release()
        schedule.samples = schedule.with_sample(*attempt.read_along) if sample else samples
        schedule.steps, schedule.peak_rate = number, max(schedule.peak_rate, top)
        if step.ahead and not attempt.refusals:
            self._ahead = problem, _versions(problem), step.ahead
        self._conclude(problem, attempt)
        return True

    def _conclude(self, problem: Problem, attempt: Attempt) -> None:
        """Leave a report to be worked out on demand, and watch for a stall."""
        outcomes = list(map(_outcome, attempt.solvers))
        earlier = list(map(_outcome, attempt.plan.solvers))
        step, refused = attempt.step, bool(attempt.refusals)
        self._report = partial(_info, problem, step.number, step.mu, outcomes, earlier, refused)
        if refused:
            for block in problem.functions:
                block.probe()
        cuts, moves = attempt.refusals + list(filter(None, map(_cut, outcomes))), attempt.movements
        lost = bool(moves) and self._watch.is_lost(max(moves[::2]), any(moves[1::2]))
        if lost:
            cuts.append(attempt.solvers[0].blocks[0])
        self._watch.observe(cuts[0].label if cuts else None, lost)

    def _sample(self, slots: list[Slot], top: float) -> list[Tensor]:
        """A sample for the schedule, from the gradients of the constrained parameters."""
        if not slots:
            return []
        norm, parts = torch.linalg.vector_norm, []
        for slot in slots:
            energy = self._base.energy(slot) * (rate(slot.group) / top)
            sizes = [norm(t, dtype=slot.dtype).to(WIDE).square() for t in (slot.grad, slot.x)]
            part = shards_of([slot.param], "A constraint").sum(torch.stack([energy, *sizes]))
            parts.append(part.to(slots[0].x.device))
        energy, gradient, size = torch.stack(parts).sum(0)
        return [torch.stack([energy, (gradient * size.clamp_min(1)).sqrt()])]

    def _gather_memory(self) -> None:
        if self._plan is not None:
            keys = _keys(self._plan.problem)
            for solver in self._plan.solvers:
                self._memory = self._memory | {keys[b]: m for b, m in solver.remember().items()}

    def _replan(self, problem: Problem, groups: list[Group]) -> Plan:
        self._gather_memory()
        if self._plan is not None:
            self._memory = _renumbered(self._memory, self._plan.problem, problem)
        keys = _keys(problem)
        self._memory = {key: self._memory[key] for key in keys.values() if key in self._memory}
        memory: Memory = {block: self._memory.get(key, {}) for block, key in keys.items()}
        given = (self._schedule.mu1, self._schedule.theta0) != (None, None)
        self._plan = None  # Its buffers go before the new ones come.
        self._plan = Plan(problem, groups, self._base, memory, given)
        return self._plan

    @staticmethod
    def _diagnosis(problem: Problem) -> ConstraintError:
        """Why a step cannot start although the loss's gradients are finite."""
        sizes = []
        for block in problem.functions:
            block.probe()
            size = problem.ranks.read(block.linearize().magnitude().amax())
            sizes.append((size if math.isfinite(size) else math.inf, block.label))
        label = max(sizes)[1] if sizes else "a constraint"
        return ConstraintError(
            f"The gradient of {label} is not finite, or overflows, at the current parameters. "
            "Avoid a root or a norm at 0 by constraining its square, or scale the constraint down."
        )


def _keys(problem: Problem) -> dict[Block, str]:
    """A name for each block that is the same in a resumed run."""
    return {
        block: f"{index}.{place}.{type(block).__name__}"
        for index, group in enumerate(problem.groups)
        for place, block in enumerate(group)
    }


def _renumbered(memory: dict[str, Any], old: Problem, new: Problem) -> dict[str, Any]:
    """``memory`` after an edit of the list. It follows each constraint, or its replacement."""
    places = {id(constraint): index for index, constraint in enumerate(new.constraints)}
    if len(old.constraints) == len(new.constraints):
        known, pairs = set(map(id, old.constraints)), zip(old.constraints, new.constraints)
        places = {id(a): i for i, (a, b) in enumerate(pairs) if id(b) not in known} | places
    moved = {}
    for key, remembered in memory.items():
        index, rest = key.split(".", 1)
        if (place := places.get(id(old.constraints[int(index)]))) is not None:
            moved[f"{place}.{rest}"] = remembered
    return moved


def _versions(problem: Problem) -> list[int]:
    """Counts that grow when a parameter is written to, other than through its ``.data``."""
    return [param._version for param in problem.params]


def _info(
    problem: Problem,
    step: int,
    mu: float,
    outcomes: list[Outcome],
    earlier: list[Outcome],
    refused: bool,
) -> Info:
    """The report. A constraint that did not step keeps the multipliers of its ``earlier`` step."""
    peak = max((outcome.peak for outcome in outcomes), default=-math.inf)
    theta = min([-peak, *(outcome.theta for outcome in outcomes)])
    gamma = 0.0 if refused else min((outcome.gamma for outcome in outcomes), default=1.0)
    shaped = {block: z for outcome in earlier for block, z in outcome.multipliers().items()}
    return Info(
        step, mu, theta if theta < math.inf else 0.0, gamma, peak, problem.multipliers(shaped)
    )
