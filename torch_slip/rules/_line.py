"""The points x_k + γα_k d_k: written to the parameters, and checked there against N(θ_k)."""

from __future__ import annotations

import math
from collections.abc import Sequence

from torch import Tensor

from .._gamma import longest_fractions
from .._vector import largest
from ._direction import RuleDirection
from ._hessian import LinearSystem
from ._point import BarrierPoint

_HALVINGS = 60


class Line:
    """A search along ``direction``. ``slack`` is −c at the point last written.

    ``saved`` is a copy of the movable parameters at x_k.
    """

    def __init__(
        self,
        system: LinearSystem,
        point: BarrierPoint,
        direction: RuleDirection,
        alpha: float,
        theta: float,
        saved: Sequence[Tensor],
    ) -> None:
        self.flat = flat = system.flat
        self.alpha, self.slack = alpha, point.slack
        self._point, self._direction, self._saved = point, direction, saved
        self._x = flat.coordinates.join(saved)
        # Each step takes back what rounding did to Ax − b in the last, so that it cannot add up.
        self._drift = system.null_space.lift(flat.drift()) if flat.A.blocks else None
        self._roundoff = point.jacobian.stacked.roundoff()
        self._margin = self._roundoff.clamp_min(theta).minimum(point.slack)
        self._last_inside: float | None = None

    def longest(self) -> float:
        """The least γ̃_{k,i}: as far as L_∇c proves that the segment stays in N(θ_k).

        It stops short by the rounding error, since the stored point has to be inside too.
        """
        length = self.alpha * self._direction.norm
        room = (self._point.slack - self._margin - self._roundoff).clamp_min(0)
        rise = 0.5 * length * length * self.flat.constants.lipschitz
        roots = longest_fractions(self.alpha * self._direction.slopes, rise, room)
        return -self.flat.problem.ranks.read(largest(-roots.nan_to_num(0.0, math.inf)))

    def try_point(self, gamma: float, correction: float = 1.0) -> bool:
        """Write the point for ``gamma``, and tell whether it is in N(θ_k) as stored."""
        flat = self.flat
        x = self._x.add(self._direction.d, alpha=gamma * self.alpha)
        if self._drift is not None:
            x.sub_(self._drift, alpha=correction)
        flat.store(x)
        self.slack = flat.slack()
        spare = self.slack - self._margin
        least, most = map(float, spare.aminmax()) if len(spare) else (0.0, 0.0)
        inside = flat.everywhere(least >= 0 and most < math.inf)
        self._last_inside = gamma if inside else None
        return inside

    def shrink(self, gamma: float) -> float:
        """Halve ``gamma`` until its point meets every constraint; failing that, return to x_k."""
        for halvings in range(_HALVINGS if gamma > 0 else 0):
            share = 0.5**halvings
            inside = self._last_inside == share * gamma or self.try_point(
                share * gamma, correction=share
            )
            if inside and self.flat.admits(self._finite()):
                return share * gamma
        self.flat.problem.write(self.flat.params, self._saved)
        self.slack = self._point.slack
        return 0.0

    def _finite(self) -> bool:
        """Whether nothing overflowed, even in an element that no constraint reads."""
        params = self.flat.problem.movable
        return all(math.isfinite(end) for p in params if p.numel() for end in p.aminmax())
