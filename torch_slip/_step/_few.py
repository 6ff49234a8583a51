"""The step under a few callables: Gram products on the device, their weights on the host."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import accumulate, islice

import torch
from torch import Tensor

from .._vector import dot
from ..constraints._dense import GradientLinear
from ..constraints._norms import Ball
from ..constraints._protocol import Block
from . import _curvature as curvature
from ._base import rate
from ._gradients import excess_size
from ._schedule import SHARE
from ._slot import Slot
from ._solver import Memory, Outcome, Solver, Step, recall, rows_tensor
from ._weights import Products, solve_weights

_FLOOR_PERIOD = 32  # Steps between estimates of the rounding level, which cost extra passes.


@dataclass
class _Part:
    """The slots of one param group that the same blocks read, and this step's vectors on them.

    u is ``reach``·``base``, and the j-th of WJᵀ is ``weight``·``pushes[j]``: under SGD the factors
    save making new tensors.
    """

    slots: list[Slot]
    readers: list[int]
    gradients: list[list[Tensor]] = field(default_factory=list)
    rows: list[tuple[int, int, float]] = field(default_factory=list)
    """Each row's index, its gradient's place in ``gradients``, and its sign."""
    pushes: list[list[Tensor]] = field(default_factory=list)
    base: list[Tensor] = field(default_factory=list)
    weight: float = 1.0
    reach: float = 1.0

    def combine(self, z: list[float]) -> list[float]:
        """The coefficient of each gradient in Jᵀz."""
        coefficients = [0.0] * len(self.gradients)
        for row, place, sign in self.rows:
            coefficients[place] += sign * z[row]
        return coefficients


class Few(Solver):
    """Solves for the weights of callables with a few outputs, and of balls that overlap them."""

    checks_gradients = True

    def __init__(self, blocks: list[Block], slots: list[Slot], memory: Memory) -> None:
        super().__init__(blocks, slots, memory)
        self._starts = [0, *accumulate(block.size for block in blocks)]
        self._owners = [block for block in blocks for _ in range(block.size)]
        reads = [set(block.params) for block in blocks]
        parts: dict[tuple[int, ...], _Part] = {}
        for slot in slots:
            readers = [b for b, params in enumerate(reads) if slot.param in params]
            parts.setdefault((id(slot.group), *readers), _Part([], readers)).slots.append(slot)
        self._parts = list(parts.values())

        def rows(name: str) -> list[float]:
            return [v for b in blocks for v in recall(memory, b, name) or [0.0] * b.size]

        self._z, self._kappa = rows("z"), rows("kappa")
        self._theta0, self._floor = rows("theta0"), rows("floor")

    @property
    def rows(self) -> int:
        return self._starts[-1]

    def begin(self, step: Step) -> Tensor:
        self._linears: list[GradientLinear] = [
            block.gradient() if isinstance(block, Ball) else step.linears[block]  # type: ignore[misc]
            for block in self.blocks
        ]
        by_param = [[dict(zip(f.params, g)) for g in f.gradients] for f in self._linears]
        checks = [linear.value for linear in self._linears]
        self._values = checks[:]
        for part in self._parts:
            part.gradients, part.rows = [], []
            for b in part.readers:
                first, sides = (
                    len(part.gradients),
                    enumerate(self._linears[b].sides, self._starts[b]),
                )
                part.rows += [(row, first + output, sign) for row, (output, sign) in sides]
                part.gradients += [
                    [g[s.param].to(s.dtype) for s in part.slots] for g in by_param[b]
                ]
            if step.base.remembers(part.slots[0].group):
                checks.append(excess_size(sum(part.gradients, []), checks[0].device))
                self._feed(part)
        return checks[0] if len(checks) == 1 else torch.cat(checks)

    def _feed(self, part: _Part) -> None:
        for gradient, coefficient in zip(part.gradients, part.combine(self._z)):
            for slot, g in zip(part.slots, gradient):
                slot.grad = torch.add(slot.grad, g, alpha=slot.sign * coefficient, out=slot.spare)

    def stepped(self, step: Step) -> list[Slot]:
        return [slot for slot in self.slots if not step.base.is_plain(slot.group)]

    def survey(self, step: Step) -> Tensor:
        products = []
        for part in self._parts:
            weighted = self._measure(step, part)
            products.append(dot(part.base, weighted))
            for j, gradient in enumerate(part.gradients):
                products.append(dot(gradient, part.base))
                products += [dot(gradient, push) for push in part.pushes[: j + 1]]
        numbers = [self.blocks[0].shards.sum(torch.stack(products)), *self._values]
        if (
            step.number % _FLOOR_PERIOD == 0
            or step.number < _FLOOR_PERIOD // 8
            or not all(self._theta0)
        ):
            numbers += [block.floor(linear) for block, linear in zip(self.blocks, self._linears)]
        del self._linears
        return torch.cat(numbers)

    def _measure(self, step: Step, part: _Part) -> list[Tensor]:
        """Set the vectors of ``part``, and return ``base`` times 1/W, less the factor."""
        slots, group = part.slots, part.slots[0].group
        inverse = [step.base.inverse_scaling(slot) for slot in slots]
        if isinstance(inverse[0], float):
            part.pushes, part.weight = part.gradients, 1 / inverse[0]
        else:
            part.pushes = [list(torch._foreach_div(g, inverse)) for g in part.gradients]  # type: ignore[arg-type]
        if step.base.is_plain(group):
            part.base, part.reach = [slot.grad for slot in slots], -slots[0].sign * rate(group)
            return part.base
        part.base, part.reach = [torch.sub(slot.y, slot.old, out=slot.spare) for slot in slots], 1.0
        if step.base.remembers(group):
            for push, coefficient in zip(part.pushes, part.combine(self._z)):
                torch._foreach_add_(part.base, push, alpha=part.weight * coefficient)
        if isinstance(inverse[0], float):
            return part.base
        torch._foreach_mul_(inverse, part.base)  # type: ignore[arg-type]
        return inverse  # type: ignore[return-value]

    def propose(self, step: Step, survey: list[float]) -> None:
        numbers, m = iter(survey), self.rows
        self._products = []
        for part in self._parts:
            energy, slopes, gram = next(numbers) * part.reach**2 / part.weight, [], []
            for j in range(len(part.gradients)):
                slopes.append(next(numbers) * part.reach)
                gram.append([g * part.weight for g in islice(numbers, j + 1)])
            matrix = [
                [s * t * gram[max(j, k)][min(j, k)] for _, k, t in part.rows]
                for _, j, s in part.rows
            ]
            rows, slope = [row for row, *_ in part.rows], [s * slopes[j] for _, j, s in part.rows]
            self._products.append(Products(rows, matrix, slope, energy))
        self._slack = [-c for c in islice(numbers, m)]
        self._level = list(numbers) or self._floor
        self._first = [
            t or step.given_theta or SHARE * s for t, s in zip(self._theta0, self._slack)
        ]
        self._theta = [max(t * step.theta_decay, f) for t, f in zip(self._first, self._level)]
        self._kept = list(map(min, self._theta, self._slack))
        self._raised, self._failures = self._kappa[:], [0] * m
        self._write(step, 0)

    def _write(self, step: Step, attempt: int) -> None:
        kappa = [curvature.SAFETY * self.rate * k for k in self._raised]
        if attempt < curvature.SOLVES:
            rows = zip(self._slack, self._theta, self._level, self._failures)
            room = [max(s - t - f, 0.0) - f * curvature.inward(n) for s, t, f, n in rows]
            self._d = solve_weights(self._products, kappa, room, step.mu, self._level)
        d, limits = self._d, zip(self._slack, self._kept, self._level)
        allowed = [s - t - min(s - t, f) / 2 for s, t, f in limits]  # Rounding needs room too.
        self._gamma = d.gamma(kappa, allowed) * curvature.shortening(attempt)
        for part, shrink in zip(self._parts, d.shrinks):
            scale, ys = self._gamma * shrink, [slot.y for slot in part.slots]
            for slot, base in zip(part.slots, part.base):
                torch.add(slot.old, base, alpha=_storable(scale * part.reach), out=slot.y)
            for push, coefficient in zip(part.pushes, part.combine(d.z)):
                torch._foreach_add_(ys, push, alpha=_storable(-scale * part.weight * coefficient))
            for slot in part.slots:
                slot.store()

    def verdict(self, step: Step) -> Tensor:
        values = [block.value() for block in self.blocks]
        return values[0] if len(values) == 1 else torch.cat(values)

    def accepts(self, step: Step, verdict: list[float]) -> bool:
        self._now = verdict
        self._failed = [not -math.inf < c <= -t for c, t in zip(verdict, self._kept)]
        return not any(self._failed)

    def _seen(self) -> list[float]:
        """The κ that the last trial showed in each row."""
        seen, gamma, lr = [], self._gamma, self.rate
        gram = [0.0] * self.rows
        for part in self._products:
            for place, row in enumerate(part.rows):
                gram[row] += part.gram[place][place]
        rows = zip(self._now, self._slack, self._level, self._d.slope, self._d.length, gram)
        for now, slack, floor, slope, length, g in rows:
            length *= gamma * gamma
            most = slack + math.sqrt(g * length)
            rise = now + slack - gamma * slope - floor
            rise = min(rise, curvature.LEAP * most) if math.isfinite(rise) else 4 * most
            seen.append(min(2 * rise / (length * lr), 1e150) if min(rise, length * lr) > 0 else 0.0)
        return seen

    def retry(self, step: Step, attempt: int) -> bool:
        if attempt >= curvature.TRIALS:
            return False
        self._failures = [n + failed for n, failed in zip(self._failures, self._failed)]
        if attempt < curvature.SOLVES:
            rows = zip(self._raised, self._seen(), self._failures)
            self._raised = [max(k, seen) * (2 if n > 1 else 1) for k, seen, n in rows]
        self._write(step, attempt)
        return True

    def commit(self, step: Step) -> None:
        d, shrink = self._d, min(self._d.shrinks)
        forget = curvature.FORGET if shrink > 0.5 else curvature.FORGET**4
        self._kappa = [max(seen, forget * k) for seen, k in zip(self._seen(), self._raised)]
        self._theta0, self._floor = self._first, self._level
        if not step.faint and max(self._failures) < 2 and math.isfinite(sum(d.z)):
            self._z = d.z
        cut = self._culprit() if self._gamma * shrink < curvature.CUT else None
        self.outcome = Outcome(min(self._kept), max(self._now), self._gamma, cut, self._reporter())
        self._release()

    def give_up(self, step: Step) -> Block:
        self._kappa, self._floor = self._raised, self._level
        self._release()
        return self._owners[self._failed.index(True)] if any(self._failed) else self._culprit()

    def _culprit(self) -> Block:
        pressure = [z * (k or 1e-300) for z, k in zip(self._d.z, self._raised)]
        return self._owners[pressure.index(max(pressure))]

    def _release(self) -> None:
        for part in self._parts:
            part.gradients = part.pushes = []
            part.base = []

    def _per_block(self, rows: list[float]) -> list[list[float]]:
        return [rows[a:b] for a, b in zip(self._starts, self._starts[1:])]

    def _reporter(self) -> Callable[[], dict[Block, Tensor]]:
        z, device = self._z, self.slots[0].x.device
        return lambda: {
            block: block.multipliers(rows_tensor(rows, block.size, device))
            for block, rows in zip(self.blocks, self._per_block(z))
        }

    def remember(self) -> Memory:
        named = {"z": self._z, "kappa": self._kappa, "theta0": self._theta0, "floor": self._floor}
        split = {name: self._per_block(rows) for name, rows in named.items()}
        return {block: {n: split[n][b] for n in split} for b, block in enumerate(self.blocks)}


def _storable(factor: float) -> float:
    """``factor`` within the range of float32, outside which the kernels refuse it."""
    return max(-3e38, min(factor, 3e38))
