"""The barrier subproblem, which puts the barrier at the end of the step:

min gᵀd + ½dᵀHd − μ Σ log(roomᵢ − Jᵢd)  with  Ad = 0.

It is solved by primal-dual Newton steps on d, the multipliers z and the slacks left after d.
The default step solves its own in the multipliers alone, which needs a diagonal H and a given μ.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ._iterate import Iterate
from ._metric import Metric, NewtonSystem

_CLIPPED_ITERATIONS = 12
_ITERATIONS = 80
_CORRECTION_ITERATIONS = 10
_CENTRING_ITERATIONS = 4


@dataclass(frozen=True)
class PrimalDualStep:
    """A step d with its multipliers, for ``mu``."""

    d: Tensor
    z: Tensor
    mu: float
    newton: NewtonSystem


class _Iteration:
    """Newton's method for  g + Hd + Jᵀz + Aᵀy = 0,  slack = room − Jd  and  z·slack = μ."""

    def __init__(
        self, metric: Metric, point: Iterate, g: Tensor, room: Tensor, z: Tensor, slack: Tensor
    ) -> None:
        self.metric, self.point, self.g, self.room = metric, point, g, room
        self.d, self.Hd, self.left = torch.zeros_like(g), torch.zeros_like(g), room
        self.z, self.slack = z, slack

    def advance(self, mu: float, clip: bool) -> bool:
        """One step, which returns whether it ended on the central path at ``mu``.

        With ``clip``, each output is kept positive by itself, so that none blocks the others. That
        is fast but can cycle. Without it they share one step length.
        """
        point, z, slack = self.point, self.z, self.slack
        self.newton = self.metric.newton(point, z / slack)
        dd, dz = self.newton.solve(self.g + self.Hd + point.vjp(z), mu / z - self.left)
        # Equal to room − J(d + dd), but a tiny slack is not lost in that difference.
        ds = (mu - slack * dz) / z - slack
        shrinkage = float(torch.minimum(dz / z, ds / slack).amin())
        length = 1.0 if clip else 0.99 / max(0.99, -shrinkage)
        self.d = self.d.add(dd, alpha=length)
        self.z = torch.maximum(z.add(dz, alpha=length), 0.01 * z)
        self.slack = torch.maximum(slack.add(ds, alpha=length), 0.01 * slack)
        self.Hd, self.left = self.metric.times(self.d), self.room - point.jvp(self.d)
        return shrinkage > -0.99 and self.is_centred(mu, 2.0)

    def is_centred(self, mu: float, factor: float) -> bool:
        """Whether every z·slack is within ``factor`` of ``mu``."""
        low, high = (self.z * self.slack).aminmax()
        return mu / factor <= float(low) and float(high) <= factor * mu

    def gap(self) -> float:
        """The mean of z·slack."""
        return float(self.z.dot(self.slack)) / len(self.z)

    def predicted_decrease(self) -> float:
        """The dual bound on how far the quadratic model can fall, per output."""
        return float(self.d.dot(self.Hd) / 2 + self.z.dot(self.room)) / len(self.z)


def direction(
    metric: Metric, point: Iterate, z: Tensor, share: float, least_mu: float
) -> PrimalDualStep:
    """Solve the subproblem from the multipliers ``z``, and choose μ along the way.

    μ makes the duality gap a ``share`` of the fall that the model promises. So it is large while
    the steps are long, vanishes with them, and does not depend on the scale of f or of c.
    """
    if not len(z):
        newton = metric.newton(point, z)
        return PrimalDualStep(newton.solve(point.g, z)[0], z, 0.0, newton)
    slack = point.room
    for clip, count in (True, _CLIPPED_ITERATIONS), (False, _ITERATIONS):
        state = _Iteration(metric, point, point.g, point.room, z, slack)
        mu = max(share * state.predicted_decrease(), least_mu)
        for _ in range(count):
            centred = state.advance(mu, clip)
            goal = max(share * state.predicted_decrease(), least_mu)
            if not goal < float("inf"):
                break
            if centred and (mu == goal or (goal > least_mu and goal / 3 <= mu <= 1.5 * goal)):
                # The last steps aim exactly at the central path, so that μ/s estimates z.
                for _ in range(_CENTRING_ITERATIONS if mu == least_mu else 0):
                    if state.is_centred(mu, 1 + 1e-6):
                        break
                    state.advance(mu, clip=False)
                return PrimalDualStep(state.d, state.z, mu, state.newton)
            mu = goal if clip else max(min(goal, 10 * state.gap()), 0.1 * state.gap(), least_mu)
        z, slack = _well_centred(point, state.d)
    return PrimalDualStep(state.d, state.z, mu, state.newton)


def _well_centred(point: Iterate, d: Tensor) -> tuple[Tensor, Tensor]:
    """Multipliers and slacks that are large enough for long steps, with equal products."""
    reach = min(float(d.norm().nan_to_num(1.0)), 1e3 * (1 + float(point.x.norm())))
    slack = torch.maximum(point.room, reach * point.lengths)
    return float(point.g.norm()) * reach / slack + 1e-300, slack


def correction(
    metric: Metric, point: Iterate, mu: float, planned: Tensor, rise: Tensor, longest: float
) -> Tensor | None:
    """What the subproblem adds to a step when the outputs ``rise`` above their linear models.

    ``planned`` is the room that the step was to leave. None if that takes more than ``longest``.
    """
    z = mu / planned
    state = _Iteration(metric, point, -point.vjp(z), planned - rise, z, planned)
    for _ in range(_CORRECTION_ITERATIONS):
        centred = state.advance(mu, clip=True)
        if not state.d.norm() <= longest:
            return None
        if centred:
            break
    return state.d if (state.left > -point.theta).all() else None
