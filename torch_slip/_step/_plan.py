"""Which solver takes which constraints, and which parameters are free of them all."""

from __future__ import annotations

from operator import is_
from typing import Any

from torch import Tensor

from .._expected import PREVIOUS, Controller
from .._problem import Problem, components
from .._sets._intervals import Intersection
from .._sets._overlap import Overlap
from .._sets._protocol import Block
from .._sets._region import Region
from .._solvers._corrector import Corrector
from .._solvers._interior import Interior
from .._solvers._layout import SMALL, Layout
from .._solvers._one_output import OneOutput
from .._solvers._projection import Projection
from .._solvers._protocol import Memory, Outcome, Solver, Start, Step, no_force, peak_of
from .._solvers._slots import Group, Slot, rate
from .._vector import WIDE
from ._base import Base
from ._fused import create_state


class Idle(Solver):
    """Only checks blocks whose parameters have no gradient or no rate."""

    def begin(self, step: Step) -> Start:
        checks = [0.5 - block.holds().to(WIDE) for block in self.blocks]
        return Start(checks, no_force, lambda _: Outcome(peak_of(self.blocks, step.ranks)))


def region_of(blocks: list[Block], slots: dict[Tensor, Slot], barrier: bool) -> Region | None:
    """Overlapping built-in ``blocks`` as a region, unless they need the interior solver.

    With ``barrier``, the user gave μ or θ, which bounds must then obey too.
    """
    bounds, others = [b for b in blocks if b.intervals], [b for b in blocks if not b.intervals]
    elementwise = all(slots[p].traits.elementwise for block in blocks for p in block.params)
    if len(blocks) > 1 and any(block.projected for block in blocks):
        return Overlap(blocks)
    if len(others) > 1 or (bounds and barrier) or not blocks[0].params:
        return None
    return others[0].region(bounds, elementwise) if others else Intersection(bounds, elementwise)


def prepare_state(
    problem: Problem, groups: list[Group], base: Base, barrier: bool, averages: bool = False
) -> dict[Tensor, Slot]:
    """The slots of all trainable parameters, with the moments and the forces in their state.

    With ``averages``, an ``Expected`` is yet to be bound.
    """
    slots = base.slots(groups)
    for slot in slots.values() if averages or problem.averages else ():
        is_new, previous = PREVIOUS not in slot.state, create_state(slot, PREVIOUS)
        if is_new:
            previous.copy_(slot.x)
    for blocks in components([block for block in problem.blocks if not block.opaque]):
        region = region_of(blocks, slots, barrier)
        for _, param, name in region.force_names() if region else ():
            create_state(slots[param], name)
    return slots


class Plan:
    """The solvers for a problem, in the order in which they correct a step.

    Attributes:
        constrained: The slots that a solver moves.
        late: Free slots that step only after the solvers' checks, which spares them a copy.
        free_and_early: The other free slots that have a gradient.
        resting: Slots that must not move, though some optimizers would move them.
        sparse: Slots of which a step copies and checks only the rows that the gradient has.
        copied: The layouts in which a step copies every slot that may move before the checks.
    """

    def __init__(
        self, problem: Problem, groups: list[Group], base: Base, barrier: bool, memory: Memory
    ) -> None:
        self.problem, self._barrier, self._memory = problem, barrier, memory
        self.slots = prepare_state(problem, groups, base, barrier)
        self.solvers = self._solvers()
        self.barriers = sum(solver.barriers for solver in self.solvers)
        callables = [[b for b in solver.blocks if b.opaque] for solver in self.solvers]
        self.checked_again = sum([own for own in callables if own][:-1], [])

        self.constrained = list(dict.fromkeys(s for solver in self.solvers for s in solver.slots))
        self.adaptive = any(slot.traits.adaptive for slot in self.slots.values())
        self.layout, taken = Layout(self.constrained), set(self.constrained)
        free = [slot for slot in self.slots.values() if slot not in taken]
        self.late = [slot for slot in free if slot.param.grad is not None]
        self.moved = [slot.param for slot in self.constrained + self.late]
        self.free_and_early: list[Slot] = []
        self.resting: list[Slot] = []
        # A callable may read a free parameter that autograd does not see.
        are_few = sum(slot.x.numel() for slot in self.late) <= SMALL  # Then a copy costs less.
        if problem.functions or are_few or not base.steps_in_parts:
            self.free_and_early, self.late = self.late, []
        if not base.steps_in_parts:
            read = {param for block in problem.blocks for param in block.params}
            unmoved = [s for s in free if s.param.grad is None and s.param in read]
            self.resting = unmoved + [s for s in self.free_and_early if not rate(s.group)]

        self.sparse = [slot for slot in self.free_and_early if slot.has_sparse_step()]
        self.partly_checked: list[Block] = []
        for solver in self.solvers:
            for batch in solver.batches if isinstance(solver, Projection) else ():
                if batch.is_sparse and not problem.averages:
                    self.sparse += batch.slots
                    self.partly_checked += batch.inequalities
        self.copied = [layout for solver in self.solvers for layout in solver.layouts]
        laid_out = {slot for layout in self.copied for group in layout.groups for slot in group}
        early = dict.fromkeys(self.constrained + self.free_and_early + self.resting)
        self.copied += [Layout([slot]) for slot in self.sparse if slot not in laid_out]
        self.copied.append(Layout(s for s in early if s not in laid_out and s not in self.sparse))
        self._premises = self._supports(), self._gradient_layouts()

    def _solvers(self) -> list[Solver]:
        problem, sets, callables, idle = self.problem, [], [], []
        for blocks in components(problem.blocks):
            has_outputs = any(block.intervals or block.size for block in blocks)
            if not (has_outputs and any(self._is_pushed(p) for b in blocks for p in b.params)):
                idle += blocks
            elif any(block.opaque for block in blocks):
                callables.append(self._for_callables(blocks))
            else:
                sets.append(blocks)
        solvers = self._for_sets(sets) + callables + [Idle(idle, [])] * bool(idle)
        pushed = [self.slots[p] for p in problem.movable if self._is_pushed(p)]
        if problem.averages and pushed:
            solvers.insert(0, Controller(problem.averages, pushed, alone=not solvers))
        return solvers

    def _slots_of(self, blocks: list[Block]) -> list[Slot]:
        return [self.slots[p] for p in dict.fromkeys(p for b in blocks for p in b.params)]

    def _for_sets(self, groups: list[list[Block]]) -> list[Solver]:
        found = [(blocks, region_of(blocks, self.slots, self._barrier)) for blocks in groups]
        solvers: list[Solver] = [
            Interior(b, self._slots_of(b)) for b, region in found if not region
        ]
        if regions := [region for _, region in found if region]:
            solvers.append(Projection(regions, self.slots, self._memory, self._barrier))
        return solvers

    def _for_callables(self, blocks: list[Block]) -> Solver:
        functions = [block for block in self.problem.functions if block in blocks]
        if len(blocks) == 1 and functions[0].outputs == 1:
            return OneOutput(functions[0], self._slots_of(blocks))
        sets = self._for_sets(components([block for block in blocks if not block.opaque]))
        return Corrector(functions, self._slots_of(blocks), sets)

    def _is_pushed(self, param: Tensor) -> bool:
        return param.grad is not None or any(param in a.reached for a in self.problem.averages)

    def _supports(self) -> list[list[Tensor]]:
        return [block.params for block in self.problem.functions]

    def _gradient_layouts(self) -> list[Any]:
        return [None if (grad := param.grad) is None else grad.layout for param in self.slots]

    def fits(self, problem: Problem) -> bool:
        """Whether each callable still reads the same parameters, and the same have a gradient."""
        supports, layouts = self._premises
        same = problem is self.problem and all(map(is_, supports, self._supports()))
        return same and layouts == self._gradient_layouts()

    def remembered(self) -> Memory:
        """What the solvers carry from step to step themselves."""
        return {b: known for solver in self.solvers for b, known in solver.remembered().items()}
