"""The iteration of ``minimize``: direction, test for convergence, line search, update of H."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._linalg._stationarity import relative_stationarity
from .._problem import Problem
from .._vector import max_norm
from ._accuracy import Surroundings, gap_scale, kkt_error
from ._dense import DenseMetric
from ._direction import PrimalDualStep, direction
from ._iterate import Iterate
from ._limited import LimitedMetric
from ._metric import Metric
from ._objective import Objective
from ._probe import flattens_out, lower_neighbour
from ._problem import SplitProblem
from ._result import MinimizeResult, Stop
from ._search import LineSearch
from ._units import first_units, measured_units

_SHARE = 0.2
_MIN_SHARE = 0.01
_PATIENCE = 8
_FIRST_REVIEW = 50
_HUGE = 1e15


class Minimizer:
    """One run from the stored point, which is strictly feasible.

    ``point`` is the last accepted, in the run's own units. ``first`` is in the user's.
    """

    def __init__(
        self, objective: Objective, problem: Problem, tolerance: float, max_steps: int
    ) -> None:
        self.objective, self.tolerance, self._max_steps = objective, tolerance, max_steps
        self.first = Iterate(SplitProblem(problem), objective.first_value(), objective.gradient())
        if not self.first.is_finite():
            raise ValueError(
                "A gradient of the objective or of a constraint is not finite at the first "
                "feasible point. Look for a root or a norm at 0, and start elsewhere."
            )
        self.first_barrier = self.first.projected_gradient()
        self.point = self.first.in_units(first_units(self.first))
        self.least_slope = max_norm(self.point.g)
        """The ``least`` of ``kkt_error``. It falls when a probe finds gentler surroundings."""
        self.steps = 0
        self.first_mu = self.mu = 0.0
        self.z = torch.zeros_like(self.point.s)
        self._sizes = self.first.x.abs()
        """The largest that each element has been, in the user's units."""
        self._f_at_stall, self._next_review = math.inf, _FIRST_REVIEW
        self._reset_hessian()

    def run(self) -> Stop:
        """Step until there is a reason to stop."""
        if not self.point.flat.n:
            return Stop.CONVERGED
        stop = None
        while stop is None:
            stop = self._iterate() if self.point.g.any() else self._leave_flat_point()
        if stop in (Stop.CONVERGED, Stop.ROUNDING):
            gap = self.tolerance**0.5 * abs(self.point.f)
            if gap and flattens_out(self.objective, self.point, self.first.x, gap):
                return Stop.PLATEAU
        return stop

    def _iterate(self) -> Stop | None:
        """One iteration. Like the methods that it calls, it returns None to go on."""
        found = self._direction()
        error = self._error()
        if error <= self.tolerance:
            return self._confirm()
        if self.steps >= self._max_steps:
            return Stop.MAX_STEPS
        if self._is_far():
            return Stop.UNBOUNDED
        return self._step(found, error)

    def _reset_hessian(self) -> None:
        """Start again from a multiple of the identity for H."""
        self.metric = _plain_metric(self.point, self.least_slope)
        self._share, self._idle, self._least_error = _SHARE, 0, math.inf

    def _direction(self) -> PrimalDualStep:
        point, z = self.point, self.z
        if not self.first_mu:
            force = max(float(point.g.norm()), self.least_slope)
            fall = self._share * force * point.extent / max(len(z), 1)
            z = torch.minimum(fall / point.room, force / point.lengths)
        found = direction(self.metric, point, z, self._share, self._least_mu())
        if found.z.isfinite().all() and found.mu < math.inf:
            self.z = found.z
            if not self.first_mu:
                self.first_mu = self.mu = found.mu
        return found

    def _error(self) -> float:
        return kkt_error(self.point, self.z, self.least_slope, self.tolerance)

    def _allowed_gap(self) -> float:
        return self.tolerance * gap_scale(self.point, self.least_slope, self.tolerance)

    def _least_mu(self) -> float:
        """The μ at which the duality gap is half of what the tolerance allows."""
        return 0.5 * self._allowed_gap() / max(len(self.z), 1)

    def _step(self, found: PrimalDualStep, error: float) -> Stop | None:
        """Search along ``found`` and update H, or deal with a lack of progress."""
        point = self.point
        grad = point.lagrangian_gradient(self.z)
        search = LineSearch(self.objective, self.metric, point, found)
        move = search.run()
        if move is None:
            return self._stall(search.noise)
        self.point, self.steps, self.mu = move.point, self.steps + 1, found.mu
        self._sizes = self._sizes.maximum(self.point.x.abs() * point.flat.units)
        self.metric.transport(self.point.flat)
        self.metric.update(self.point.x - point.x, self.point.lagrangian_gradient(self.z) - grad)
        self._share = max(self._share / 2, _MIN_SHARE) if move.gamma == 1 else _SHARE
        progress = point.f - self.point.f > search.noise or error < 0.9 * self._least_error
        self._idle = 0 if progress else self._idle + 1
        self._least_error = min(error, self._least_error)
        if self._idle >= _PATIENCE:
            return self._stall(search.noise)
        if self.steps >= self._next_review and not point.flat.dense:
            # Limited memory cannot learn many different units, so a long run measures them.
            self._next_review = 2 * self.steps
            if lower := self._step_in(self._measured_units(), _PATIENCE * (point.f - self.point.f)):
                return self._restart_at(lower)
        return None

    def _confirm(self) -> Stop | None:
        """Check a point that looks converged against the gradients around it."""
        around = Surroundings(self.objective, self.point, self._sizes)
        self.least_slope = min(self.least_slope, around.least_slope(self.tolerance))
        if self._error() > self.tolerance:
            return None
        badly_scaled = around.hides_a_variable(self.z, self.tolerance)
        if badly_scaled and (lower := self._step_in(self._measured_units())):
            return self._restart_at(lower)
        return Stop.CONVERGED

    def _stall(self, noise: float) -> Stop | None:
        """Try once more with a fresh H, and then in other units."""
        if self.point.f < self._f_at_stall - 10 * noise:
            self._f_at_stall = self.point.f
            for function in self.point.flat.curved:  # Its rounding may have outgrown its tolerance.
                function.measure_roundoff()
                self.point.relinearize()
            self._reset_hessian()
            return None
        self._direction()
        units = self._measured_units()
        around = Surroundings(self.objective, self.point, self._sizes.maximum(units), smooth=True)
        near = around.slope and kkt_error(self.point, self.z, around.slope) <= self.tolerance**0.5
        badly_scaled = not near or around.hides_a_variable(self.z, self.tolerance)
        if badly_scaled and (lower := self._step_in(units)):
            return self._restart_at(lower)
        if near:
            return Stop.ROUNDING
        if self._is_deep():
            return Stop.UNBOUNDED
        return Stop.PLATEAU if around.slope <= self.tolerance * abs(self.point.f) else Stop.STALLED

    def _leave_flat_point(self) -> Stop | None:
        """Tell a minimum from a saddle and from a plateau, where ∇f is exactly 0."""
        point, self.z = self.point, torch.zeros_like(self.z)
        sizes = self._sizes.where(self._sizes > 0, 1.0)
        neighbour = lower_neighbour(self.objective, point, sizes / point.flat.units)
        if neighbour is not None:
            return self._restart_at(neighbour)
        # A plateau may lie above anything, but a loss that has reached 0 is taken as minimal.
        is_flat = point.f and Surroundings(self.objective, point, sizes).is_flat
        return Stop.PLATEAU if is_flat else Stop.CONVERGED

    def _measured_units(self) -> Tensor:
        point = self.point
        grad = point.residual(self.z).abs().maximum(point.g.abs())
        return measured_units(
            self.objective, point, self._sizes, grad, abs(point.f) or self.least_slope
        )

    def _step_in(self, units: Tensor, beat: float = 0.0) -> Iterate | None:
        """Where a step in other ``units`` ends, if it gains over the tolerance and ``beat``."""
        point = self.point.in_units(units)
        metric = _plain_metric(point, self.least_slope, point.residual(self.z))
        found = direction(metric, point, self.z, _MIN_SHARE, self._least_mu())
        search = LineSearch(self.objective, metric, point, found)
        move = search.run()
        worthwhile = self._allowed_gap() + 10 * search.noise
        if move is not None and move.point.f < point.f - max(worthwhile, beat):
            return move.point
        self.point.store()
        return None

    def _restart_at(self, point: Iterate) -> Stop | None:
        """Take the step to ``point`` if one is left, and go on in its units with a fresh H."""
        if self.steps >= self._max_steps:
            self.point.store()
            return Stop.MAX_STEPS
        self.point, self.steps = point, self.steps + 1
        self.least_slope = max_norm(point.g) or self.least_slope
        self._reset_hessian()
        return None

    def _is_far(self) -> bool:
        """Whether f has kept falling while x grew out of all proportion."""
        point, first = self.point, self.first
        units = point.flat.units.clamp_min(1)  # A tiny start may be tiny by chance.
        now, start = max_norm(point.x * point.flat.units / units), max_norm(first.x / units)
        return now > _HUGE * max(start, 1.0) and point.f < first.f

    def _is_deep(self) -> bool:
        """Whether f has fallen out of all proportion, so that a stall is an overflow."""
        start = max(abs(self.first.f), max_norm(self.first.g * self.point.flat.units))
        return self.point.f < -(_HUGE**2) * start < 0

    def result(self, stop: Stop) -> MinimizeResult:
        """The report on ``point``, which must be stored, in the user's units."""
        point = Iterate(self.first.flat, self.point.f, self.point.gradient)
        flat = point.flat
        residual, y = flat.P.project(point.g + point.vjp(self.z))
        last = point.projected_gradient().norm(self.mu)
        return MinimizeResult(
            fun=point.f,
            success=stop in (Stop.CONVERGED, Stop.ROUNDING),
            status=stop.status,
            message=stop.message,
            multipliers=flat.multipliers(self.z, y),
            stationarity=max_norm(residual),
            complementarity=max_norm(self.z * point.s),
            feasibility=max(max_norm(flat.drift()), max_norm(point.s.clamp_max(0))),
            relative_stationarity=relative_stationarity(
                last, self.first_barrier, self.first_mu, self.mu
            ),
            mu=self.mu,
            steps=self.steps,
            evaluations=self.objective.evaluations,
            gradient_evaluations=self.objective.gradient_evaluations,
        )


def _plain_metric(point: Iterate, least_slope: float, grad: Tensor | None = None) -> Metric:
    """The multiple of the identity under which ``grad``, or ∇f, makes a step as long as x."""
    slope = float((point.flat.tangent(point.g) if grad is None else grad).norm())
    kind = DenseMetric if point.flat.dense else LimitedMetric
    return kind(point.flat, max(slope, 1e-8 * least_slope) / point.extent)
