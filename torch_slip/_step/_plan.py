"""Which solver takes which constraints, and which parameters are free of them all."""

from __future__ import annotations

from operator import attrgetter, is_

from .._problem import Problem, components
from ..constraints._autograd import FEW_OUTPUTS
from ..constraints._box import Bounds
from ..constraints._callable import Function
from ..constraints._norms import Ball, Norms
from ..constraints._protocol import Block
from ..constraints._simplex import UnitSums
from ._base import Base
from ._clamp import Clamp, Level
from ._coupled import Coupled
from ._few import Few
from ._roster import Roster
from ._shrink import Shrink
from ._slot import Group, Slot
from ._solver import Memory, Solver


def _solver_class(blocks: list[Block], given: bool) -> type[Solver]:
    """The cheapest solver that fits. Only the general one applies a ``given`` μ or θ to bounds."""
    if len(blocks) == 1 and isinstance(blocks[0], Norms):
        return Shrink
    if not given and all(isinstance(block, Bounds) for block in blocks):
        return Clamp
    if not given and len(blocks) == 2 and isinstance(blocks[1], UnitSums):
        return Level
    if all(isinstance(block, Function | Ball) for block in blocks):
        outputs = sum(block.outputs if isinstance(block, Function) else 1 for block in blocks)
        if outputs <= FEW_OUTPUTS:
            return Few
    return Coupled


class Plan:
    """The solvers for a problem, as long as each callable reads the same parameters."""

    def __init__(
        self, problem: Problem, groups: list[Group], base: Base, memory: Memory, given: bool
    ) -> None:
        self.problem, self.groups = problem, list(groups)
        self._supports = [block.params for block in problem.functions]
        # A callable with many outputs keeps its graph, which a step in place would spoil.
        in_place = all(block.outputs <= FEW_OUTPUTS for block in problem.functions)
        slots = {p: Slot(p, g) for g in groups for p in g["params"] if p.requires_grad}
        for slot in slots.values():
            base.prepare(slot)
        self.solvers: list[Solver] = []
        self.unmoved: list[Block] = []
        """The blocks that read no movable parameter, or have no rows."""
        for blocks in components(problem.blocks):
            rowless = not any(isinstance(block, Bounds) or block.size for block in blocks)
            if rowless or not blocks[0].params:
                self.unmoved += blocks
                continue
            own = [slots.pop(p) for p in dict.fromkeys(p for b in blocks for p in b.params)]
            for slot in own:
                slot.in_place &= in_place
            self.solvers.append(_solver_class(blocks, given)(blocks, own, memory))
        self.free = list(slots.values())
        self.rows = sum(solver.rows for solver in self.solvers)
        self.surveys = bool(problem.functions) or any(type(s) is Few for s in self.solvers)
        """Whether a step reads from the device before it writes, as well as after."""
        self._pattern: list[object] | None = None

    def roster(self, base: Base) -> Roster:
        """Who takes part in a step with the gradients as they are now."""
        pattern: list[object] = [param.grad is None for param in self.problem.params]
        for group in self.groups:
            pattern.append(float(group["weight_decay"]))
        if pattern != self._pattern:
            early, self._pattern = bool(self.problem.functions), None
            self._roster = Roster(self.solvers, self.unmoved, self.free, base, early)
            self._pattern = pattern
        return self._roster

    def fits(self, problem: Problem) -> bool:
        """Whether this plan still holds for ``problem``, whose callables were just linearized."""
        if problem is not self.problem:
            return False
        return all(map(is_, map(attrgetter("params"), problem.functions), self._supports))
