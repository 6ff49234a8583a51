"""Which solver takes which constraints, and which parameters are free of them all."""

from __future__ import annotations

from collections.abc import Hashable
from operator import is_

from torch import Tensor

from .._expected import Tracker
from .._problem import Problem, components
from .._sets._protocol import Block
from .._solver import Group, Slot, Solver, Start, Step, stay
from .._solvers._corrector import Corrector, OneRow
from .._vector import WIDE
from ._base import Base
from ._coupled import Coupled


class Idle(Solver):
    """Only checks blocks whose parameters have no gradient or no rate."""

    def begin(self, step: Step) -> Start:
        checks = [0.5 - block.holds().to(WIDE).view(1) for block in self.blocks]
        return Start(checks, None, lambda _: stay(self.blocks))


class Plan:
    """The solvers for a problem. With ``barrier``, the user gave μ or θ, which bounds then obey."""

    def __init__(self, problem: Problem, groups: list[Group], base: Base, barrier: bool) -> None:
        self.problem, self._barrier = problem, barrier
        self.slots = {p: Slot(p, g) for g in groups for p in g["params"] if p.requires_grad}
        for slot in self.slots.values():
            base.prepare(slot)

        moving, idle = [], []
        for blocks in components(problem.blocks):
            has_rows = any(block.intervals or block.size for block in blocks)
            if has_rows and any(self._is_pushed(p) for block in blocks for p in block.params):
                moving.append(blocks)
            else:
                idle += blocks
        self.solvers = [self._solver(blocks) for blocks in self._batched(moving)]
        if problem.averages and (pushed := list(filter(self._is_pushed, problem.movable))):
            slots = [self.slots[p] for p in pushed]
            self.solvers = [Tracker(problem.averages, slots, self.solvers, base.state)]
        self.tiles = [tile for solver in self.solvers for tile in solver.tiles]
        self.rows = sum(solver.rows for solver in self.solvers)
        if idle:
            self.solvers.append(Idle(idle, []))

        self.constrained = list(dict.fromkeys(p.slot for tile in self.tiles for p in tile.pieces))
        taken = set(self.constrained)
        self.free = [slot for slot in self.slots.values() if slot not in taken]
        self.has_moments = any(map(base.moment_names, groups))
        self._read = list(
            {p for block in (*problem.blocks, *problem.averages) for p in block.params}
        )
        self._premises = self._supports(), self._without_gradient()

    def _is_pushed(self, param: Tensor) -> bool:
        return param.grad is not None or any(param in a.reached for a in self.problem.averages)

    def _supports(self) -> list[list[Tensor]]:
        return [block.params for block in self.problem.functions]

    def _without_gradient(self) -> list[bool]:
        return [param.grad is None for param in self._read]

    def fits(self, problem: Problem) -> bool:
        """Whether each callable still reads the same parameters, and the same have a gradient."""
        supports, missing = self._premises
        same = problem is self.problem and all(map(is_, supports, self._supports()))
        return same and missing == self._without_gradient()

    def _batched(self, groups: list[list[Block]]) -> list[list[Block]]:
        """``groups``, with the lone blocks that one solver can take together joined."""
        batches: dict[Hashable, list[Block]] = {}
        for blocks in groups:
            key = blocks[0].batch if len(blocks) == 1 and not self._barrier else None
            batches.setdefault(id(blocks) if key is None else key, []).extend(blocks)
        return list(batches.values())

    def _solver(self, blocks: list[Block]) -> Solver:
        """The cheapest solver that fits ``blocks``."""
        slots = [self.slots[p] for p in dict.fromkeys(p for b in blocks for p in b.params)]
        callables = [block for block in self.problem.functions if block in blocks]
        if callables and len(blocks) == 1 and callables[0].outputs == 1:
            return OneRow(callables[0], slots)
        if callables:
            sets = self._batched(components([block for block in blocks if not block.opaque]))
            return Corrector(callables, slots, list(map(self._solver, sets)))
        for block in blocks:
            if solver := block.solver(blocks, slots, self._barrier):
                return solver
        return Coupled(blocks, slots)
