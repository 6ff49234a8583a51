"""The solver for every set that has a projection. ``_sets/_region.py`` has its equations."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import partial

from torch import Tensor

from .._sets._region import Region
from ._joint import JointRegion
from ._joint_step import JointStep
from ._layout import SMALL
from ._margin import TRIALS
from ._protocol import Gradients, Memory, Move, Outcome, Solver, Start, Step
from ._slots import Slot

_MAX_JOINED = 1 << 22
"""The most elements in a ``JointRegion``, which bounds the memory of its copies."""


class Projection(Solver):
    """Projects on ``regions`` that share no parameter, with one read of the host for them all.

    ``explicit`` tells whether the user has set μ or θ.
    """

    def __init__(
        self,
        regions: Sequence[Region],
        slots: Mapping[Tensor, Slot],
        memory: Memory,
        explicit: bool,
    ) -> None:
        blocks = [block for region in regions for block in region.blocks]
        super().__init__(blocks, [slots[p] for region in regions for p in region.params])
        self.joints = [
            JointRegion(alike, slots, memory, explicit) for alike in _alike(regions, slots)
        ]
        self.layouts = [joint.layout for joint in self.joints]
        self.barriers = sum(region.barriers for region in regions)

    def begin(self, step: Step) -> Start:
        parts = [JointStep(joint, step) for joint in self.joints]

        def add_force(gradients: Gradients) -> None:
            for part in parts:
                part.add_force(gradients)

        checks = [check for part in parts for check in part.check_start()]
        return Start(checks, add_force, partial(_correct, parts, step))

    def remembered(self) -> Memory:
        return {b: known for joint in self.joints for b, known in joint.remembered().items()}


def _correct(parts: list[JointStep], step: Step, move: Move) -> Outcome:
    """Project, check, and store what passes. What fails is projected again, more exactly."""
    outcomes: list[Outcome] = []
    for attempt in range(TRIALS):
        asked = [part.project(move, attempt) for part in parts]
        numbers = step.ranks.read_all(*(list(own.values()) for own in asked))
        found = [part.accept(dict(zip(*pair))) for part, *pair in zip(parts, asked, numbers)]
        outcomes += filter(None, found)
        parts = [part for part, outcome in zip(parts, found) if outcome is None]
        if not parts:
            break
    return Outcome.of_all(outcomes + [part.give_up(move) for part in parts])


def _alike(regions: Sequence[Region], slots: Mapping[Tensor, Slot]) -> list[list[Region]]:
    """``regions`` in the groups that one projection can take."""
    groups: list[list[Region]] = []
    growing: dict[Hashable, list[Region]] = {}
    joined: dict[Hashable, int] = {}
    for region in regions:
        own = [slots[p] for p in region.params]
        size = sum(slot.param.numel() for slot in own)
        fits = 0 < size <= SMALL or (size and region.any_size)
        if region.key is None or not fits or (region.by_rows and own[0].has_sparse_step()):
            groups.append([region])
            continue
        key = type(region), region.key, *(slot.kind for slot in own)
        if key not in growing or joined[key] > _MAX_JOINED:
            growing[key], joined[key] = [], 0
            groups.append(growing[key])
        growing[key].append(region)
        joined[key] += size * (size <= SMALL)
    return groups
