"""The forces of projected sets, which are kept in the optimizer's state between steps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._sets._protocol import Block
from .._solver import BaseStep, Outcome, Slot, Solver, Start, Step, Tile, Trial, whole_tile
from .._torch import local
from .._vector import WIDE


def force_names(blocks: Sequence[Block]) -> dict[Block, dict[Tensor, str]]:
    """Where in ``optimizer.state`` each of some overlapping ``blocks`` keeps its forces, if any."""
    covered = [block.covers for block in blocks]
    members = [block for block in blocks if block not in covered]
    if not any(block.projected for block in blocks):
        return {}
    names: dict[Block, dict[Tensor, str]] = {}
    for block in members:
        earlier = {p: sum(p in taken for taken in names.values()) for p in block.params}
        names[block] = {p: f"force_{count}" for p, count in earlier.items()}
    return names


class Kept(NamedTuple):
    """What a step knows of one set: its first slack, and its force on each tensor."""

    slack: float
    forces: dict[Tensor, Tensor]


class Forces(Solver):
    """Keeps the force of each of the sets among ``blocks``, and feeds their sum to the moments."""

    def __init__(self, blocks: Sequence[Any], slots: list[Slot]) -> None:
        super().__init__(blocks, [whole_tile(slot) for slot in slots])
        self.on = {tile.slot.param: tile for tile in self.tiles}
        self.names: dict[Any, dict[Tensor, str]] = force_names(blocks)
        # A change of the force is found from a move, and is noise if the move is all rounding.
        self._noise = max(b.rounding for b in blocks) * (4 if slots[0].x.itemsize >= 4 else 0.5)
        self._accepted: list[Tensor] = []

    def begin(self, step: Step) -> Start:
        kept = {block: self._recall(block, step) for block in self.names}

        def force(tile: Tile, gradient: Tensor) -> Tensor:
            own = (known.forces.get(tile.slot.param) for known in kept.values())
            return sum((part for part in own if part is not None), gradient)

        checks = [] if self._is_as_accepted() else list(map(self.check, self.blocks))
        return Start(checks, force if self.feeds else None, partial(self.solve, step, kept))

    def check(self, block: Any) -> Tensor:
        """Below 0 if ``block`` holds."""
        return 0.5 - block.holds().to(WIDE).view(1)

    def solve(self, step: Step, kept: dict[Any, Kept], base: BaseStep) -> Trial:
        """Store points until one passes."""
        raise NotImplementedError

    def _force(self, block: Any, param: Tensor) -> Tensor:
        return local(self.on[param].slot.state[self.names[block][param]])

    def _recall(self, block: Any, step: Step) -> Kept:
        known, names = step.memory.get(block, {}), self.names[block]
        forces = {param: self._force(block, param) for param in names}
        if known.get("forces") != list(names.values()):  # They were another constraint's.
            forces = {param: torch.zeros_like(force) for param, force in forces.items()}
        slack, rows = known.get("slack"), block.covers or block
        if slack is None:
            slack = 0.0 if rows.equality else -step.ranks.read(rows.peak())
        return Kept(slack if 0 < slack < math.inf else 0.0, forces)

    def _is_as_accepted(self) -> bool:
        """Whether the start is the point that the last step checked. Only a CPU tells for free."""
        starts = (tile.start for tile in self.tiles)
        return bool(self._accepted) and all(map(torch.equal, starts, self._accepted))

    def length(self, parts: Sequence[Tensor]) -> Tensor:
        """The Euclidean norm of one tensor for each tile."""
        sizes = list(map(torch.linalg.vector_norm, parts))
        size = sizes[0] if len(sizes) == 1 else torch.linalg.vector_norm(torch.stack(sizes))
        shards = self.blocks[0].shards
        return size if shards.group is None else shards.sum(size.square()).sqrt()

    def noise(self) -> Tensor:
        """The length up to which a move may be mere rounding."""
        return self._noise * self.length([tile.start for tile in self.tiles])

    def outcome(
        self, kept: dict[Any, Kept], new: dict[Any, list[Tensor]], share: Tensor, gamma: float
    ) -> Outcome:
        """An accepted step, which takes each force a ``share`` of the way to its ``new`` value."""

        def write() -> None:
            for block, known in kept.items():
                for (param, old), fresh in zip(known.forces.items(), new[block]):
                    weight = share.to(old.dtype)
                    torch.lerp(old, fresh.to(old.dtype), weight, out=self._force(block, param))
            if self.tiles[0].start.is_cpu and any(b.projected and b.costly for b in self.blocks):
                self._accepted = [tile.read().clone() for tile in self.tiles]

        def multipliers() -> dict[Any, Tensor]:
            shaped = {}
            for block, names in self.names.items():
                rows = block.covers or block
                forces = [self._force(block, param) for param in names]
                shaped[rows] = rows.multipliers(block.rows_of(forces))
            return shaped

        memory = {
            block: {"slack": known.slack, "forces": list(self.names[block].values())}
            for block, known in kept.items()
        }
        return Outcome(-math.inf, math.inf, gamma, memory, [multipliers], [write])
