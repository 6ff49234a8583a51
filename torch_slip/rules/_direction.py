"""The direction d_k, and the paper's five conditions on it."""

from __future__ import annotations

import math

from ._hessian import LinearSystem
from ._point import BarrierPoint
from ._report import Conditions
from ._schedule import PowerSchedule

# With H = I three of the conditions are equalities, which rounding must not fail.
_RELATIVE = 1e-8
_OF_Q = 1e-11


class RuleDirection:
    """``d`` at ``point``, with the multipliers ``z`` and ``y`` and the ``conditions`` it meets."""

    def __init__(self, system: LinearSystem, point: BarrierPoint, schedule: PowerSchedule) -> None:
        flat, spectrum, mu = system.flat, system.rated_spectrum, schedule.mu
        q = point.q(mu)
        Pq, self.y = flat.P.project(q)
        self.d = d = -Pq if system.is_identity else system.solve(point, mu, q)
        self.z = mu * point.inverse_slack
        self.slopes = point.jacobian.jvp(d)
        active = point.slack < schedule.eta * mu

        # Without equalities Pq is q, and with H = I, d is −Pq: one pass then gives every product.
        squared = float(Pq.dot(Pq))
        norm_q = math.sqrt(squared if Pq is q else q.dot(q))
        self.stationarity = math.sqrt(squared)
        self.norm = self.stationarity if system.is_identity else math.sqrt(d.dot(d))
        descent = squared if system.is_identity else -float(Pq.dot(d))
        error = _RELATIVE * self.norm + _OF_Q * norm_q * spectrum.zeta_upper
        measured = [
            bool(flat.A.blocks) and flat.leaves_null_space(d, error),
            descent < self.stationarity * (spectrum.zeta * self.norm - error),
            bool((active & (self.slopes > -0.5 * schedule.eta_lower * self.norm)).any()),
            int(active.count_nonzero()),
        ]
        leaves, ascends, outward, count = flat.problem.ranks.worst(list(map(float, measured)))
        self.nearly_active = int(count)
        self.conditions = Conditions(
            in_null_space=not leaves,
            long_enough=spectrum.zeta_lower * self.stationarity <= self.norm + error,
            short_enough=self.norm - error <= spectrum.zeta_upper * self.stationarity,
            descends=not ascends,
            points_inward=not outward,
        )
