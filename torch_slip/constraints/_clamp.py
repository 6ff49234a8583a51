"""The step under bounds that share their tensor with nothing else.

It is the nearest point of N(θ). That is the barrier step as μ goes to 0, and with a million bounds
the share of μ that falls to each is below rounding anyway.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from .._solver import (
    BaseStep,
    Intersection,
    Memory,
    Outcome,
    Scaling,
    Slot,
    Solver,
    Start,
    Step,
    Tile,
    Trial,
    flat_tiles,
    margins_of,
    plus,
    whole_tile,
)
from .._torch import foreach_clamp_max_, foreach_clamp_min_, foreach_copy_

Limits = dict[Slot, tuple[Any, Any]]


class Clamp(Solver):
    """Clamps each element on its own, under bounds on one tensor or equal bounds on many."""

    def __init__(self, blocks: Sequence[Any], slots: list[Slot]) -> None:
        on: dict[Tensor, list[Any]] = {slot.param: [] for slot in slots}
        for block in blocks:
            on[block.tensor].append(block)
        self._boxes = {slot: Intersection(on[slot.param]) for slot in slots}
        self._any = self._boxes[slots[0]]
        super().__init__(blocks, flat_tiles(slots) if self._any.uniform else [whole_tile(slots[0])])

    @cached_property
    def _wanted(self) -> dict[Tile, Tensor]:
        """Where the last step would have ended without bounds, which tells the multipliers."""
        return {tile: tile.blank() for tile in self.tiles}

    def begin(self, step: Step) -> Start:
        thetas, memory = margins_of(list(self._boxes.values()), step)
        limits = {slot: box.limits(t) for (slot, box), t in zip(self._boxes.items(), thetas)}
        checks = [self._any.measure(tile.start) for tile in self.tiles]
        return Start(checks, None, partial(self._solve, limits, min(thetas), memory))

    def _solve(self, limits: Limits, theta: float, memory: Memory, base: BaseStep) -> Trial:
        for tile in self.tiles:
            lows, highs = zip(*(limits[piece.slot] for piece in tile.pieces))
            if not self._any.uniform:
                tile.store((tile.start + base.move(tile)).clamp_(lows[0], highs[0]))
                continue
            tile.write(plus, tile.start, *base.factors(tile))
            if lows[0] > -math.inf:
                foreach_clamp_min_(tile.stored, lows)
            if highs[0] < math.inf:
                foreach_clamp_max_(tile.stored, highs)
        numbers = yield lambda: [
            torch.stack([self._any.measure(tile.read()) for tile in self.tiles]).amax(0)
        ]
        if not all(number < 0 for number in numbers):
            return (yield from self.give_up(self.blocks[0]))

        def keep_wanted() -> None:
            for tile, wanted in self._wanted.items():
                plus(tile.start, *base.factors(tile), wanted)

        report = partial(_multipliers, self._boxes, self._wanted, limits, base.scaling)
        return Outcome(max(numbers[2:]), theta, 1.0, memory, [report], [keep_wanted])


def _multipliers(
    boxes: dict[Slot, Intersection],
    wanted: dict[Tile, Tensor],
    limits: Limits,
    scaling: Callable[[Tile], Scaling],
) -> dict[Any, Tensor]:
    """From the force that it took to hold each element back."""
    forces = {slot: slot.blank() for slot in boxes}
    for tile, point in wanted.items():
        parts = zip(tile.pieces, tile.split(point))
        held = tile.join([part - part.clamp(*limits[piece.slot]) for piece, part in parts])
        foreach_copy_(tile.cut(forces.__getitem__), tile.split(held * scaling(tile).inverse()))
    return {b: z for slot, box in boxes.items() for b, z in box.multipliers(forces[slot]).items()}
