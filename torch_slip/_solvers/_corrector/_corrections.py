"""The loop that moves a predicted point until every output is in its band."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._rounding import NOISE
from ._bands import Bands
from ._gram import Gram
from ._multipliers import change_of, combination
from ._trials import Trials

_MAX_CORRECTIONS = 64
_HISTORY = 4
_PATIENCE, _SHORT_PATIENCE = 20, 5
"""Give up unless so many corrections remove a third of the violation. The shorter count
applies if the Gram matrix models how the outputs are coupled.
"""

_MAX_MARGIN = 0.5


@dataclass
class Corrections:
    """Corrects ``trials``. It works in units in which the ``gram`` matrix is just UUᵀ + δI.

    Attributes:
        beside_sets: Whether projections on built-in sets may undo a part of each correction.
        longest: The squared length per unit of learning rate that no correction may exceed.
        margin: How far inside the corrections aim, as a share of the step's effect on the outputs.
            It is a moving average of twice the worst error of a first correction.
    """

    trials: Trials
    bands: Bands
    gram: Gram
    beside_sets: bool
    longest: float
    margin: float

    def run(
        self, value: Tensor, z: Tensor, rate: float, spread: float, boost: float, mu: float | None
    ) -> tuple[Tensor, Tensor | None]:
        """Correct until inside. Returns the last outputs, and their multipliers or else None.

        Args:
            value: The outputs after the base step, which was taken with the multipliers ``z``.
            rate: γ times the learning rate.
            spread: The elements have moved by about ``spread``·√W.
            boost: A factor on the margins.
            mu: The barrier parameter, if the user gave one.
        """
        bands, gram, bounds = self.bands, self.gram, self.bands.bounds
        unit = gram.scale * math.sqrt(rate * gram.gain)
        moved = (value - bands.start).abs_()
        near = ((z != 0) | (bounds.slack(value) < bands.least)) & ~bounds.equality
        size = boost * max(float((moved / unit * near).amax()), 3 * spread / math.sqrt(gram.gain))
        bands.aim(unit * (self.margin * size), moved)
        if mu is not None:
            bands.add_barrier(mu, unit.square(), value + z * unit.square())

        z, most = z * unit, rate * self.longest / gram.gain
        patience = _SHORT_PATIENCE if gram.factor.shape[1] and not self.beside_sets else _PATIENCE
        changes: list[Tensor] = []
        effects: list[Tensor] = []
        misses: list[float] = []
        # Choose the change e of the multipliers, move along WJᵀe, and measure what that did.
        for count in range(_MAX_CORRECTIONS):
            low, high = bands.moves(value)
            e = self._change(z, low.div_(unit), high.div_(unit), changes, effects)
            expected = gram.squared_length(e) / gram.gain * (2 if count else 1)
            before, (value, numbers) = value, self.trials.correct(e / unit, expected, most)
            (share, length), slack = numbers.tolist(), bounds.slack(value)
            outside = (bands.min_slack - slack).clamp_min_(0)
            misses.append(float(torch.linalg.vector_norm(outside / unit)))
            if not misses[-1] < math.inf:
                return value, None
            changes.append(e.mul_(share))
            effects.append((before - value).div_(unit))
            z, gram.uses = z + e, gram.uses + 1
            if not count:
                self._learn(e, effects[0], length * share**2, unit, slack, size)
            if inside := not outside.any() and bool(slack.all()):
                break
            if count >= patience and not min(misses[-patience:]) < 0.7 * min(misses[:-patience]):
                break
            bands.deepen(outside / 2)
        gram.learn_factor(changes, effects)
        return value, z / unit if inside else None

    def _change(
        self, z: Tensor, least: Tensor, most: Tensor, changes: list[Tensor], effects: list[Tensor]
    ) -> Tensor:
        """The next change of the multipliers.

        It begins with the best mix of the last few, whose true effects are known. That is
        Anderson's acceleration, and makes up for the sets and for a rough Gram matrix.
        """
        gram, e = self.gram, torch.zeros_like(z)
        if changes:
            free = z * gram.damping
            bound = free.clamp(least, most)
            held = bound != free
            count = max(min(int(held.sum()), _HISTORY), 1)
            known = torch.stack(effects[-count:])
            shares = combination(known * held, -bound * held)
            e, fall = shares @ torch.stack(changes[-count:]), shares @ known
            z, least, most = z + e, least + fall, most + fall
        e += change_of(gram.factor, gram.damping, z, least, most)
        return e.nan_to_num_(0.0, 0.0, 0.0)

    def _learn(
        self, e: Tensor, effect: Tensor, length: float, unit: Tensor, slack: Tensor, size: float
    ) -> None:
        """Update the margin and the Gram model from a first correction ``e`` and its effect."""
        gram, bounds = self.gram, self.bands.bounds
        miss = float(((self.bands.depth - slack) / unit).masked_fill_(bounds.equality, 0).amax())
        if 0 < size < math.inf:
            change = min(max(2 * miss / size, 0.0), _MAX_MARGIN) - self.margin
            # A wide margin saves corrections, but gets in the way of outputs that are coupled.
            rising, falling = (0.2, 0.03) if gram.kind == "diagonal" else (0.1, 0.1)
            self.margin += change * (rising if change > 0 else falling)
        drop = float(e.dot(effect))
        if length and abs(drop) > NOISE * float(e.abs().dot(bounds.roundoff / unit)):
            gram.learn_damping(e, effect)
            if self.beside_sets:
                gram.gain += 0.5 * (min(max(drop / length, 0.01), 1.0) - gram.gain)
