"""What a step asks of a projected set, and what the set answers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from .._sets._protocol import Depth
from .._vector import WIDE


class Move(NamedTuple):
    """The ``points`` x⁺ and the ``normals`` wF⁺."""

    points: list[Tensor]
    normals: list[Tensor]
    peak: Tensor | None = None
    """The largest row there, if the projection tells it and the check does not."""
    error: Tensor | None = None
    """How far the points may be from the projection, if that is found by iterating."""
    hint: Tensor | None = None
    """A number that the set wants back in the next ``Wish``."""


@dataclass
class Wish:
    """The ``steps`` u + wF from ``starts``, with one tensor for each of the set's parameters.

    Fresh memory costs a CPU more than the arithmetic. So a set may overwrite ``steps`` and
    ``spares``, and return them in its ``Move``.
    """

    starts: list[Tensor]
    steps: list[Tensor]
    spares: list[Tensor]
    w: list[Tensor]
    forces: list[Tensor]
    depth: Depth
    rounds: int
    """How often an iteration is to run without asking whether it has converged."""
    hint: float | None
    careful: bool = False
    """Whether a trial has failed, so that time and reads of the host are no object."""

    @cached_property
    def targets(self) -> list[Tensor]:
        """y, in the place of ``steps``."""
        return [step.add_(x) for x, step in zip(self.starts, self.steps)]

    def widened(self) -> Wish:
        """The same wish as a ``careful`` one, in float64."""
        parts = self.starts, self.steps, self.spares, self.w, self.forces
        starts, steps, spares, w, forces = ([tensor.to(WIDE) for tensor in part] for part in parts)
        return Wish(starts, steps, spares, w, forces, self.depth, self.rounds, None, careful=True)

    def ending_at(self, points: list[Tensor], **known: Tensor) -> Move:
        """The move to ``points``, which are the projection of the targets. This uses those up."""
        return Move(points, [y.sub_(x) for y, x in zip(self.targets, points)], **known)
