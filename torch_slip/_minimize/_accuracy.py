"""Whether a point solves the problem, by measures that have no unit."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._vector import max_norm
from ._iterate import Iterate
from ._objective import Objective
from ._probe import response


def gap_scale(point: Iterate, least: float, depth: float) -> float:
    """How much f changes with a relative change of x, or ``least`` if that is more.

    Near an optimal value of 0, ``least`` gives way to |f|, by at most the factor ``depth``.
    """
    least = min(least, max(abs(point.f), depth * least))
    return max(float(point.g.abs().dot(point.x.abs())), least)


def kkt_error(point: Iterate, z: Tensor, least: float, depth: float = 1.0) -> float:
    """The larger of the stationarity residual and the duality gap, each relative to ∇f.

    ∇f itself vanishes at a minimum inside the set, so it counts as no smaller than ``least``.
    """
    gap = float(z.dot((point.s - 2 * point.theta).clamp_min(0)))
    residual = max_norm(point.residual(z))
    return max(residual / max(max_norm(point.g), least), gap / gap_scale(point, least, depth))


class Surroundings:
    """The gradients around ``point``, by a probe.

    A gradient is small only beside these. One met earlier says nothing: a far start makes every
    later gradient look small, and so does a jump on to a plateau. An element near 0 is taken to
    be as large as ``sizes``, in the user's units, up to 1.
    """

    def __init__(
        self, objective: Objective, point: Iterate, sizes: Tensor, smooth: bool = False
    ) -> None:
        self._point, self._rounding = point, objective.rounding
        sizes = (sizes.clamp_max(1) / point.flat.units).maximum(point.x.abs())
        found = response(objective, point, sizes, smooth=smooth)
        self._response = torch.zeros_like(point.g) if found is None else found
        self.slope = max(max_norm(self._response), max_norm(point.g))
        """The largest element of ∇f that a move as long as x would meet."""
        self.is_flat = found is not None and not self.slope
        """Whether ∇f is exactly 0 all around."""

    def least_slope(self, tolerance: float) -> float:
        """The ``least`` of ``kkt_error`` with which to claim convergence.

        ``slope`` comes from the largest curvatures, which are far too lenient on an
        ill-conditioned problem. So it gives way to a smaller |f|, as far as rounding allows.
        """
        share = max(math.sqrt(tolerance), 4 * self._rounding / tolerance)
        wanted = max(abs(self._point.f), share * self.slope, max_norm(self._point.g))
        return min(self.slope, wanted)

    def hides_a_variable(self, z: Tensor, tolerance: float) -> bool:
        """Whether some variable is not yet stationary, judged by its own gradients nearby.

        The norm in ``kkt_error`` overlooks a variable whose unit is much too small.
        """
        g, residual = self._point.g, self._point.residual(z)
        unsettled = residual.abs() > math.sqrt(tolerance) * self._response.maximum(g.abs())
        return bool((unsettled & (g.sign() == residual.sign())).any())
