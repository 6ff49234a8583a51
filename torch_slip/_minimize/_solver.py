"""The iteration of ``minimize``: direction, test for convergence, line search, update of H."""

from __future__ import annotations

import math

import torch

from .._linalg._kkt import kkt_residuals, max_norm
from .._linalg._stationarity import relative_stationarity
from ._dense import DenseMetric
from ._direction import PrimalDualStep, direction
from ._iterate import Iterate
from ._limited import LimitedMetric
from ._objective import Objective
from ._problem import SplitProblem
from ._result import MinimizeResult, Stop
from ._search import LineSearch

_SHARE = 0.2
_LEAST_SHARE = 0.01
_PATIENCE = 8
_HUGE = 1e15


class Minimizer:
    """One run from the stored point, which is strictly feasible. ``point`` is the last accepted."""

    def __init__(self, objective: Objective, flat: SplitProblem, tolerance: float) -> None:
        self.objective, self.flat, self.tolerance = objective, flat, tolerance
        self.point = self.first = Iterate(flat, objective.first_value(), objective.gradient())
        if not self.point.is_finite():
            raise ValueError(
                "A gradient of the objective or of a constraint is not finite at the first "
                "feasible point. Look for a root or a norm at 0, and start elsewhere."
            )
        self.first_barrier = self.point.projected_gradient()
        self.unit = min(max_norm(self.point.g), 1.0) or 1.0
        self.metric = (DenseMetric if flat.dense else LimitedMetric)(flat, self._plain_scale())
        self.steps = 0
        self.first_mu = self.mu = 0.0
        self.z = torch.zeros_like(self.point.s)

    def run(self, max_steps: int) -> Stop:
        """Step until there is a reason to stop."""
        share, idle, least_error, f_at_reset = _SHARE, 0, math.inf, math.inf
        steepness = 0.0
        if not self.flat.n:
            return Stop.CONVERGED
        while True:
            point, found = self.point, self._direction(share)
            error = self._error()
            if error <= self.tolerance:
                return Stop.CONVERGED
            if self.steps >= max_steps:
                return Stop.MAX_STEPS
            if self._diverges():
                return Stop.UNBOUNDED
            pull = point.g + point.vjp(self.z)
            search = LineSearch(self.objective, self.metric, point, found)
            move = search.run()
            steepness = max(steepness, search.steepness)
            if move is not None:
                self.point, self.steps, self.mu = move.point, self.steps + 1, found.mu
                change = self.point.g + self.point.vjp(self.z) - pull
                self.metric.update(self.point.x - point.x, change)
                share = max(share / 2, _LEAST_SHARE) if move.gamma == 1 else _SHARE
                progress = point.f - self.point.f > search.noise or error < 0.9 * least_error
                idle, least_error = 0 if progress else idle + 1, min(error, least_error)
            if move is None or idle >= _PATIENCE:
                if not self.point.f < f_at_reset - 10 * search.noise:
                    self._direction(share)
                    near = self._error(steepness) <= math.sqrt(self.tolerance)
                    return Stop.ROUNDING if near else Stop.STALLED
                self.metric.reset(self._plain_scale())
                share, idle, least_error, f_at_reset = _SHARE, 0, math.inf, self.point.f
                steepness = 0.0

    def _plain_scale(self) -> float:
        """The multiple of the identity for which a gradient step is about as long as x."""
        slope = float(self.flat.tangent(self.point.g).norm())
        return max(slope, 1e-8 * self.unit) / self.point.extent

    def _size(self) -> float:
        """How much f changes with a relative change of x: the scale of the duality gap."""
        return max(float(self.point.g.abs().dot(self.point.x.abs())), self.unit)

    def _direction(self, share: float) -> PrimalDualStep:
        point, rows = self.point, max(len(self.z), 1)
        z = self.z
        if not self.first_mu:
            force = max(float(point.g.norm()), self.unit)
            fall = share * force * point.extent / rows
            z = torch.minimum(fall / point.room, force / point.lengths)
        least_mu = 0.5 * self.tolerance * self._size() / rows
        found = direction(self.metric, point, z, share, least_mu)
        if found.z.isfinite().all() and found.mu < math.inf:
            self.z = found.z
            if not self.first_mu:
                self.first_mu = self.mu = found.mu
        return found

    def _error(self, slope: float = 0.0) -> float:
        """The larger of the relative stationarity residual and the relative duality gap."""
        point = self.point
        residual = max_norm(self.flat.tangent(point.g + point.vjp(self.z)))
        gap = float(self.z.dot((point.s - 2 * point.theta).clamp_min(0)))
        return max(
            residual / max(max_norm(point.g), self.unit, slope), gap / max(self._size(), slope)
        )

    def _diverges(self) -> bool:
        point, first = self.point, self.first
        far = max_norm(point.x) > _HUGE * max(max_norm(first.x), 1.0)
        deep = point.f < -(_HUGE**2) * max(abs(first.f), max_norm(first.g))
        return deep or (far and point.f < first.f)

    def result(self, stop: Stop) -> MinimizeResult:
        """The report on ``point``, which must be stored."""
        point, flat = self.point, self.flat
        point.revisit()
        pull = point.g + point.vjp(self.z)
        residuals, y = kkt_residuals(flat.P, pull, self.z, point.s, flat.drift())
        last = point.projected_gradient().norm(self.mu)
        return MinimizeResult(
            fun=self.point.f,
            success=stop in (Stop.CONVERGED, Stop.ROUNDING),
            status=stop.name.lower(),
            message=stop.value,
            multipliers=flat.multipliers(self.z, y),
            stationarity=residuals.stationarity,
            complementarity=residuals.complementarity,
            feasibility=residuals.feasibility,
            relative_stationarity=relative_stationarity(
                last, self.first_barrier, self.first_mu, self.mu
            ),
            mu=self.mu,
            steps=self.steps,
            evaluations=self.objective.evaluations,
            gradient_evaluations=self.objective.gradient_evaluations,
        )
