"""The change of the multipliers that brings each row's linear model into its room."""

from __future__ import annotations

import math
from typing import NamedTuple

_LONGEST = 0.5
"""A correction is at most this share of a full step of the base optimizer."""

_SWEEPS = 30
_LEAST_GAMMA = 0.01


class Model(NamedTuple):
    """The step γu − WJᵀe adds γ·slope − gram·e to the rows, where J is the averaged Jacobian."""

    slope: list[float]
    gram: list[list[float]]
    reach: float
    """The squared length of a full step, in the norm of 1/W."""

    def effect(self, gamma: float, e: list[float]) -> list[float]:
        used = [(j, change) for j, change in enumerate(e) if change]
        return [
            gamma * slope - sum(row[j] * change for j, change in used)
            for slope, row in zip(self.slope, self.gram)
        ]


def steer(model: Model, rooms: list[list[float]], z: list[float]) -> tuple[float, list[float]]:
    """γ and e. What the correction is too short to do, a shorter base step does."""
    e = _correction(model, rooms, z)
    effect = model.effect(0.0, e)
    length = -sum(change * own for change, own in zip(e, effect))
    if length > _LONGEST**2 * model.reach:
        share = _LONGEST * math.sqrt(model.reach / length)
        e, effect = [share * change for change in e], [share * own for own in effect]
    gamma = 1.0
    for slope, own, (low, high) in zip(model.slope, effect, rooms):
        # A row that cannot get there in one step keeps half of what the correction gains.
        left = max(high - own, -own / 2) if slope > 0 else min(low - own, -own / 2)
        if slope and left / slope < 0.99:
            gamma = min(gamma, left / slope)
    return max(gamma, _LEAST_GAMMA), e


def _correction(model: Model, rooms: list[list[float]], z: list[float]) -> list[float]:
    """Coordinate descent, until z + e is positive only on rows at the top of their room, and
    negative only on rows at the bottom."""
    e, effect = [0.0] * len(z), list(model.slope)
    for _ in range(_SWEEPS):
        largest = 0.0
        for i, ((low, high), row) in enumerate(zip(rooms, model.gram)):
            if not row[i] > 0:
                continue
            free = effect[i] + row[i] * (z[i] + e[i])
            wanted = (max(free - high, 0.0) + min(free - low, 0.0)) / row[i] - z[i]
            most = _LONGEST * math.sqrt(model.reach / row[i])
            if change := max(-most, min(wanted, most)) - e[i]:
                e[i] += change
                effect = [own - entry * change for own, entry in zip(effect, row)]
                largest = max(largest, change * change * row[i])
        if largest <= 1e-8 * model.reach:
            break
    return e
