"""The solver for linear rules, cones and any mix with them: the whole barrier subproblem."""

from __future__ import annotations

import math
from dataclasses import astuple, dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._gamma import longest_fractions
from .._linalg._jacobian import Jacobian
from .._sets._intervals import Intersection
from .._sets._protocol import Block, recall
from .._subproblem import Budget, Solution, Subproblem, operator_for
from .._vector import WIDE, Vector, largest
from ._margin import CUT, TRIALS, inward, kept, shortening
from ._protocol import Gradients, Memory, Move, Outcome, Solver, Start, Step
from ._slots import Slot, store


@dataclass
class _Rows:
    """The rows at the start, other than bounds, and the θ of each tensor's bounds."""

    jacobian: Jacobian
    z: Tensor
    theta0: Tensor
    level: Tensor
    """The rounding level; of an equality, its tolerance."""
    theta: Tensor
    kept: Tensor
    force: Vector | None
    box_thetas: list[float]
    box_memory: Memory

    def excess(self, value: Tensor, kept: Tensor | float, level: Tensor) -> Tensor:
        """Below 0 in each row that holds, and NaN in one that is not finite."""
        off = value.abs() - 2 * level - 1e-300
        excess = torch.where(self.jacobian.equality, off, value + kept)
        return torch.where((value + level).isfinite(), excess, math.nan)


@dataclass
class _Goal:
    """The base step u is ``wanted``, and without fixed elements ``target``. 1/W is ``inverse``."""

    x: Vector
    inverse: Vector
    weights: Vector
    wanted: Vector
    target: Vector
    bounds: tuple[Vector, Vector] | None
    energy: Tensor


class Interior(Solver):
    """Solves the whole subproblem: curved rows, equalities and bounds together.

    An ordinary step runs the iterations that the last ones needed and reads nothing back. If that
    falls short, the retry iterates until it has converged.
    """

    def __init__(self, blocks: list[Block], slots: list[Slot]) -> None:
        super().__init__(blocks, slots)
        self._rowed = [block for block in blocks if not block.intervals]
        bounds = [block for block in blocks if block.intervals]
        self._boxes = {
            slot: Intersection(own)
            for slot in self.slots
            if (own := [block for block in bounds if block.params[0] is slot.param])
        }
        self._has_equalities = any(block.equality for block in blocks)
        self.barriers = sum(slot.param.numel() for slot in self._boxes)
        self.barriers += sum(block.size for block in self._rowed if not block.equality)

    def begin(self, step: Step) -> Start:
        params = [slot.param for slot in self.slots]
        jacobian = Jacobian(params, self._rowed, [block.model() for block in self._rowed])

        def recalled(name: str) -> Tensor:
            memories = [(step.memory.get(block, {}), block) for block in self._rowed]
            return jacobian.join([recall(m, name, b.size, b.device) for m, b in memories])

        z, theta0, slack, level = (
            recalled("z"),
            recalled("theta0"),
            -jacobian.value,
            jacobian.floor(),
        )
        # An equality's error stays after a large point has shrunk, so its tolerance lags behind.
        level = torch.where(jacobian.equality, level.maximum(recalled("floor")), level)
        theta0 = torch.where(theta0 > 0, theta0, step.margin.first(slack))
        theta, force = step.margin.theta(theta0, level), jacobian.vjp(z) if self.feeds else None
        boxes = self._box_margins(step)
        rows = _Rows(jacobian, z, theta0, level, theta, kept(theta, slack), force, *boxes)

        def push(gradients: Gradients) -> None:
            for slot, part in zip(self.slots, force or ()):
                gradients[slot] = (gradients.dense(slot) + part).to(slot.dtype)

        checks = [largest(rows.excess(jacobian.value, 0.0, level)), *self._measure_boxes()]
        return Start(checks, push, partial(self._correct, step, rows))

    def _box_margins(self, step: Step) -> tuple[list[float], Memory]:
        """This step's θ for the bounds on each tensor, and the memory of their θ₀."""
        memory: Memory = {}
        for box in self._boxes.values():
            first = step.memory.get(box.blocks[0], {}).get("theta0")
            if first is None:
                peak = step.ranks.read(box.excess([box.blocks[0].stored()]))
                first = step.margin.first(-peak if -math.inf < peak < 0 else 0.0)
            memory[box.blocks[0]] = {"theta0": first}
        return [known["theta0"] * step.margin.decay for known in memory.values()], memory

    def _measure_boxes(self) -> list[Tensor]:
        return [box.excess([slot.x]) for slot, box in self._boxes.items()]

    def _goal(self, rows: _Rows, move: Move) -> _Goal:
        x = Vector(move.start[slot].to(WIDE) for slot in self.slots)
        weights = x.map(
            lambda x, s: torch.zeros_like(x).add_(move.scaling(s).diagonal()), self.slots
        )
        inverse = weights.map(torch.reciprocal)
        wanted = Vector(move.end[slot].to(WIDE) for slot in self.slots) - x
        if rows.force is not None:
            wanted = wanted + weights * rows.force
        target, bounds = wanted, None
        if self._boxes:
            thetas = dict(zip(self._boxes, rows.box_thetas))
            open_sides = -math.inf, math.inf
            ends = [
                self._boxes[t].limits(thetas[t]) if t in thetas else open_sides for t in self.slots
            ]
            lower = x.map(lambda x, end: (end[0] - x).clamp_max_(0), ends)
            bounds = lower, x.map(lambda x, end: (end[1] - x).clamp_min_(0), ends)
            if any(box.has_fixed for box in self._boxes.values()):
                free = lower.map(torch.lt, bounds[1])
                weights, target = weights * free, target * free
        energy = self.blocks[0].shards.sum(target.dot(target * inverse))
        return _Goal(x, inverse, weights, wanted, target, bounds, energy)

    def _correct(self, step: Step, rows: _Rows, move: Move) -> Outcome:
        goal, z, failures = self._goal(rows, move), rows.z, torch.zeros_like(rows.z)
        saved = step.memory.get(self.blocks[-1], {}).get("budget")
        budget = Budget(*saved or ())
        patient = saved is None or (step.given_mu and bool(self._boxes))
        for attempt in range(TRIALS):
            problem, allowed = _subproblem(step, rows, goal, failures)
            if patient:
                solution = problem.solve(z, step.ranks.read, step.given_mu)
            else:
                solution = problem.newton(z, math.ceil(budget.newton), math.ceil(budget.products))
            gamma = self._store(rows, goal, problem, solution, allowed, shortening(attempt))

            now = rows.jacobian.join([block.value() for block in self._rowed])
            level = self._level_now(rows)
            excess = rows.excess(now, rows.kept, rows.level.maximum(level))
            inequalities = torch.stack([now, -rows.kept]).masked_fill(problem.equality, -math.inf)
            summary = torch.stack([largest(excess), *map(largest, inequalities), -gamma])
            measured = [summary, solution.status, *self._measure_boxes()]
            worst, peak, theta, length, error, newton, products, *boxed = step.ranks.read_all(
                measured
            )[0]
            solved = patient or (error <= 1 and -length > 0.99)
            if solved and worst <= 0 and all(number < 0 for number in boxed):
                break
            if solved:
                z, failures = solution.multipliers.nan_to_num(0, 0, 0), failures + ~(excess <= 0)
            patient = True
        else:
            return self.give_up(step, move, self._culprit(rows, failures))

        budget.follow(newton, products)
        sound = solution.multipliers.isfinite().all() & (not step.low_rate)
        z, floor = solution.multipliers.where(sound, rows.z), level.maximum(now.abs() / 2)
        memory = self._memory(step, rows, budget, z=z, theta0=rows.theta0, floor=floor)
        peak = max([peak, *boxed])
        outcome = Outcome(peak, min([-theta, *rows.box_thetas]), -length, memory)
        if self._boxes:
            pushed = problem.operator.vjp_at(solution.step, solution.multipliers)
            held = (goal.wanted - solution.step) * goal.inverse - pushed
            for slot, box in self._boxes.items():
                outcome.multipliers.append(partial(box.multipliers, held[self.slots.index(slot)]))
        if -length < CUT:
            outcome.cut = self._culprit(rows, failures)
        return outcome

    def _store(
        self,
        rows: _Rows,
        goal: _Goal,
        problem: Subproblem,
        solution: Solution,
        allowed: Tensor,
        most: float,
    ) -> Tensor:
        """Store the step at the γ of the closed form, with the equalities' drift undone."""
        operator, d = problem.operator, solution.step
        slope = operator.jvp(d)
        rise = operator.gather(d * d) / 2 if operator.curved else torch.zeros_like(slope)
        fractions = longest_fractions(slope, rise, allowed).masked_fill(problem.equality, 1)
        gamma = (-largest(-fractions)).clamp_max(1) * most
        d = d * gamma
        if self._has_equalities:
            d = d - solution.correct((rows.jacobian.value + slope * gamma) * problem.equality)
        for slot, point in zip(self.slots, goal.x + d):
            box = self._boxes.get(slot)
            store({slot: point.to(slot.dtype).clamp_(*box.limits(0.0)) if box else point})
        return gamma

    def _level_now(self, rows: _Rows) -> Tensor:
        """The rounding level, with that of the equalities taken at the stored point."""
        if not self._has_equalities:
            return rows.level
        levels = zip(self._rowed, rows.jacobian.split(rows.level))
        return rows.jacobian.join([b.floor(b.linearize()) if b.equality else f for b, f in levels])

    def _memory(self, step: Step, rows: _Rows, budget: Budget, **entries: Tensor) -> Memory:
        memory: Memory = {block: {} for block in self._rowed} | rows.box_memory
        for name, joined in entries.items():
            for block, part in zip(self._rowed, rows.jacobian.split(joined)):
                memory[block][name] = part
        last: dict[str, Any] = memory.get(self.blocks[-1]) or step.memory.get(self.blocks[-1], {})
        return memory | {self.blocks[-1]: last | {"budget": list(astuple(budget))}}

    def _culprit(self, rows: _Rows, failures: Tensor) -> Block:
        """The block whose rows failed most often."""
        if not self._rowed:
            return self.blocks[0]
        worst = torch.stack([largest(part) for part in rows.jacobian.split(failures)])
        return self._rowed[int(worst.argmax())]


def _subproblem(
    step: Step, rows: _Rows, goal: _Goal, failures: Tensor
) -> tuple[Subproblem, Tensor]:
    """The subproblem of one trial, and the rise that the check will allow in each row."""
    jacobian, level = rows.jacobian, rows.level
    slack = -jacobian.value
    if any(linear.excess is not None for linear in jacobian.linears):
        excesses = [
            f.value.new_zeros(len(f.value)) if f.excess is None else f.excess
            for f in jacobian.linears
        ]
        slack = slack - jacobian.join(excesses)
    allowed = (slack - rows.kept).clamp_min_(0)
    aim = step.margin.aim(rows.theta, level)
    spare = torch.where(jacobian.equality, level, aim - rows.theta)
    # The equalities ask for no change here, which never contradicts itself. Drift comes later.
    room = ((slack - aim).clamp_min_(0) - level * inward(failures)).masked_fill(
        jacobian.equality, 0
    )
    mu = (1e-15 * goal.energy).clamp_min(max(step.mu, 1e-100))
    tolerance = spare.minimum(allowed).maximum(level) / 4
    operator, target, weights = operator_for(jacobian), goal.target, goal.weights
    problem = Subproblem(operator, target, weights, room, mu, tolerance, goal.energy, goal.bounds)
    return problem, allowed - allowed.minimum(level) / 2  # Rounding needs room too.
