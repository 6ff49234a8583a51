"""Who takes part in a step. It is worked out once for each pattern of missing gradients."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import filterfalse
from typing import Any

from ..constraints._protocol import Block
from ._base import Base
from ._slot import Slot
from ._solver import Solver, Still


@dataclass
class Batch:
    """Slots that one kernel of the base optimizer can take together, with their weight decay."""

    slots: list[Slot]
    decay: float


class Roster:
    """The ``solvers`` that have a gradient to follow, with their slots, and the ``free`` slots."""

    def __init__(
        self, solvers: list[Solver], unmoved: list[Block], free: list[Slot], base: Base, early: bool
    ) -> None:
        moving = [s for s in solvers if any(slot.param.grad is not None for slot in s.slots)]
        still = unmoved + [block for s in solvers if s not in moving for block in s.blocks]
        self.solvers = moving + [Still(still)] * bool(still)
        self.slots = [slot for solver in moving for slot in solver.slots]
        self.free = [slot for slot in free if slot.param.grad is not None]
        self.everyone = self.slots + self.free
        self.stored, self.copies = [s.x for s in self.slots], [s.old for s in self.slots]
        self.indirect = [slot for slot in self.slots if not slot.in_place]
        self.narrow = [slot for slot in self.slots if slot.dtype is not slot.x.dtype]
        self.unchecked = [
            slot
            for solver in moving
            for slot in solver.slots
            if solver.checks_gradients and not base.remembers(slot.group)
        ]
        """The slots whose gradient needs no pass of its own, since the verdict will show it."""
        self.checked = list(filterfalse(set(self.unchecked).__contains__, self.everyone))
        self.early = early and bool(self.free)
        """Whether the free slots step before the verdict."""
        exposed = self.everyone if early else self.slots
        self.guarded = any(base.remembers(slot.group) for slot in exposed)
        """Whether moments are updated before the host has seen that the start is good."""
        self.batches = _batches([slot for solver in moving for slot in solver.stepped(base)])
        self.free_batches = _batches(self.free)


def _batches(slots: list[Slot]) -> list[Batch]:
    found: dict[Any, Batch] = {}
    for slot in slots:  # As in PyTorch, a parameter without a gradient does not decay.
        decay = 0.0 if slot.param.grad is None else float(slot.group["weight_decay"])
        key = decay, id(slot.group), slot.x.device, slot.dtype
        found.setdefault(key, Batch([], decay)).slots.append(slot)
    return list(found.values())
