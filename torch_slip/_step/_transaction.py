"""The writes of one step, which either all take effect or are all undone."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from operator import call
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import increment_version

from .._solver import BaseStep, Force, Outcome, Slot, Tile
from .._torch import foreach_copy_
from ._base import Base, Gradients, Operation
from ._plan import Plan


class Transaction:
    """Saves the constrained parameters when it is made, and the free ones if they move early."""

    def __init__(self, plan: Plan, base: Base, gradients: Gradients) -> None:
        self._plan, self._base, self._gradients = plan, base, gradients
        self._free = [slot for slot in plan.free if slot.param in gradients]
        self._copies: list[Tensor] = []
        self._stepped: list[Slot] = []
        """The slots whose moments have been offered this step's gradient."""
        self._last_calls: list[Operation] = []
        self._finished: list[Any] = []
        for tile in plan.tiles:
            tile.save()

    def base_step(self, forces: Mapping[Tile, Force | None], alarm: Tensor | None) -> BaseStep:
        """Run the base optimizer on the tiles.

        Free parameters wait for the verdict, which spares them a copy. But a callable may read one
        that autograd does not see, so beside a callable they move now.
        """
        self._stepped = self._plan.constrained
        for operation in self._base.counting(self._stepped):
            operation()
        if self._plan.problem.functions and self._free:
            copies = [torch.empty_like(slot.x) for slot in self._free]
            foreach_copy_(copies, [slot.x for slot in self._free])
            self._copies, self._stepped = copies, self._stepped + self._free
            for operation in self._free_step(alarm):
                operation()
        return self._base.step(forces, self._gradients, alarm)

    def _free_step(self, alarm: Tensor | None) -> list[Operation]:
        kinds: dict[Hashable, list[Slot]] = {}
        for slot in self._free:
            kinds.setdefault(slot.kind(), []).append(slot)
        steps = (self._base.free_step(slots, self._gradients, alarm) for slots in kinds.values())
        return [operation for step in steps for operation in step]

    def commit(self, outcome: Outcome) -> None:
        """Step the free parameters if they have waited, and count the step."""
        moved = self._plan.constrained + self._free
        if self._free and not self._copies:
            self._last_calls = self._free_step(None)
            self._finish()
        for write in outcome.writes:
            write()
        increment_version([slot.param for slot in moved])
        self._base.record(moved, taken=True)

    def _finish(self) -> None:
        # One call into C runs them all and counts them, so no interrupt comes in between.
        self._finished.extend(map(call, self._last_calls[len(self._finished) :]))

    @torch.no_grad()  # An interrupt in a callable may have left the gradients on.
    def put_back(self) -> None:
        """Store the start again, bit for bit."""
        for tile in self._plan.tiles:
            tile.store(tile.start)
        if self._copies:
            foreach_copy_([slot.x for slot in self._free], self._copies)

    def cancel(self) -> None:
        """Undo a step whose alarm has kept it out of the moments."""
        self.put_back()
        self._base.record(self._stepped, taken=False)

    def unwind(self, error: BaseException) -> None:
        """After ``error``, go back to the start; or on to the end, if free parameters moved."""
        if self._finished:
            self._finish()
            return
        self.put_back()
        if self._stepped and self._plan.has_moments:
            error.add_note(
                "The parameters are as they were, but the optimizer's moments may already hold "
                "this step's gradient. Training can go on."
            )
