"""The multipliers z of an ``Expected``, and the correction that they follow.

The force Jᵀz acts slowly, through the optimizer's momentum. A Newton step on the point acts at once
and makes up for what the force lacks. So z takes over a share of that step's own multipliers, until
nothing is left to correct. There is no dual rate to tune, since the effect of a step is measured.
``_newton.py`` defines that step, and ``_gains.py`` the gain of an output.

A positive multiplier belongs to an upper bound, and a negative one to a lower bound.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._sets._protocol import recall
from .._vector import storable
from ._filter import Filter
from ._gains import GainFit
from ._newton import Gram, Plane
from ._vectors import CPU, TINY, Scalars

_APPROACH = 0.5
"""The share of the way to the targets that a Newton step goes."""

_MAX_CORRECTION = 0.5
"""A correction is at most this share of a full step of the optimizer."""

_FOLLOW = 0.1
"""The share of a Newton step's multipliers that is added to z, for at most one full step."""

_RAMP, _MAX_FORCE = 200, 10.0
"""z shrinks while its force is over min(1 + steps/_RAMP, _MAX_FORCE) times the loss's gradient.

Outside a bound it may be twice as long. Adam's moments would remember a long force from early in a
run, and slow all later steps.
"""

_MAX_DEPTH = 0.45
"""The largest share of the gap between two bounds that a target may lie inside one."""

_NEGLIGIBLE = 1e-3
"""A falling multiplier is 0 once its force is below this share of the loss's gradient."""

_CANCELLED = 0.5
"""Gradients may cancel in the force, as those of shares that sum to 1 do. A step along it could
then be of any length, so it is sized as if at least this share of their gains were left."""

_PROBE_PERIOD = 4
"""In one step of this many, the second backward pass measures the gain of one output."""

_MISMATCH = 0.1
"""A probe's gradient is the sum of two, taken one step apart. If less than this share of the first
one's gain is left, they may differ by that step alone, and the output may have no gradient."""

_FORGETTING = 0.05
"""The weight of the newest step in the running means."""


@dataclass
class Scales(Scalars):
    """The number of steps, and running means over them.

    The *overlap* of a weighted sum of outputs is its gain over the sum of theirs. It is above 1 if
    their gradients agree, and below 1 if they cancel.

    Attributes:
        gradient_square: Of the squared norm of the loss's gradient.
        force_square: Of that of this constraint's force.
        square_per_gain: Of a gradient's squared norm over its gain.
        overlap: Of the overlap of the force.
        peak_overlap: Not a mean, but the highest overlap of a recent second direction.
    """

    steps: int = 0
    gradient_square: float = 0.0
    force_square: float = 0.0
    square_per_gain: float = 0.0
    overlap: float = 1.0
    peak_overlap: float = 1.0

    def blend(self, mean: float, new: float) -> float:
        """A running mean with this step's term."""
        return mean + max(1 / self.steps, _FORGETTING) * (new - mean)

    def blend_ratio(self, mean: float, new: float) -> float:
        """A running geometric mean, which soon forgets an outlier. It starts at 0."""
        return math.exp(self.blend(math.log(mean or new), math.log(new)))


class Multipliers:
    """One step's control, from what was ``stored``. Its methods are in the order of their use.

    Attributes:
        plane: The directions of the Newton step, whose gradients the solver takes.
        newton: The point should move by these multiples of −W times each of those gradients.
        gram: Their products.
        reach: About how far half a correction could move each output.
    """

    def __init__(self, stored: dict[str, Any], lower: Tensor, upper: Tensor, rate: float) -> None:
        self._lower, self._upper, self._rate = lower, upper, rate
        self.scales, self._z = Scales.recalled(stored), recall(stored, "z", len(lower), CPU)
        self._fit, self._gains = GainFit.recalled(stored), recall(stored, "gains", len(lower), CPU)
        self._diagonal = self._gains.masked_fill(self._gains == 0, 1.0)
        self.scales.steps += 1
        self._allowed = min(1 + self.scales.steps / _RAMP, _MAX_FORCE)

    def first_direction(self, value: Tensor, known: Filter) -> Tensor:
        """The unit vector along z, over the outputs for which this batch has a ``value``.

        Without a force, it picks the output which may need one soonest.
        """
        self._seen = value.isfinite()
        direction = self._z * self._seen
        self._length = length = float(direction.norm())
        if not length:
            estimate = (known.mean + known.forecast).where(known.count > 0, value)
            slacks = torch.stack([self._upper - estimate, estimate - self._lower])
            steps = (slacks / self._diagonal.sqrt()).where(self._seen, math.inf)
            side, place = divmod(int(steps.argmin()), len(value))
            direction[place] = (1 - 2 * side) * self._seen[place]
        self.plane = Plane(self._diagonal, direction / (length or 1.0))
        self._active = direction.nonzero().flatten().tolist()
        self._overlap = self.scales.overlap if len(self._active) > 1 else 1.0
        return self.plane.first

    def second_direction(self, known: Filter, margin: Tensor) -> Tensor | None:
        """The unit vector that adds the diagonal step to the plane, or one output to probe."""
        self._changes, self._presence = known.change_square, known.presence
        residual = self._residual(known, margin)
        step, self._probed = (residual / self._diagonal) * (self._gains > 0), None
        if self.scales.steps % _PROBE_PERIOD == 1 and len(residual) > 1:
            places = residual.nonzero().flatten().tolist()
            if places and places != self._active[:1]:
                self._probed = self._fit.next_probe(places)
                step.zero_()[self._probed] = 1.0
        self._coordinates = self.plane.span(step, residual)
        return self.plane.second

    def _residual(self, known: Filter, margin: Tensor) -> Tensor:
        """By how much to lower each output, whose target lies its ``margin`` inside the bounds."""
        # Outputs whose forces are too long together give up margin, which may be out of reach.
        squares = self._force_squares(self._z)
        sharing = float(squares.sum() / (squares.norm() + TINY))  # The root of their number.
        excess = (squares * (sharing / 2 / self._allowed**2)).clamp_min(1)
        # So does one whose margin does not fit, as far as other forces match its own.
        deepest = _MAX_DEPTH * (self._upper - self._lower)
        excess = excess * (1 + squares.minimum(squares.sum() - squares) * (margin > deepest))
        depth = margin.minimum(deepest) / excess
        trend = known.steady_trend
        above = trend.add(known.mean - self._upper + depth, alpha=_APPROACH)
        below = trend.add(known.mean - self._lower - depth, alpha=_APPROACH)
        # Between its targets, a correction at most cancels the force and the momentum it left.
        released = self._z * self._gains * (-2 * max(self._overlap, 1.0) * self._rate)
        return released.clamp(above, below).where(self._seen, 0.0)

    def _force_squares(self, z: Tensor) -> Tensor:
        """The mean squared length of each output's force, over that of the loss's gradient."""
        each = max(self._overlap, 1.0) * self.scales.square_per_gain
        each /= self.scales.gradient_square + TINY
        return z.square() * self._gains * self._presence * each

    def force(self, square: float, gradient_square: float) -> float:
        """How many times the first gradient to add to the loss's, given their squared norms."""
        scales = self.scales
        self._square = square
        usual = scales.gradient_square or gradient_square  # Format 2 did not store it.
        scales.gradient_square = scales.blend(usual, gradient_square)
        # One batch's force, as from a rare event, may not be far longer than the usual one.
        allowed = self._allowed**2 * scales.gradient_square
        longest = max(10 * min(scales.force_square, allowed), 1.5 * allowed)
        length = min(self._length, math.sqrt(longest / (square + TINY)))
        scales.force_square = scales.blend(scales.force_square, length**2 * square)
        return storable(length)

    def plan_correction(self, gram: Gram, full_step: float) -> None:
        """Set ``newton``. ``full_step`` is the squared length of a full step in the scaling 1/W."""
        if not math.isfinite(sum(gram)):  # As from a second gradient that this batch lacks.
            gram = Gram(gram.first if math.isfinite(gram.first) else 0.0)
            self.plane.second = self._probed = None
        self.gram, plane, rate = gram, self.plane, self._rate
        self._learn(Gram(*(product / rate for product in gram)))
        # A batch's gradient may be short by chance, so none counts as shorter than usual.
        peak, overlap = self.scales.peak_overlap, self._overlap
        overlap = max(overlap, _CANCELLED * peak) if len(self._active) > 1 else overlap
        first, second = (
            0.0 if x is None else max(measured, factor * rate * float(x.square() @ self._gains))
            for x, measured, factor in (
                (plane.first, gram.first, overlap),
                (plane.second, gram.second, peak),
            )
        )
        usual = Gram(first, gram.cross, second)
        wanted = usual.solve(*plane.residual)
        self.newton = self._wanted = wanted if math.isfinite(usual.square(*wanted)) else (0.0, 0.0)
        self._full_share = math.sqrt(full_step / (usual.square(*self._wanted) + TINY))
        self.shorten(min(_MAX_CORRECTION * self._full_share, 1.0))
        each = full_step * rate * max(self._overlap, 1.0) / max(len(self._active), 1)
        self.reach = self._gains.sqrt() * (_MAX_CORRECTION / 2 * math.sqrt(each))

    def _learn(self, gram: Gram) -> None:
        """Update the gains and overlaps. This ``gram`` is over the learning rate."""
        scales, plane, gains, found = self.scales, self.plane, self._gains.clone(), {}
        if gram.first > 0:
            ratio = self._square / gram.first + TINY
            scales.square_per_gain = scales.blend_ratio(scales.square_per_gain, ratio)
            if len(self._active) > 1:
                overlap = min(gram.first / plane.size(plane.first), len(self._active))
                scales.overlap = scales.blend(scales.overlap, overlap)
            else:
                place = self._active[0]
                found[place] = gram.first
                gains[place] = scales.blend_ratio(float(gains[place]), gram.first)
        along = self._coordinates[0]
        if self._probed is None:
            overlap = min(gram.second / plane.size(plane.second), len(gains))
            scales.peak_overlap = max(scales.blend(scales.peak_overlap, 1.0), overlap)
        elif (gain := gram.square(*self._coordinates)) > _MISMATCH * along**2 * gram.first:
            found[self._probed] = gain
            gains[self._probed] = self._fit.probed(float(gains[self._probed]), gain)
        if len(gains) > 1:
            gains = self._fit.drift(gains, self._changes, found, scales.steps)
        self._gains = gains

    def shorten(self, share: float) -> None:
        """Keep that ``share`` of the correction."""
        self.newton = storable(share * self.newton[0]), storable(share * self.newton[1])

    def effect(self) -> Tensor:
        """What the correction should add to each output."""
        return -self.plane.spread(*self.gram.times(*self.newton))

    def memory(self, gamma: float, pace: float, stuck: Tensor, outside: bool) -> dict[str, Any]:
        """The state for the next step, with the next z.

        Args:
            gamma: The share of the optimizer's step that was taken. A full one needs more force.
            pace: Slows the change of z, if below 1.
            stuck: The outputs that have long not answered to their multipliers, which stop growing.
            outside: Whether any output is outside its bounds.
        """
        share = pace * _FOLLOW * min(1 / max(gamma, 0.1), self._full_share)
        # A batch that shows an output also stands in for those that did not.
        z = self._z.addcdiv(self.plane.vector(*self._wanted), self._presence, value=share)
        rises = z.abs() > self._z.abs()
        exists = torch.where(z > 0, self._upper, self._lower).isfinite()
        has_faded = (self._force_squares(z) < _NEGLIGIBLE**2) & (self._gains > 0) & ~rises
        z = self._z.where(stuck & rises, z * (exists & ~has_faded))
        scales = self.scales
        if scales.force_square > ((1 + outside) * self._allowed) ** 2 * scales.gradient_square:
            z = 0.95 * z
        return vars(scales) | vars(self._fit) | {"z": z, "gains": self._gains}
