"""The steps under bounds, or a simplex, that share their tensor with nothing else.

Both are the nearest point of N(θ) in the norm of 1/W. That is the barrier step as μ goes to 0,
and with a million bounds the share of μ that falls to each is below rounding anyway.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._vector import WIDE, largest
from ..constraints._box import Bounds
from ..constraints._protocol import Block
from ..constraints._simplex import UnitSums
from ._slot import Slot
from ._solver import Memory, Outcome, Solver, Step, recall, rows_tensor
from ._walls import Walls

_PATIENT_ROUNDS = 30
_MOST_ROUNDS = 10
_SUM_ERROR = 1e-4


class _Bounded(Solver):
    def __init__(self, blocks: list[Block], slots: list[Slot], memory: Memory) -> None:
        super().__init__(blocks, slots, memory)
        (self._slot,) = slots
        self._walls = Walls([b for b in blocks if isinstance(b, Bounds)], self._slot, memory)

    def accepts(self, step: Step, verdict: list[float]) -> bool:
        self._peak = max(verdict[2:4])
        return all(number < 0 for number in verdict[:4])

    def remember(self) -> Memory:
        return self._walls.remember()


class Clamp(_Bounded):
    """Clamps each element on its own. The bounds need no multipliers from the step before."""

    _reusable: Tensor | None = None
    _reported: Tensor | None = None

    def begin(self, step: Step) -> Tensor:
        return self._walls.begin(step)

    def propose(self, step: Step, survey: list[float]) -> None:
        slot = self._slot
        self._wanted = (slot.blank() if self._reusable is None else self._reusable).copy_(slot.y)
        slot.y.clamp_(*self._walls.limits(self._walls.theta))
        slot.store()

    def verdict(self, step: Step) -> list[Tensor]:
        return [self._walls.measure()]

    def commit(self, step: Step) -> None:
        walls, wanted, scaling = self._walls, self._wanted, step.base.deferred_scaling(self._slot)
        walls.commit()
        theta = walls.theta

        def multipliers() -> dict[Block, Tensor]:
            return walls.multipliers((wanted - wanted.clamp(*walls.limits(theta))) * scaling())

        # Two buffers take turns, so that a step that fails leaves the last report whole.
        self._reusable, self._reported = self._reported if walls.uniform else None, wanted
        self.outcome = Outcome(min(theta, -self._peak), self._peak, multipliers=multipliers)


class Level(_Bounded):
    """Lowers each slice of a simplex to the level at which it sums to 1."""

    def __init__(self, blocks: list[Block], slots: list[Slot], memory: Memory) -> None:
        super().__init__(blocks, slots, memory)
        assert isinstance(blocks[1], UnitSums)
        self._sums = sums = blocks[1]
        self._y = rows_tensor(recall(memory, sums, "z"), sums.size, self._slot.x.device)
        self._rounds: int = memory.get(sums, {}).get("rounds", 2)

    def _measure(self) -> Tensor:
        drift = largest(self._sums.value().abs()) - 2 * self._sums.tolerance
        return torch.cat([self._walls.measure(), drift.view(1)])

    def begin(self, step: Step) -> Tensor:
        slot = self._slot
        self._walls.begin(step)
        self._fed = self._sums.slices.expand(self._y.to(slot.dtype))
        if step.base.remembers(slot.group):
            slot.grad = torch.add(slot.grad, self._fed, alpha=slot.sign, out=slot.spare)
        return self._measure()

    def propose(self, step: Step, survey: list[float]) -> None:
        slot = self._slot
        self._weight = slot.blank().fill_(1).div_(step.base.inverse_scaling(slot))
        fed = float(step.base.remembers(slot.group))
        self._target = torch.addcmul(slot.y, self._weight, self._fed, value=fed)
        self._patient = False
        self._write(self._rounds)

    def _write(self, rounds: int) -> None:
        slot, least = self._slot, self._sums.least(self._walls.theta)
        point, self._level, self._error = self._sums.nearest(
            self._target, self._weight, slot.old > 2 * least, least, rounds
        )
        slot.y.copy_(point)
        slot.store()

    def verdict(self, step: Step) -> list[Tensor]:
        return [self._measure(), largest(self._error).view(1)]

    def accepts(self, step: Step, verdict: list[float]) -> bool:
        converged = self._patient or verdict[5] <= _SUM_ERROR
        return super().accepts(step, verdict) and verdict[4] < 0 and converged

    def retry(self, step: Step, attempt: int) -> bool:
        if self._patient:
            return False
        self._patient = True
        self._write(_PATIENT_ROUNDS)
        return True

    def commit(self, step: Step) -> None:
        walls, level = self._walls, self._level
        walls.commit()
        self._rounds = min(self._rounds + self._patient, _MOST_ROUNDS)
        if not step.faint:
            self._y = self._sums.slices.unexpand(level.to(WIDE))
        held = (self._target - self._sums.least(walls.theta)).div_(self._weight).sub_(level)
        self.outcome = Outcome(
            min(walls.theta, -self._peak),
            self._peak,
            multipliers=lambda: walls.multipliers(held.clamp_max(0)),
        )
        del self._target, self._weight

    def remember(self) -> Memory:
        return super().remember() | {self._sums: {"z": self._y.tolist(), "rounds": self._rounds}}
