"""The solver for every set that has a nearest point. ``_sets/_region.py`` has its equations."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import partial

from torch import Tensor

from .._sets._region import Region
from ._batch import Batch
from ._batch_step import BatchStep
from ._layout import SMALL
from ._margin import TRIALS
from ._protocol import Gradients, Memory, Move, Outcome, Solver, Start, Step
from ._slots import Slot

_MOST_JOINED = 1 << 22
"""The most elements in a batch, which bounds the memory of its copies."""


class Projection(Solver):
    """Projects on ``regions`` that share no parameter, with one read of the host for them all.

    ``given`` tells whether the user has set μ or θ.
    """

    def __init__(
        self, regions: Sequence[Region], slots: Mapping[Tensor, Slot], memory: Memory, given: bool
    ) -> None:
        blocks = [block for region in regions for block in region.blocks]
        super().__init__(blocks, [slots[p] for region in regions for p in region.params])
        self.batches = [Batch(alike, slots, memory, given) for alike in _alike(regions, slots)]
        self.layouts = [batch.layout for batch in self.batches]
        self.barriers = sum(region.barriers for region in regions)

    def begin(self, step: Step) -> Start:
        parts = [BatchStep(batch, step) for batch in self.batches]

        def push(gradients: Gradients) -> None:
            for part in parts:
                part.push(gradients)

        checks = [check for part in parts for check in part.check_start()]
        return Start(checks, push, partial(_correct, parts, step))

    def remembered(self) -> Memory:
        return {b: known for batch in self.batches for b, known in batch.remembered().items()}


def _correct(parts: list[BatchStep], step: Step, move: Move) -> Outcome:
    """Project, check, and store what passes. What fails is projected again, with more care."""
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
        if key not in growing or joined[key] > _MOST_JOINED:
            growing[key], joined[key] = [], 0
            groups.append(growing[key])
        growing[key].append(region)
        joined[key] += size * (size <= SMALL)
    return groups
