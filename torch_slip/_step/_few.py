"""The step under a few callables: Gram products on the device, their weights on the host.

Once the callables have stayed the same for a while, the check of a new point takes their gradients
too, and the next step starts from those: one evaluation a step, not two. Should a callable change
after all, the check still sees the truth, and a failed one makes the step start again.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, islice
from typing import Any

import torch
from torch import Tensor

from ..constraints._norms import Ball
from ..constraints._protocol import Block
from . import _curvature as curvature
from ._base import Base
from ._gradients import excess_size
from ._part import Part
from ._schedule import SHARE
from ._slot import Slot
from ._solver import Memory, Outcome, Outdated, Solver, Step, recall, rows_tensor
from ._weights import solve_weights

_FLOOR_PERIOD = 32  # Steps between estimates of the rounding level, which cost extra passes.
_CALM_STEPS = 16
_REMEMBERED = ("z", "kappa", "theta0", "floor", "value")


@dataclass
class _Row:
    """What is carried from step to step for one row, and then what one step works out for it."""

    z: float
    kappa: float
    theta0: float
    floor: float
    value: float
    """c at the latest point."""
    slack: float = 0.0
    theta: float = 0.0
    kept: float = 0.0
    """The slack that the step must leave: θ, or less if the start has less."""
    failures: int = 0

    def holds(self) -> bool:
        return -math.inf < self.value <= -self.kept

    def is_at(self, value: float) -> bool:
        return abs(self.value - value) <= self.floor


class Few(Solver):
    """Solves for the weights of callables with a few outputs, and of balls that overlap them."""

    checks_gradients = True

    def __init__(self, blocks: list[Block], slots: list[Slot], memory: Memory) -> None:
        super().__init__(blocks, slots, memory)
        self._starts = [0, *accumulate(block.size for block in blocks)]
        self._owners = [block for block in blocks for _ in range(block.size)]
        reads = [set(block.params) for block in blocks]
        shared: dict[tuple[Any, ...], list[Slot]] = {}
        for slot in slots:
            readers = [b for b, params in enumerate(reads) if slot.param in params]
            shared.setdefault((id(slot.group), slot.dtype, *readers), []).append(slot)
        self._parts = [Part(own, list(key[2:])) for key, own in shared.items()]
        self._last = [
            _Row(*numbers)
            for b in blocks
            for numbers in zip(*(recall(memory, b, name) or [0.0] * b.size for name in _REMEMBERED))
        ]
        self._usual = 0.0
        self._calm: int = memory.get(blocks[0], {}).get("calm", 0)
        """For how many steps each has started at the values at which the one before ended."""

    @property
    def rows(self) -> int:
        return self._starts[-1]

    def begin(self, step: Step) -> Tensor:
        self._linears: list[Any] = [
            block.gradient() if isinstance(block, Ball) else step.linears[block]
            for block in self.blocks
        ]
        checks = [linear.value for linear in self._linears]
        for part in self._parts:
            part.begin(self._linears, self._starts, step.base, [row.z for row in self._last])
            if step.clip:  # Otherwise the check of the fed gradients covers these.
                checks.append(excess_size(sum(part.gradients, []), checks[0].device))
        return checks[0] if len(checks) == 1 else torch.cat(checks)

    def stepped(self, base: Base) -> list[Slot]:
        return [slot for slot in self.slots if not base.is_plain(slot.group)]

    def survey(self, step: Step) -> list[Tensor]:
        linears, self._linears, shards = self._linears, [], self.blocks[0].shards
        step.base.softened_scalings(self.slots, shards)
        numbers = [shards.sum(part.measure(step.base)) for part in self._parts]
        numbers += [linear.value for linear in linears]
        due = step.number % _FLOOR_PERIOD == 0 or step.number < _FLOOR_PERIOD // 8
        if due or not all(row.theta0 for row in self._last):
            numbers += [block.floor(linear) for block, linear in zip(self.blocks, linears)]
        return numbers

    def propose(self, step: Step, survey: list[float]) -> None:
        numbers = iter(survey)
        self._products = [part.products(numbers) for part in self._parts]
        values, floors = list(islice(numbers, len(self._last))), list(numbers)
        self._calm = self._calm + 1 if all(map(_Row.is_at, self._last, values)) else 0
        self._rows, self._rate = [], self.rate
        for i, (last, value) in enumerate(zip(self._last, values)):
            floor = floors[i] if floors else last.floor
            theta0 = last.theta0 or step.given_theta or SHARE * -value
            theta = max(theta0 * step.theta_decay, floor)
            row = _Row(last.z, last.kappa, theta0, floor, value, -value, theta, min(theta, -value))
            self._rows.append(row)
        self._write(step, 0)

    def _write(self, step: Step, attempt: int) -> None:
        kappa, room, allowed, noise = [], [], [], []
        margin = 1 if step.given_theta else 1 + curvature.BERTH
        for row in self._rows:
            kappa.append(curvature.SAFETY * self._rate * row.kappa)
            inward = row.floor * curvature.inward(row.failures)
            room.append(max(row.slack - margin * row.theta - row.floor, 0.0) - inward)
            spare = row.slack - row.kept
            allowed.append(spare - min(spare, row.floor) / 2)  # Rounding needs room too.
            noise.append(row.floor)
        if attempt < curvature.SOLVES:
            self._d = solve_weights(self._products, kappa, room, step.mu, noise)
        self._gamma = self._d.gamma(kappa, allowed) * curvature.shortening(attempt)
        for part, shrink in zip(self._parts, self._d.shrinks):
            part.write(self._gamma * shrink, self._d.z)

    def verdict(self, step: Step) -> list[Tensor]:
        values = []
        for block in self.blocks:
            if step.ahead is not None and self._calm >= _CALM_STEPS and block in step.linears:
                step.ahead[block] = block.linearize()
                values.append(step.ahead[block].value)
            else:
                values.append(block.value())
        return values

    def accepts(self, step: Step, verdict: list[float]) -> bool:
        for row, value in zip(self._rows, verdict):
            row.value = value
        return all(map(_Row.holds, self._rows))

    def _seen(self, i: int) -> float:
        """The κ that the last trial showed in row ``i``."""
        row, gamma = self._rows[i], self._gamma
        length = self._d.length[i] * gamma * gamma
        most = row.slack + math.sqrt(self._d.gram[i] * length)
        rise = row.value + row.slack - gamma * self._d.slope[i] - row.floor
        rise = min(rise, curvature.LEAP * most) if math.isfinite(rise) else 4 * most
        length *= self._rate
        return min(2 * rise / length, 1e150) if min(rise, length) > 0 else 0.0

    def retry(self, step: Step, attempt: int) -> bool:
        if attempt == 1 and not step.reused.keys().isdisjoint(self.blocks):
            self.put_back()
            values = step.ranks.read(torch.cat([block.value() for block in self.blocks]))
            if not all(map(_Row.is_at, self._last, values)):
                raise Outdated
        if attempt >= curvature.TRIALS:
            return False
        for i, row in enumerate(self._rows):
            row.failures += not row.holds()
            if attempt < curvature.SOLVES:
                row.kappa = max(row.kappa, self._seen(i)) * (2 if row.failures > 1 else 1)
        self._write(step, attempt)
        return True

    def commit(self, step: Step) -> None:
        d, rows, shrink = self._d, self._rows, min(self._d.shrinks)
        cut = self._culprit() if self._share_left(shrink) < curvature.CUT else None
        forget = curvature.forgetting(shrink)
        sound = not step.faint and math.isfinite(sum(d.z)) and all(r.failures < 2 for r in rows)
        kept, peak = math.inf, -math.inf
        for i, row in enumerate(rows):
            row.kappa, row.z = max(self._seen(i), forget * row.kappa), d.z[i] if sound else row.z
            kept, peak = min(kept, row.kept), max(peak, row.value)
        self._last = rows
        self.outcome = Outcome(kept, peak, self._gamma, cut, partial(self._multipliers, rows))
        for part in self._parts:
            part.release()

    def _share_left(self, shrink: float) -> float:
        """How much of the step was taken. A gradient spike counts as a step of the usual size."""
        energy = sum(part.energy for part in self._products)
        self._usual = min(energy, 1.05 * self._usual or energy)
        return self._gamma * shrink * (math.sqrt(energy / self._usual) if energy else 1.0)

    def give_up(self, step: Step) -> Block:
        failed = [block for block, row in zip(self._owners, self._rows) if not row.holds()]
        self._last = [replace(row, value=-row.slack) for row in self._rows]
        for part in self._parts:
            part.release()
        return failed[0] if failed else self._culprit()

    def _culprit(self) -> Block:
        pressure = [z * (row.kappa or 1e-300) for z, row in zip(self._d.z, self._rows)]
        return self._owners[pressure.index(max(pressure))]

    def _per_block(self, rows: list[_Row]) -> dict[Block, list[_Row]]:
        return {b: rows[i:j] for b, i, j in zip(self.blocks, self._starts, self._starts[1:])}

    def _multipliers(self, rows: list[_Row]) -> dict[Block, Tensor]:
        return {
            block: block.multipliers(rows_tensor([row.z for row in own], block.size, block.device))
            for block, own in self._per_block(rows).items()
        }

    def remember(self) -> Memory:
        memory: Memory = {
            block: {name: [getattr(row, name) for row in own] for name in _REMEMBERED}
            for block, own in self._per_block(self._last).items()
        }
        memory[self.blocks[0]]["calm"] = self._calm
        return memory
