"""The multipliers z of an ``Expected``, which steer each estimate to a target inside its bounds.

Two things can be wrong with z: its length, and how it is shared among the outputs.

The length comes from a Newton step. One backward pass gives the gradient of one weighted sum of
the outputs, so the point can be moved along it until that sum nears its target, and z follows.

The shares come from a proportional-integral controller, since a Newton step for each output would
take a backward pass each. It has no gain to tune: an output's distance from its target counts in
margins, and a multiplier in units that make a force as long as the loss's gradient.

A positive multiplier belongs to an upper bound, and a negative one to a lower bound.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ._filter import Filter
from ._vectors import TINY

_APPROACH = 0.4
"""The share of the way to the target that a Newton step goes."""

_FOLLOW = 0.08
"""The share of a Newton step's multiplier that is added to z."""

_PROPORTIONAL, _INTEGRAL, _GROWTH = 0.8, 0.02, 0.3
"""A margin of distance adds P·unit to this step's multiplier, and I·(unit + G·|z|) to z."""

_LEAD, _HORIZON = 6, 30
"""How many steps ahead the proportional and the integral term look, which offsets momentum."""

_MAX_PUSH, _MAX_DISTANCE = 1.5, 5.0
"""The most margins that a distance counts for: in the proportional push inward, and otherwise."""

_MAX_DEPTH = 0.45
"""The largest share of the gap between two bounds that a target may lie inside one."""

_NEGLIGIBLE = 1e-3
"""A multiplier that has fallen below this many units is 0."""


class Multipliers:
    """One step's control. Call ``for_force``, then ``newton``, then ``updated``.

    Attributes:
        sensitivity: About the squared norm of each output's gradient, over the mean of those. The
            longer an output's gradient is, the more the steps change it.
        dominance: 1 if one output makes up the whole force, and 1/n if n outputs share it. The
            Newton step has this weight. The gradients of many outputs can cancel in their sum, and
            a step along that would disturb each of them.
    """

    def __init__(
        self, z: Tensor, known: Filter, bounds: tuple[Tensor, Tensor], margin: Tensor, unit: float
    ) -> None:
        """``unit`` is the norm of the loss's gradient over that of an average output's."""
        self._z, self._known, (self._lower, self._upper) = z, known, bounds
        squares = known.change_square + 1e-3 * margin.square()
        self.sensitivity = (squares / (squares.mean() + TINY)).where(known.change_square > 0, 1.0)
        self._unit = unit * self.sensitivity.rsqrt()
        self._shares = self.sensitivity * z
        parts = self._shares * z
        self._size = float(parts.sum())
        self.dominance = float((parts / self._size).square().sum()) if self._size else 1.0

    def aim(self, margin: Tensor, allowed: float) -> None:
        """Set the targets. An output whose force is longer than ``allowed`` gives up margin.

        Otherwise a margin that cannot be reached would make its multiplier grow without end.
        """
        width = self._upper - self._lower
        excess = (self._z.abs() / (allowed * self._unit + TINY)).clamp_min(1)
        depth = margin.minimum(_MAX_DEPTH * width) / excess.square()
        self._low, self._high = self._lower + depth, self._upper - depth
        self._scale = margin.minimum(width / 2) + TINY

    def for_force(self, estimate: Tensor, rate_share: float) -> Tensor:
        """The multipliers for this step's force. ``rate_share`` slows the integral term."""
        z, known = self._z, self._known
        active = (z != 0) | (estimate > self._high) | (estimate < self._low)
        unit = self._unit / max(int(active.sum()), 1) ** 0.25  # They share the length of one step.
        soon = estimate + _LEAD * known.recent_change
        ahead = _HORIZON * known.velocity_to(estimate)
        later = estimate + ahead.where(ahead * z < 0, ahead / 3)  # z must stop growing in time.
        # Where the optimizer undoes each correction at once, only the integral term can raise z.
        gain = rate_share * _INTEGRAL * (unit + _GROWTH * z.abs())
        self._integral = self._response(gain, later, _MAX_DISTANCE, 0.7) if self._size else 0.0
        return self._signed(z + self._response(_PROPORTIONAL * unit, soon, _MAX_PUSH, 1.0))

    def _response(self, gain: Tensor, value: Tensor, limit: float, left: float) -> Tensor:
        """The change of z for that ``gain``. Along z, the share ``left`` is left to Newton."""
        z, distances = self._z, torch.stack([value - self._high, self._low - value]) / self._scale
        above, below = gain * distances.clamp(-_MAX_DISTANCE, limit)
        change = ((z + above).clamp_min(0) + (z - below).clamp_max(0) - z).nan_to_num(0.0)
        along = float(self._shares @ change) / self._size if self._size else 0.0
        return change - left * self.dominance * along * z

    def _signed(self, z: Tensor) -> Tensor:
        """``z`` with 0 for each multiplier of a bound that does not exist."""
        return z * torch.where(z > 0, self._upper, self._lower).isfinite()

    def newton(self, direction: Tensor, applied: float, gain: float) -> float:
        """How much to add to the multiplier ``applied`` along the unit vector ``direction``.

        Adding 1 would lower that weighted sum of the outputs by ``gain``.
        """
        known, used = self._known, direction != 0
        near = torch.where(direction > 0, self._high, self._low)
        far = torch.where(direction > 0, self._low, self._high)
        moves = _APPROACH * (known.mean - torch.stack([near, far])) + known.steady_trend
        push, pull = ((moves[:, used] @ direction[used]) / gain).tolist()
        # The total multiplier stops at 0, unless the sum is beyond the opposite target.
        total = max(push, min(-applied, math.inf if math.isnan(pull) else pull))
        return self.dominance * total

    def updated(self, newton: Tensor, rate_share: float) -> Tensor:
        """The next z, after a Newton step with those multipliers."""
        z = self._z + self._integral + rate_share * _FOLLOW * newton
        has_faded = (z.abs() < _NEGLIGIBLE * self._unit) & (z.abs() < self._z.abs())
        return self._signed(z).masked_fill(has_faded, 0.0)
