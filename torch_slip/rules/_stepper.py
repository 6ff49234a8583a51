"""Algorithm 1. The rule chooses α and γ."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, NamedTuple

from torch import Tensor

from .._info import Info
from .._linalg._flat_jacobian import FlatJacobian
from .._linalg._stationarity import BarrierGradient, relative_stationarity
from .._problem import Problem
from .._rollback import rollback
from .._vector import largest
from ._direction import RuleDirection
from ._hessian import LinearSystem
from ._line import Line
from ._point import BarrierPoint
from ._problem import RuleProblem
from ._report import Conditions, RuleInfo
from ._rule import Rule
from ._schedule import PowerSchedule, first_schedule, require_below


class _Record(NamedTuple):
    """All that the last step left for the next one and for ``info``, but its multipliers."""

    schedule: PowerSchedule
    baseline: tuple[BarrierGradient, float]
    """The barrier gradient of the first step, with the μ₁ that it used."""
    gamma: float
    max_constraint: float
    report: RuleInfo


class RuleStepper:
    """Takes the steps of ``rule``, from ``mu`` = μ₁ and ``theta`` = θ₀ where those are given."""

    def __init__(self, rule: Rule, mu: float | None, theta: float | None) -> None:
        if mu is not None and theta is not None:
            require_below(theta, mu)
        self._rule, self._mu, self._theta = rule, mu, theta
        self._system: LinearSystem | None = None
        self._last: _Record | None = None
        self._multipliers: tuple[RuleProblem, Tensor, Tensor] | None = None

    def step(
        self, problem: Problem, groups: list[dict[str, Any]], restore: Callable[[], None]
    ) -> None:
        """One iteration. It does not count if no parameter may move."""
        if not problem.movable:
            if problem.violated():
                restore()
            return
        rule, last = self._rule, self._last
        system, lr = self._linear_system(problem, groups)
        flat = system.flat
        jacobian = flat.linearize(flat.inequalities)
        if not flat.admits(float(largest(jacobian.value)) < 0):
            restore()
            jacobian = flat.linearize(flat.inequalities)
        schedule = last.schedule.advanced() if last else self._first_schedule(jacobian)

        point = BarrierPoint(flat, jacobian, flat.gradient(groups), schedule)
        direction = RuleDirection(system, point, schedule)
        while not all(direction.conditions) and schedule.mu_1 < rule.mu_limit:
            schedule = schedule.doubled(rule.mu_limit)
            direction = RuleDirection(system, point, schedule)
            if rule.doubles_once:
                break
        alpha = lr * rule.alpha(schedule, flat.constants, system.spectrum)
        gamma_min, gamma_max = rule.gamma_range(schedule, flat.constants, system.spectrum, alpha)
        with rollback(problem.movable) as saved:
            line = Line(system, point, direction, alpha, schedule.theta, saved)
            gamma = rule.move(line, gamma_max, schedule.mu)

            baseline = last.baseline if last else (point.projected_gradient(), schedule.mu_1)
            failed = (last.report.failed_steps if last else 0) + (not all(direction.conditions))
            report = RuleInfo(
                alpha=alpha,
                gamma_min=gamma_min,
                gamma_max=gamma_max,
                nearly_active=direction.nearly_active,
                conditions=direction.conditions,
                failed_steps=failed,
                mu_1=schedule.mu_1,
                stationarity=direction.stationarity,
                relative_stationarity=relative_stationarity(
                    direction.stationarity, *baseline, schedule.mu
                ),
            )
            self._last = _Record(schedule, baseline, gamma, float(largest(-line.slack)), report)
            self._multipliers = flat, direction.z, direction.y

    def _linear_system(
        self, problem: Problem, groups: list[dict[str, Any]]
    ) -> tuple[LinearSystem, float]:
        """The system for the present learning rates, and the largest of them."""
        lr_of = {param: float(group["lr"]) for group in groups for param in group["params"]}
        lr = max(lr_of[param] for param in problem.movable)
        rates = [lr_of[param] / lr for param in problem.movable]
        rule, system = self._rule, self._system
        if system is None or system.flat.problem is not problem or system.rates != rates:
            flat = RuleProblem(problem, rule.constants)
            system = self._system = LinearSystem(flat, rule.hessian, rule.max_curvature, rates)
        return system, lr

    def _first_schedule(self, jacobian: FlatJacobian) -> PowerSchedule:
        rule = self._rule
        slack = -float(jacobian.value.max()) if len(jacobian.value) else None
        return first_schedule(slack, rule.t, self._mu, self._theta, rule.eta, rule.eta_lower)

    def info(self) -> Info:
        """The report on the last step. A checkpoint does not hold the multipliers."""
        if self._last is None:
            return Info()
        schedule, _, gamma, max_constraint, report = self._last
        info = Info(schedule.k, schedule.mu, schedule.theta, gamma, max_constraint, rule=report)
        if self._multipliers is None:
            return info
        flat, z, y = self._multipliers
        return replace(info, multipliers=flat.multipliers(z, y))

    def state(self) -> dict[str, Any]:
        """The schedule, the baseline of relative stationarity, and the last report."""
        if self._last is None:
            return {}
        schedule, (first, mu_1), _, _, report = self._last
        return self._last._asdict() | {
            "schedule": asdict(schedule),
            "baseline": [*first, mu_1],
            "report": asdict(report) | {"conditions": list(report.conditions)},
        }

    def load(self, state: dict[str, Any]) -> None:
        """Go on from ``state``, whose schedule takes the place of the rule's."""
        last = None
        if state:
            report = state["report"] | {"conditions": Conditions(*state["report"]["conditions"])}
            *first, mu_1 = state["baseline"]
            last = _Record(
                PowerSchedule(**state["schedule"]),
                (BarrierGradient(*first), mu_1),
                state["gamma"],
                state["max_constraint"],
                RuleInfo(**report),
            )
        self._last, self._multipliers = last, None

    def __getstate__(self) -> dict[str, Any]:
        """A copy binds to its own parameters."""
        return self.__dict__ | {"_system": None, "_multipliers": None}
