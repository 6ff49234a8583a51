"""The solver for linear constraints, cones and overlapping sets: the whole barrier subproblem."""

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
from ._margin import CUT, TRIALS, inward, required_slack, shortening
from ._protocol import Gradients, Memory, Move, Outcome, Solver, Start, Step
from ._slots import Slot, store


@dataclass
class _AtStart:
    """The constraints at the start of a step: the general outputs, and each box's θ."""

    jacobian: Jacobian
    z: Tensor
    theta0: Tensor
    roundoff: Tensor
    """The rounding error of each output; for an equality, its tolerance."""
    theta: Tensor
    min_slack: Tensor
    force: Vector | None
    box_thetas: list[float]
    box_memory: Memory

    def excess(self, value: Tensor, min_slack: Tensor | float, roundoff: Tensor) -> Tensor:
        """Below 0 in each output that holds, and NaN in one that is not finite."""
        off = value.abs() - 2 * roundoff - 1e-300
        excess = torch.where(self.jacobian.equality, off, value + min_slack)
        return torch.where((value + roundoff).isfinite(), excess, math.nan)


@dataclass
class _BaseStep:
    """The base optimizer's step from ``x``, as the subproblem needs it.

    ``wanted`` is the step u that the loss alone would make, and ``target`` is u with zeros for
    fixed elements. ``weights`` is W, ``inverse`` is 1/W, and ``energy`` is ‖u‖² in the norm of 1/W.
    """

    x: Vector
    inverse: Vector
    weights: Vector
    wanted: Vector
    target: Vector
    bounds: tuple[Vector, Vector] | None
    energy: Tensor


class Interior(Solver):
    """Solves the problem in ``_subproblem``: inequalities, equalities and bounds together.

    A step first runs as many iterations as the last ones needed, with no read in between. If that
    falls short, it tries again and iterates until it has converged.
    """

    def __init__(self, blocks: list[Block], slots: list[Slot]) -> None:
        super().__init__(blocks, slots)
        self._general = [block for block in blocks if not block.intervals]
        bounds = [block for block in blocks if block.intervals]
        self._boxes = {
            slot: Intersection(own)
            for slot in self.slots
            if (own := [block for block in bounds if block.params[0] is slot.param])
        }
        self._has_equalities = any(block.equality for block in blocks)
        self.barriers = sum(slot.param.numel() for slot in self._boxes)
        self.barriers += sum(block.size for block in self._general if not block.equality)

    def begin(self, step: Step) -> Start:
        params = [slot.param for slot in self.slots]
        jacobian = Jacobian(params, self._general, [block.model() for block in self._general])

        def recalled(name: str) -> Tensor:
            memories = [(step.memory.get(block, {}), block) for block in self._general]
            return jacobian.join([recall(m, name, b.size, b.device) for m, b in memories])

        z = recalled("z")
        theta0 = recalled("theta0")
        slack = -jacobian.value
        roundoff = jacobian.roundoff()
        # An equality's error stays after a large point has shrunk, so its tolerance lags behind.
        roundoff = torch.where(jacobian.equality, roundoff.maximum(recalled("floor")), roundoff)
        theta0 = torch.where(theta0 > 0, theta0, step.margin.first(slack))
        theta = step.margin.theta(theta0, roundoff)
        force = jacobian.vjp(z) if self.adds_force else None
        boxes = self._box_margins(step)
        at = _AtStart(
            jacobian, z, theta0, roundoff, theta, required_slack(theta, slack), force, *boxes
        )

        def add_force(gradients: Gradients) -> None:
            for slot, part in zip(self.slots, force or ()):
                gradients[slot] = (gradients.dense(slot) + part).to(slot.dtype)

        checks = [largest(at.excess(jacobian.value, 0.0, roundoff)), *self._measure_boxes()]
        return Start(checks, add_force, partial(self._correct, step, at))

    def _box_margins(self, step: Step) -> tuple[list[float], Memory]:
        """This step's θ for the bounds on each tensor, and the memory of their θ₀."""
        memory: Memory = {}
        for box in self._boxes.values():
            first = step.memory.get(box.blocks[0], {}).get("theta0")
            if first is None:
                max_value = step.ranks.read(box.excess([box.blocks[0].stored()]))
                first = step.margin.first(-max_value if -math.inf < max_value < 0 else 0.0)
            memory[box.blocks[0]] = {"theta0": first}
        return [known["theta0"] * step.margin.decay for known in memory.values()], memory

    def _measure_boxes(self) -> list[Tensor]:
        return [box.excess([slot.x]) for slot, box in self._boxes.items()]

    def _base_step(self, at: _AtStart, move: Move) -> _BaseStep:
        x = Vector(move.start[slot].to(WIDE) for slot in self.slots)
        weights = x.map(
            lambda x, s: torch.zeros_like(x).add_(move.scaling(s).diagonal()), self.slots
        )
        inverse = weights.map(torch.reciprocal)
        wanted = Vector(move.end[slot].to(WIDE) for slot in self.slots) - x
        if at.force is not None:
            wanted = wanted + weights * at.force
        target, bounds = wanted, None
        if self._boxes:
            thetas = dict(zip(self._boxes, at.box_thetas))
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
        return _BaseStep(x, inverse, weights, wanted, target, bounds, energy)

    def _correct(self, step: Step, at: _AtStart, move: Move) -> Outcome:
        base, z, failures = self._base_step(at, move), at.z, torch.zeros_like(at.z)
        saved = step.memory.get(self.blocks[-1], {}).get("budget")
        budget = Budget(*saved or ())
        to_convergence = saved is None or (step.given_mu and bool(self._boxes))
        # Solve, store and check. An output that fails aims further inside in the next trial.
        for attempt in range(TRIALS):
            problem, allowed = _subproblem(step, at, base, failures)
            if to_convergence:
                solution = problem.solve(z, step.ranks.read, step.given_mu)
            else:
                solution = problem.newton(z, math.ceil(budget.newton), math.ceil(budget.products))
            gamma = self._store(at, base, problem, solution, allowed, shortening(attempt))

            now = at.jacobian.join([block.value() for block in self._general])
            roundoff = self._roundoff_now(at)
            excess = at.excess(now, at.min_slack, at.roundoff.maximum(roundoff))
            inequalities = torch.stack([now, -at.min_slack]).masked_fill(
                problem.equality, -math.inf
            )
            summary = torch.stack([largest(excess), *map(largest, inequalities), -gamma])
            measured = [summary, solution.status, *self._measure_boxes()]
            worst, max_value, theta, length, error, newton, products, *boxed = step.ranks.read_all(
                measured
            )[0]
            solved = to_convergence or (error <= 1 and -length > 0.99)
            if solved and worst <= 0 and all(number < 0 for number in boxed):
                break
            if solved:
                z, failures = solution.multipliers.nan_to_num(0, 0, 0), failures + ~(excess <= 0)
            to_convergence = True
        else:
            return self.give_up(step, move, self._culprit(at, failures))

        budget.follow(newton, products)
        sound = solution.multipliers.isfinite().all() & (not step.low_rate)
        z, tolerance = solution.multipliers.where(sound, at.z), roundoff.maximum(now.abs() / 2)
        memory = self._memory(step, at, budget, z=z, theta0=at.theta0, floor=tolerance)
        max_value = max([max_value, *boxed])
        outcome = Outcome(max_value, min([-theta, *at.box_thetas]), -length, memory)
        if self._boxes:
            pushed = problem.operator.vjp_at(solution.step, solution.multipliers)
            held = (base.wanted - solution.step) * base.inverse - pushed
            for slot, box in self._boxes.items():
                report = partial(box.multipliers, held[self.slots.index(slot)])
                outcome.multipliers |= dict.fromkeys(box.blocks, report)
        if -length < CUT:
            outcome.cut = self._culprit(at, failures)
        return outcome

    def _store(
        self,
        at: _AtStart,
        base: _BaseStep,
        problem: Subproblem,
        solution: Solution,
        allowed: Tensor,
        most: float,
    ) -> Tensor:
        """Store the step, shortened to the paper's γ, and undo the drift of the equalities."""
        operator, d = problem.operator, solution.step
        slope = operator.jvp(d)
        rise = operator.gather(d * d) / 2 if operator.curved else torch.zeros_like(slope)
        fractions = longest_fractions(slope, rise, allowed).masked_fill(problem.equality, 1)
        gamma = (-largest(-fractions)).clamp_max(1) * most
        d = d * gamma
        if self._has_equalities:
            d = d - solution.correct((at.jacobian.value + slope * gamma) * problem.equality)
        for slot, point in zip(self.slots, base.x + d):
            box = self._boxes.get(slot)
            store({slot: point.to(slot.dtype).clamp_(*box.limits(0.0)) if box else point})
        return gamma

    def _roundoff_now(self, at: _AtStart) -> Tensor:
        """The rounding error, with that of the equalities taken at the stored point."""
        if not self._has_equalities:
            return at.roundoff
        roundoffs = zip(self._general, at.jacobian.split(at.roundoff))
        return at.jacobian.join(
            [b.roundoff_at(b.linearize()) if b.equality else f for b, f in roundoffs]
        )

    def _memory(self, step: Step, at: _AtStart, budget: Budget, **entries: Tensor) -> Memory:
        memory: Memory = {block: {} for block in self._general} | at.box_memory
        for name, joined in entries.items():
            for block, part in zip(self._general, at.jacobian.split(joined)):
                memory[block][name] = part
        last: dict[str, Any] = memory.get(self.blocks[-1]) or step.memory.get(self.blocks[-1], {})
        return memory | {self.blocks[-1]: last | {"budget": list(astuple(budget))}}

    def _culprit(self, at: _AtStart, failures: Tensor) -> Block:
        """The block whose outputs failed most often."""
        if not self._general:
            return self.blocks[0]
        worst = torch.stack([largest(part) for part in at.jacobian.split(failures)])
        return self._general[int(worst.argmax())]


def _subproblem(
    step: Step, at: _AtStart, base: _BaseStep, failures: Tensor
) -> tuple[Subproblem, Tensor]:
    """The subproblem of one trial, and the rise that the check will allow in each output."""
    jacobian, roundoff = at.jacobian, at.roundoff
    slack = -jacobian.value
    if any(linear.excess is not None for linear in jacobian.linears):
        excesses = [
            f.value.new_zeros(len(f.value)) if f.excess is None else f.excess
            for f in jacobian.linears
        ]
        slack = slack - jacobian.join(excesses)
    allowed = (slack - at.min_slack).clamp_min_(0)
    aim = step.margin.aim(at.theta, roundoff)
    spare = torch.where(jacobian.equality, roundoff, aim - at.theta)
    # The equalities ask for no change here, which never contradicts itself. Drift comes later.
    room = ((slack - aim).clamp_min_(0) - roundoff * inward(failures)).masked_fill(
        jacobian.equality, 0
    )
    mu = (1e-15 * base.energy).clamp_min(max(step.mu, 1e-100))
    tolerance = spare.minimum(allowed).maximum(roundoff) / 4
    operator, target, weights = operator_for(jacobian), base.target, base.weights
    problem = Subproblem(operator, target, weights, room, mu, tolerance, base.energy, base.bounds)
    return problem, allowed - allowed.minimum(roundoff) / 2  # Rounding needs room too.
