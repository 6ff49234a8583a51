"""Learning the diagonal of J W Jᵀ without a backward pass for each output.

An output's *gain* is the squared norm of its gradient in the optimizer's scaling W, over the
learning rate. It is measured when the output has a backward pass to itself: because it makes up the
whole force, or because it is its turn to be probed. In between, the gain drifts toward a guess from
how much the steps change the output. That guess is rough, but it has the output's units.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from ._vectors import Scalars

_PROBE, _LEVEL, _GUESS = 0.7, 0.15, 0.02
"""The weights in running means of logarithms: of a probe for its output, of a measurement for the
level of all outputs, and of the guess in each step."""

_ALIKE = 10.0
"""Squared changes within this factor of the usual one say nothing of an output's gain."""


@dataclass
class GainFit(Scalars):
    """How the measured gains compare with the outputs' changes.

    Attributes:
        level: The logarithm of the gain of an output that changes as much as most do.
        levels: How many measurements that rests on.
        last_probed: The place of the output whose turn it was last.
    """

    level: float = 0.0
    levels: int = 0
    last_probed: int = 0

    def next_probe(self, places: list[int]) -> int:
        """Whose turn it is, among those ``places`` in rising order."""
        self.last_probed = next((i for i in places if i > self.last_probed), places[0])
        return self.last_probed

    @staticmethod
    def probed(old: float, measured: float) -> float:
        """An output's gain after a probe. Probes are far apart, so each counts for much."""
        return (old or measured) ** (1 - _PROBE) * measured**_PROBE

    def drift(self, gains: Tensor, squares: Tensor, found: dict[int, float], steps: int) -> Tensor:
        """``gains`` moved toward their guesses. A gain of 0 is unknown.

        Args:
            gains: One for each output.
            squares: The mean squares of the outputs' changes.
            found: The gains that this step has measured, by place.
            steps: The number of steps so far.
        """
        has_changed = squares > 0
        logs = squares.log().where(has_changed, math.nan)
        logs = logs - logs.nanmean()
        logs = logs - logs.clamp(-math.log(_ALIKE), math.log(_ALIKE))
        for place, gain in found.items():
            if has_changed[place]:
                self.levels += 1
                level = math.log(gain) - float(logs[place])
                self.level += max(1 / self.levels, _LEVEL) * (level - self.level)
        if not self.levels:
            return gains
        guesses = (logs + self.level).exp()
        moved = gains * (guesses / gains) ** max(1 / steps, _GUESS)
        return moved.where(gains > 0, guesses).where(has_changed, gains)
