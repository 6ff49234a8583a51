"""The step under any mix of constraints on shared parameters, solved on the device in float64."""

from __future__ import annotations

import math
from dataclasses import astuple

import torch
from torch import Tensor

from .._gamma import longest_fractions
from .._linalg._jacobian import Jacobian
from .._subproblem import Budget, Learned, Subproblem, operator_for
from .._vector import WIDE, Vector, largest
from ..constraints._box import Bounds
from ..constraints._callable import Function
from ..constraints._protocol import Block
from . import _curvature as curvature
from ._schedule import SHARE
from ._slot import Slot
from ._solver import Memory, Outcome, Solver, Step, recall, rows_tensor
from ._walls import Walls

_REMEMBERED = ("z", "kappa", "theta0", "floor")


class Coupled(Solver):
    """Solves the whole subproblem: curved rows, equalities and bounds together.

    An ordinary step runs the iterations that the last ones needed and reads nothing back. If that
    falls short, the retry iterates until it has converged.
    """

    def __init__(self, blocks: list[Block], slots: list[Slot], memory: Memory) -> None:
        super().__init__(blocks, slots, memory)
        self._params, device = [slot.param for slot in slots], slots[0].x.device
        self._rowed = [block for block in blocks if not isinstance(block, Bounds)]
        bounds = [block for block in blocks if isinstance(block, Bounds)]
        self._walls = {
            t: Walls(own, slot, memory)
            for t, slot in enumerate(slots)
            if (own := [block for block in bounds if block.tensor is slot.param])
        }

        def rows(name: str) -> Tensor:
            parts = [rows_tensor(recall(memory, b, name), b.size, device) for b in self._rowed]
            return torch.cat([rows_tensor(None, 0, device), *parts])

        self._z, self._kappa, self._theta0, self._floor = map(rows, _REMEMBERED)
        self._learns = any(isinstance(block, Function) for block in blocks)
        self._has_equalities = any(block.equality for block in blocks)
        self._sizes = [block.size for block in self._rowed]
        saved = memory.get(blocks[-1], {}).get("budget")
        self._budget, self._warm = Budget(*saved or ()), saved is not None

    @property
    def rows(self) -> int:
        bounded = sum(walls.slot.param.numel() for walls in self._walls.values())
        return bounded + sum(block.size for block in self._rowed if not block.equality)

    def begin(self, step: Step) -> Tensor:
        linears = [step.linears.get(block) or block.model() for block in self._rowed]
        self._jacobian = jacobian = Jacobian(self._params, self._rowed, linears)
        self._equality, self._x = (
            jacobian.equality,
            Vector(s.x.to(WIDE, copy=True) for s in self.slots),
        )
        # An equality's error stays after a large point has shrunk, so its tolerance lags behind.
        fresh = jacobian.floor()
        self._level = torch.where(self._equality, fresh.maximum(self._floor), fresh)
        worst = self._excess(jacobian.value, 0.0, 2 * self._level) + 0 * self._level
        checks = [largest(worst).view(1), *(walls.begin(step) for walls in self._walls.values())]
        self._fed = None
        if any(step.base.remembers(slot.group) for slot in self.slots):
            self._fed = jacobian.vjp(self._z)
            for slot, force in zip(self.slots, self._fed):
                slot.grad = torch.add(slot.grad, force, alpha=slot.sign, out=slot.spare)
        return torch.cat(checks)

    def _excess(self, value: Tensor, kept: Tensor | float, tolerance: Tensor) -> Tensor:
        """Below 0 in each row that holds."""
        return torch.where(self._equality, value.abs() - tolerance - 1e-300, value + kept)

    def survey(self, step: Step) -> list[Tensor]:
        if self._learns:  # Writing any point would spoil the callables' graphs.
            self._prepare(step)
        return []

    def _prepare(self, step: Step) -> None:
        if self._learns:
            inverse = step.base.softened_scalings(self.slots, self.blocks[0].shards)
        else:
            inverse = [step.base.inverse_scaling(slot) for slot in self.slots]
        self._inverse = self._x.map(lambda x, w: torch.zeros_like(x).add_(w), inverse)
        self._weights = self._inverse.map(torch.reciprocal)
        self._wanted = Vector(slot.y.to(WIDE) for slot in self.slots) - self._x
        if self._fed is not None:
            self._wanted = self._wanted + self._weights * self._fed
        self._target, self._bounds = self._wanted, self._step_bounds()
        if self._bounds and any(walls.has_fixed for walls in self._walls.values()):
            free = self._bounds[0].map(torch.lt, self._bounds[1])
            self._weights, self._target = self._weights * free, self._target * free
        self._energy = self.blocks[0].shards.sum(self._target.dot(self._target * self._inverse))

        slack = -self._jacobian.value
        first = SHARE * slack if step.given_theta is None else step.given_theta
        self._first = torch.where(self._theta0 > 0, self._theta0, first)
        self._theta = (self._first * step.theta_decay).maximum(self._level)
        self._kept = self._theta.minimum(slack)
        self._raised, self._failures = self._kappa, torch.zeros_like(slack)
        self._careful = not self._warm or (step.given_mu and bool(self._walls))
        self._attempt = 0
        self._solve(step, self._z)

    def _step_bounds(self) -> tuple[Vector, Vector] | None:
        if not self._walls:
            return None
        lower, upper = [], []
        for t, x in enumerate(self._x):
            walls = self._walls.get(t)
            low, high = walls.limits(walls.theta) if walls else (-math.inf, math.inf)
            lower.append((low - x).clamp_max_(0))
            upper.append((high - x).clamp_min_(0))
        return Vector(lower), Vector(upper)

    def _models(self) -> Jacobian:
        """The Jacobian, with the learned curvature on each callable."""
        jacobian = self._jacobian
        if not self._learns:
            return jacobian
        kappas = jacobian.split(self._raised * (curvature.SAFETY * self.rate))
        return jacobian.with_linears(
            Learned(linear, kappa, [self._inverse[t] for t in places])
            if isinstance(block, Function)
            else linear
            for block, linear, places, kappa in zip(
                self._rowed, jacobian.linears, jacobian.places, kappas
            )
        )

    def _solve(self, step: Step, start: Tensor) -> None:
        jacobian, equality, level = self._jacobian, self._equality, self._level
        self._operator = operator = operator_for(self._models())
        slack = -jacobian.value
        if any(linear.excess is not None for linear in jacobian.linears):
            slack = slack - jacobian.join(
                [0 * f.value if f.excess is None else f.excess for f in jacobian.linears]
            )
        allowed = (slack - self._kept).clamp_min_(0)
        self._allowed = allowed - allowed.minimum(level) / 2  # Rounding needs room too.
        berth = level
        if step.given_theta is None:
            berth = torch.where(equality, level, level.add(self._theta, alpha=curvature.BERTH))
        room = (slack - self._theta - berth).clamp_min_(0)
        tolerance = berth.minimum(allowed).maximum(level) / 4
        if self._attempt:
            room = room - level * (2**self._failures - 2).clamp(
                0, curvature.inward(curvature.SOLVES)
            )
        # The equalities ask for no change here, which never contradicts itself. Drift comes later.
        room = room.masked_fill(equality, 0)
        mu = (1e-15 * self._energy).clamp_min(max(step.mu, 1e-100))
        problem = Subproblem(
            operator, self._target, self._weights, room, mu, tolerance, self._energy, self._bounds
        )
        if self._careful:
            self._solution = problem.solve(start, step.ranks.read, step.given_mu)
        else:
            budget = self._budget
            self._solution = problem.newton(
                start, math.ceil(budget.newton), math.ceil(budget.products)
            )
        self._shorten()

    def _shorten(self) -> None:
        """Take γ from the closed form, and undo the equalities' drift."""
        operator, d = self._operator, self._solution.step
        slope = operator.jvp(d)
        rise = operator.gather(d * d) / 2 if operator.curved else torch.zeros_like(slope)
        fractions = longest_fractions(slope, rise, self._allowed).masked_fill(self._equality, 1)
        self._gamma = (-largest(-fractions)).clamp_max(1) * curvature.shortening(self._attempt)
        self._step, self._slope = d * self._gamma, slope * self._gamma
        if self._has_equalities:
            drift = (self._jacobian.value + self._slope) * self._equality
            self._step = self._step - self._solution.correct(drift)
        self._force = operator.vjp_at(d, self._solution.multipliers) if self._walls else None
        if self._learns:
            self._reach = self._jacobian.gram_diagonal(self._weights)

    def propose(self, step: Step, survey: list[float]) -> None:
        if not self._learns:
            self._prepare(step)
        self._write()

    def _write(self) -> None:
        for t, (slot, point) in enumerate(zip(self.slots, self._x + self._step)):
            slot.y.copy_(point)
            if t in self._walls:
                slot.y.clamp_(*self._walls[t].limits(0.0))
            slot.store()

    def verdict(self, step: Step) -> list[Tensor]:
        self._now = self._jacobian.join([block.value() for block in self._rowed])
        tolerance = self._level
        if self._has_equalities:
            levels = zip(self._rowed, self._jacobian.split(self._level))
            floors = [b.floor(b.linearize()) if b.equality else level for b, level in levels]
            self._next_floor = self._jacobian.join(floors)
            tolerance = self._level.maximum(self._next_floor)
        self._over = self._excess(self._now, self._kept, 2 * tolerance) + 0 * self._now
        inequalities = torch.stack([self._now, -self._kept]).masked_fill(self._equality, -math.inf)
        pressure = (self._raised * self._solution.multipliers).sum() * (
            curvature.SAFETY * self.rate
        )
        numbers = [largest(self._over), *map(largest, inequalities), -self._gamma, pressure]
        walls = [walls.measure() for walls in self._walls.values()]
        return [torch.stack(numbers), self._solution.status, *walls]

    def accepts(self, step: Step, verdict: list[float]) -> bool:
        self._numbers = verdict
        over, _, _, gamma, _, error = verdict[:6]
        self._solved = self._careful or (error <= 1 and -gamma > 0.99)
        return self._solved and over <= 0 and all(number < 0 for number in verdict[8:])

    def _seen(self) -> Tensor:
        """The κ that the last trial showed in each row of a callable."""
        jacobian, weighted = self._jacobian, self._step * self._step * self._inverse
        length = jacobian.rows_of(
            lambda f, parts: f.shards.sum(sum(map(torch.sum, parts))).expand_as(f.value),  # type: ignore[arg-type]
            weighted,
        )
        most = (self._reach * length).sqrt() - jacobian.value
        rise = self._now - jacobian.value - self._slope - self._level
        rise = torch.where(rise.isfinite(), rise.minimum(curvature.LEAP * most), 4 * most)
        seen = (2 * rise / (length * self.rate)).nan_to_num(0.0, 0.0).clamp(0, 1e150)
        flags = [isinstance(block, Function) for block in self._rowed]
        return jacobian.join([part * flag for part, flag in zip(jacobian.split(seen), flags)])

    def retry(self, step: Step, attempt: int) -> bool:
        if attempt >= curvature.TRIALS:
            return False
        start = self._solution.multipliers if self._solved else self._z
        if self._solved:
            self._failures = self._failures + ~(self._over <= 0)
            if self._learns and attempt < curvature.SOLVES:
                doubled = 1 + (self._failures > 1)
                self._raised = self._raised.maximum(self._seen()) * doubled
        self._attempt, self._careful = attempt, True
        if not all(linear.exact for linear in self._jacobian.linears):
            self.put_back()
            self._jacobian = self._jacobian.with_linears(
                linear if linear.exact else block.linearize()
                for block, linear in zip(self._rowed, self._jacobian.linears)
            )
        self._solve(step, start.nan_to_num(0.0, 0.0, 0.0))
        self._write()
        return True

    def commit(self, step: Step) -> None:
        _, peak, theta, gamma, pressure, _, newton, products, *walled = self._numbers
        self._budget.follow(newton, products)
        self._warm, self._theta0 = True, self._first
        if self._has_equalities:
            self._floor = self._next_floor.maximum(self._now.abs() / 2)
        if self._learns:
            forget = curvature.forgetting(1 / (1 + pressure))
            self._kappa = self._seen().maximum(forget * self._raised)
        if not step.faint and math.isfinite(pressure):
            self._z = self._solution.multipliers
        held = None
        if self._force is not None:
            held = (self._wanted - self._solution.step) * self._inverse - self._force
        for walls in self._walls.values():
            walls.commit()
        peak = max([peak, *walled[2::4], *walled[3::4]])
        theta = min([-theta, -peak, *(walls.theta for walls in self._walls.values())])
        cut = self._culprit() if -gamma / (1 + pressure) < curvature.CUT else None
        z, sizes = self._z, self._sizes

        def multipliers() -> dict[Block, Tensor]:
            parts = z.clone().split_with_sizes(sizes)
            shaped = {block: block.multipliers(part) for block, part in zip(self._rowed, parts)}
            for t, walls in self._walls.items():
                shaped |= walls.multipliers(held[t])  # type: ignore[index]
            return shaped

        self.outcome = Outcome(theta, peak, -gamma, cut, multipliers)
        self._release()

    def give_up(self, step: Step) -> Block:
        self._kappa, culprit = self._raised, self._culprit()
        self._release()
        return culprit

    def _culprit(self) -> Block:
        """The block with a failed row, or else the one whose curvature damps the step most."""
        if not self._rowed:
            return self.blocks[0]
        blame = self._failures * 1e200 + (self._raised * self._solution.multipliers).nan_to_num(0.0)
        worst = torch.stack([largest(part) for part in self._jacobian.split(blame)])
        return self._rowed[int(worst.argmax())]

    def _release(self) -> None:
        """Drop the step's vectors and the callables' graphs."""
        del self._jacobian, self._operator, self._solution, self._x, self._step, self._bounds
        del self._inverse, self._weights, self._wanted, self._target
        self._fed = self._force = None

    def remember(self) -> Memory:
        memory: Memory = {block: {} for block in self.blocks}
        for walls in self._walls.values():
            memory |= walls.remember()
        for name, rows in zip(_REMEMBERED, (self._z, self._kappa, self._theta0, self._floor)):
            for block, part in zip(self._rowed, rows.split_with_sizes(self._sizes)):
                memory[block][name] = part.tolist()
        if self._warm:
            memory[self.blocks[-1]]["budget"] = list(astuple(self._budget))
        return memory
