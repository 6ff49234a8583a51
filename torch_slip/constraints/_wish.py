"""What a step asks of a projected set, and what the set answers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from .._vector import WIDE
from ._protocol import Depth


class Move(NamedTuple):
    """The ``points`` x⁺ and the ``normals`` wF⁺."""

    points: list[Tensor]
    normals: list[Tensor]
    peak: Tensor | None = None
    """The largest row there, if the projection tells it and the check does not."""
    doubt: Tensor | None = None
    """Above 0 if an iteration has stopped too early."""


@dataclass
class Wish:
    """The ``steps`` u + wF from ``starts``, with one tensor for each of the set's parameters."""

    starts: list[Tensor]
    steps: list[Tensor]
    w: list[Tensor]
    forces: list[Tensor]
    depth: Depth
    careful: bool = False
    """Whether a trial has failed, so that time and reads of the host are no object."""

    @cached_property
    def targets(self) -> list[Tensor]:
        """y."""
        return [x + step for x, step in zip(self.starts, self.steps)]

    def widened(self) -> Wish:
        """The same wish as a ``careful`` one, in float64."""
        parts = self.starts, self.steps, self.w, self.forces
        starts, steps, w, forces = ([tensor.to(WIDE) for tensor in part] for part in parts)
        return Wish(starts, steps, w, forces, self.depth, careful=True)

    def ending_at(self, points: list[Tensor], **known: Tensor) -> Move:
        """The move to ``points``, which are the projection of the targets."""
        return Move(points, [y - x for y, x in zip(self.targets, points)], **known)


def times(tensors: Sequence[Tensor], factor: float) -> list[Tensor]:
    """Each of ``tensors`` times ``factor``, at no cost if that is 1."""
    return [tensor if factor == 1 else tensor * factor for tensor in tensors]
