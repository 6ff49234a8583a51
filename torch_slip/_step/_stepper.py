"""The default step across iterations: its state, its plan, and the checks before a step."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

from .._expected import estimates
from .._info import Info
from .._modes import without_autograd
from .._problem import Problem
from .._sets._protocol import Block
from .._solvers._layout import Snapshot
from .._solvers._protocol import Gradients, Memory, Outcome, Report, Start, Step
from .._solvers._slots import Group, rate
from .._torch import sparse_rows
from ..errors import ConstraintError
from . import _memory as memory
from ._base import Base
from ._gradients import gradients_of, require_finite_gradients
from ._plan import Plan
from ._schedule import Schedule, measure_decrease
from ._spikes import SpikeFilter
from ._stall import StallDetector
from ._step import take_step


@dataclass
class State:
    """All that is carried from step to step, except for the base optimizer's moments."""

    schedule: Schedule
    usual_norms: list[float] | None = None
    """The usual norm of each parameter's gradient."""
    problem: Problem | None = None
    memory: Memory = field(default_factory=dict)
    """Keyed by the blocks of ``problem``, or by their names after a checkpoint is loaded."""
    report: Callable[[], Info] | None = None
    multipliers: dict[Block, Report] = field(default_factory=dict)
    """As in the last step's ``Outcome``."""


class DefaultStepper:
    """The ``Stepper`` of every optimizer, unless a rule of the paper is given."""

    def __init__(self, base: Base, mu: float | None, theta: float | None) -> None:
        self._base, self._stalls = base, StallDetector()
        self._state = State(Schedule(mu, theta))
        self._plan: Plan | None = None
        self._spikes: SpikeFilter
        self._last_reports: memory.LastReports = {}

    def load(self, state: dict[str, Any]) -> None:
        if state:
            schedule, blocks = Schedule(**state["schedule"]), memory.decode(state["blocks"])
            self._state, self._plan = State(schedule, state.get("levels"), None, blocks), None
            self._base.load_extra_state(state.get("base", {}))

    def state(self) -> dict[str, Any]:
        state, base = self._state, self._base.extra_state()
        blocks = memory.encode(memory.by_name(self._memory(), state.problem))
        stored = {"schedule": asdict(state.schedule), "levels": state.usual_norms, "blocks": blocks}
        return stored | ({"base": base} if base else {})

    def _memory(self) -> Memory:
        return self._state.memory | (self._plan.remembered() if self._plan else {})

    def info(self) -> Info:
        state = self._state
        info = without_autograd(state.report) if state.report else Info(step=state.schedule.steps)
        self._state = replace(state, report=lambda: info)
        return info

    def step(self, problem: Problem, groups: list[Group], restore: Callable[[], None]) -> None:
        plan, state, top = self._planned(problem, groups), self._state, max(map(rate, groups))
        schedule, gradients = state.schedule, gradients_of(plan.slots.values())
        for slot in plan.sparse:
            slot.rows = sparse_rows(gradients[slot]).unique()
        given_mu, low_rate = schedule.mu1 is not None, schedule.is_low(top)
        number, margin = schedule.steps + 1, schedule.margin()
        start = Snapshot(plan.copied)
        step = Step(number, given_mu, margin, low_rate, state.memory, problem.ranks, start)

        # Check the start, then set μ and clip any spike, and only then move the parameters.
        starts, sizes, decrease = self._begin(plan, groups, step, gradients, restore)
        schedule = schedule.with_measurement(*decrease) if decrease else schedule
        usual = self._spikes.clip(gradients, sizes, state.usual_norms)
        step.mu = schedule.mu(top, plan)
        step.gradient_norm, step.usual_norm = math.hypot(*sizes), math.hypot(*usual)

        outcome = take_step(plan, self._base, step, starts, gradients, self._stalls)
        known = state.memory | outcome.memory
        outcome.writes = []  # They hold on to the step's tensors.
        report = partial(_info, plan, number, step.mu, outcome, known, self._last_reports)
        schedule = schedule.advanced(top)
        self._state = State(schedule, usual, problem, known, report, outcome.multipliers)

    def _planned(self, problem: Problem, groups: list[Group]) -> Plan:
        if self._plan is None or not self._plan.fits(problem):
            state, known = self._state, self._memory()
            if problem is not state.problem:
                known = memory.carried_over(known, state.problem, problem)
            self._state, self._plan = replace(state, problem=problem, memory=known), None
            plan = Plan(problem, groups, self._base, state.schedule.is_given, known)
            # A block that has stopped, as at a rate of 0, goes on reporting its last multipliers.
            reports = self._last_reports | {b: (own, b) for b, own in state.multipliers.items()}
            idle = [b for b in plan.idle if b.remembered_multipliers(known.get(b, {})) is None]
            self._last_reports = memory.last_reports(
                reports, state.problem or problem, problem, idle
            )
            self._spikes, self._plan = SpikeFilter(plan), plan
        return self._plan

    def _begin(
        self,
        plan: Plan,
        groups: list[Group],
        step: Step,
        gradients: Gradients,
        restore: Callable[[], None] | None,
    ) -> tuple[list[Start], list[float], list[float]]:
        """Make sure that the gradients are finite and the start is inside, in one read.

        A start that is outside goes to ``restore``. Returns each solver's ``Start``, the norm of
        each gradient, and a measurement for μ if one is due.
        """
        starts = [solver.begin(step) for solver in plan.solvers]
        due = self._state.schedule.wants_measurement and plan.constrained
        checks, sizes, decrease, movement, measured = step.ranks.read_all(
            [check for start in starts for check in start.checks],
            [self._spikes.grad_norms(gradients)],
            [measure_decrease(plan, gradients, max(map(rate, groups)))] if due else [],
            self._stalls.measure(plan, gradients, step.number),
            self._base.pending_reads(),
        )
        self._base.receive(measured)
        if not math.isfinite(sum(sizes)):  # It may be just the norm that overflows.
            require_finite_gradients(groups, step.ranks)
        if all(check < 0 for check in checks):
            self._stalls.receive(movement)
            return starts, sizes, decrease
        if restore is None or not plan.problem.violated():
            raise _diagnosis(plan.problem)
        del starts
        restore()
        step.start = Snapshot(plan.copied)
        return self._begin(plan, groups, step, gradients, None)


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


def _info(
    plan: Plan, step: int, mu: float, outcome: Outcome, known: Memory, last: memory.LastReports
) -> Info:
    problem = plan.problem
    shaped = {
        block: block.remembered_multipliers(known.get(block, {}))
        for group in problem.groups
        for block in group
    }
    reports = dict.fromkeys([*outcome.multipliers.values(), *(own for own, _ in last.values())])
    found = {report: report() for report in reports}
    for block, report in outcome.multipliers.items():
        shaped[block] = found[report].get(block, shaped[block])
    shaped |= {block: found[report].get(twin) for block, (report, twin) in last.items()}
    max_value = max(
        [outcome.max_value, *(float(block.max_value()) for block in plan.partly_checked)]
    )
    theta = min(-max_value, outcome.theta)
    multipliers = problem.multipliers({b: z for b, z in shaped.items() if z is not None})
    return Info(
        step,
        mu,
        theta if theta < math.inf else 0.0,
        outcome.gamma,
        max_value,
        multipliers,
        expected=estimates(problem, known),
    )
