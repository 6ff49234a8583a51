"""The default step across iterations: its state, its plan, and what it does after an alarm."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

from torch import Tensor

from .._expected import estimates
from .._info import Info
from .._modes import without_autograd
from .._problem import Problem
from .._solver import Group, Memory, Outcome, Reading, Step, rate
from ..errors import ConstraintError
from . import _memory as memory
from ._base import Base, Gradients
from ._gradients import gradients_of, require_finite_gradients
from ._plan import Plan
from ._schedule import Schedule, sample_of
from ._spikes import Screen, Screening
from ._stall import StallWatch
from ._step import take_step


@dataclass(frozen=True)
class State:
    """All that is carried from step to step, but for the base optimizer's moments."""

    schedule: Schedule
    levels: Tensor | list[float] | None = None
    """The usual norm of each parameter's gradient."""
    problem: Problem | None = None
    memory: Memory = field(default_factory=dict)
    """By the blocks of ``problem``; by their names while there is none, as after a load."""
    report: Callable[[], Info] | None = None


class DefaultStepper:
    """The ``Stepper`` of ``SLIP`` and ``SLIPAdam`` when no rule is given."""

    def __init__(self, base: Base, mu: float | None, theta: float | None) -> None:
        self._base, self._watch = base, StallWatch()
        self._state = State(Schedule(mu, theta))
        self._plan: Plan | None = None
        self._screen: Screen | None = None

    def load(self, state: dict[str, Any]) -> None:
        if state:
            schedule, blocks = Schedule(**state["schedule"]), memory.decode(state["blocks"])
            self._state, self._plan = State(schedule, state.get("levels"), None, blocks), None

    def state(self) -> dict[str, Any]:
        state = self._state
        levels = state.levels.tolist() if isinstance(state.levels, Tensor) else state.levels
        blocks = memory.encode(memory.by_name(state.memory, state.problem))
        return {"schedule": asdict(state.schedule), "levels": levels, "blocks": blocks}

    def info(self) -> Info:
        state = self._state
        info = without_autograd(state.report) if state.report else Info(step=state.schedule.steps)
        self._state = replace(state, report=lambda: info)
        return info

    def step(self, problem: Problem, groups: list[Group], restore: Callable[[], None]) -> None:
        """Take a step. An alarm means a bad gradient, a start outside, or a spike."""
        plan, state = self._planned(problem, groups), self._state
        assert self._screen is not None
        screening = self._screen.look(self._gradients(plan), state.levels, state.schedule.steps + 1)
        restored = tamed = False
        while not self._attempt(plan, groups, screening):
            require_finite_gradients(groups, problem.ranks)
            if not restored and problem.violated():
                restore()
                restored = True
            elif not tamed:
                screening, tamed = self._screen.tame(self._base, screening), True
            else:
                raise _diagnosis(problem)

    @staticmethod
    def _gradients(plan: Plan) -> Gradients:
        constrained = gradients_of(slot.param for slot in plan.constrained)
        return constrained | gradients_of((slot.param for slot in plan.free), sparse=True)

    def _planned(self, problem: Problem, groups: list[Group]) -> Plan:
        state = self._state
        if problem is not state.problem:
            known = memory.carried_over(state.memory, state.problem, problem)
            self._state = state = replace(state, problem=problem, memory=known)
        if self._plan is None or not self._plan.fits(problem):
            self._plan = self._screen = None  # Their buffers go before the new ones come.
            plan = Plan(problem, groups, self._base, state.schedule.is_given)
            self._screen, self._plan = Screen(plan), plan
        return self._plan

    def _attempt(self, plan: Plan, groups: list[Group], screening: Screening) -> bool:
        state, base, ranks = self._state, self._base, plan.problem.ranks
        schedule, gradients, top = state.schedule, screening.gradients, max(map(rate, groups))

        def sampling(sample: Tensor) -> Reading[None]:
            nonlocal schedule
            schedule = schedule.with_sample(*(yield lambda: [sample]))

        riders = self._watch.look(plan, base, gradients, schedule.steps + 1)
        if schedule.wants_sample and plan.tiles:
            sample = sample_of(plan, base, gradients, top)
            if schedule.samples:
                riders.append(sampling(sample))
            else:  # μ needs the first one at once.
                schedule = schedule.with_sample(*ranks.read(sample))
        mu = schedule.mu(top, base.barrier_share / max(plan.rows, 1))
        given, low_rate = schedule.mu1 is not None, schedule.is_low(top)
        number, margin = schedule.steps + 1, schedule.margin()
        step = Step(number, mu, given, margin, low_rate, screening.levels, state.memory, ranks)

        self._plan = None  # After an exception, a new plan finds out what the moments have seen.
        outcome = take_step(plan, base, step, gradients, screening.checks, riders, self._watch)
        self._plan = plan
        if outcome is None:
            return False
        known = state.memory | outcome.memory
        report = partial(_info, plan.problem, step.number, mu, replace(outcome, writes=[]), known)
        self._state = State(schedule.advanced(top), screening.levels, plan.problem, known, report)
        return True


def _diagnosis(problem: Problem) -> ConstraintError:
    """Why a step cannot start although the loss's gradients are finite."""
    sizes = {}
    for block in problem.functions:
        block.probe()
        sizes[block] = problem.ranks.read(block.gradient_size().nan_to_num(math.inf, math.inf))
    if sizes:
        return max(sizes, key=sizes.__getitem__).bad_gradient()
    return ConstraintError(
        "A constraint or its gradient is not finite at the current parameters. Scale the "
        "constraint down, or load a checkpoint from before the parameters grew."
    )


def _info(problem: Problem, step: int, mu: float, outcome: Outcome, known: Memory) -> Info:
    shaped = {
        block: block.remembered_multipliers(known.get(block, {}))
        for group in problem.groups
        for block in group
    }
    for report in outcome.multipliers:
        shaped |= report()
    theta = min(-outcome.peak, outcome.theta)
    multipliers = problem.multipliers({b: z for b, z in shaped.items() if z is not None})
    return Info(
        step,
        mu,
        theta if theta < math.inf else 0.0,
        outcome.gamma,
        outcome.peak,
        multipliers,
        expected=estimates(problem, known),
    )
