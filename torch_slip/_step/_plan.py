"""Assigning the constraints to solvers, and sorting the parameters by how a step treats them."""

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
from .._solvers._protocol import Memory, Outcome, Solver, Start, Step, max_value_of, no_force
from .._solvers._slots import Group, Slot, rate
from .._vector import WIDE
from ._base import Base
from ._fused import create_state


class Idle(Solver):
    """Only checks its blocks, because their parameters have no gradient or a learning rate of 0."""

    def begin(self, step: Step) -> Start:
        checks = [0.5 - block.holds().to(WIDE) for block in self.blocks]
        return Start(checks, no_force, lambda _: Outcome(max_value_of(self.blocks, step.ranks)))


def region_of(blocks: list[Block], slots: dict[Tensor, Slot], explicit: bool) -> Region | None:
    """The intersection of built-in ``blocks`` as a ``Region``; None if it needs ``Interior``.

    ``explicit`` means that the user gave μ or θ. Bounds then need the true barrier, not a clamp.
    """
    bounds, others = [b for b in blocks if b.intervals], [b for b in blocks if not b.intervals]
    elementwise = all(slots[p].traits.elementwise for block in blocks for p in block.params)
    if len(blocks) > 1 and any(block.projected for block in blocks):
        return Overlap(blocks)
    if len(others) > 1 or (bounds and explicit) or not blocks[0].params:
        return None
    return others[0].region(bounds, elementwise) if others else Intersection(bounds, elementwise)


def prepare_state(
    problem: Problem, groups: list[Group], base: Base, explicit: bool, averages: bool = False
) -> dict[Tensor, Slot]:
    """Create any missing optimizer state, and return the slot of each trainable parameter.

    That state is the moments, the stored forces, and for ``Expected`` the previous parameters.
    ``averages`` says that there is an ``Expected``, even if ``problem`` does not hold it yet.
    """
    slots = base.slots(groups)
    for slot in slots.values() if averages or problem.averages else ():
        is_new, previous = PREVIOUS not in slot.state, create_state(slot, PREVIOUS)
        if is_new:
            previous.copy_(slot.x)
    for blocks in components([block for block in problem.blocks if not block.is_callable]):
        region = region_of(blocks, slots, explicit)
        for _, param, name in region.force_names() if region else ():
            create_state(slots[param], name)
    return slots


class Plan:
    """The solvers for a problem, in the order in which they correct a step.

    Attributes:
        idle: The blocks whose parameters do not move, and which are only checked.
        constrained: The slots that a solver moves. All others are *free*.
        free_late: Free slots that step only after all checks have passed, so need no backup copy.
        free_early: The other free slots that have a gradient.
        held_still: Slots that must not move, though some optimizers would move them.
        sparse: Slots of which a step copies and checks only the rows that the gradient has.
        copied: The layouts of the backup copy, which has every slot that moves before the checks.
        checked_again: Callables whose parameters a later solver might change after their check.
    """

    def __init__(
        self, problem: Problem, groups: list[Group], base: Base, explicit: bool, memory: Memory
    ) -> None:
        self.problem, self._explicit, self._memory = problem, explicit, memory
        self.slots = prepare_state(problem, groups, base, explicit)
        self.idle: list[Block] = []
        self.solvers = self._solvers()
        self.barriers = sum(solver.barriers for solver in self.solvers)
        callables = [[b for b in solver.blocks if b.is_callable] for solver in self.solvers]
        self.checked_again = sum([own for own in callables if own][:-1], [])

        self.constrained = list(dict.fromkeys(s for solver in self.solvers for s in solver.slots))
        self.adaptive = any(slot.traits.adaptive for slot in self.slots.values())
        self.layout, taken = Layout(self.constrained), set(self.constrained)
        free = [slot for slot in self.slots.values() if slot not in taken]
        self.free_late = [slot for slot in free if slot.param.grad is not None]
        self.moved = [slot.param for slot in self.constrained + self.free_late]
        self.free_early: list[Slot] = []
        self.held_still: list[Slot] = []
        # A callable may read a free parameter that autograd does not see.
        are_few = sum(slot.x.numel() for slot in self.free_late) <= SMALL  # Then a copy costs less.
        if problem.functions or are_few or not base.steps_in_parts:
            self.free_early, self.free_late = self.free_late, []
        if not base.steps_in_parts:
            read = {param for block in problem.blocks for param in block.params}
            unmoved = [s for s in free if s.param.grad is None and s.param in read]
            self.held_still = unmoved + [s for s in self.free_early if not rate(s.group)]

        self.sparse = [slot for slot in self.free_early if slot.has_sparse_step()]
        self.partly_checked: list[Block] = []
        for solver in self.solvers:
            for joint in solver.joints if isinstance(solver, Projection) else ():
                if joint.is_sparse and not problem.averages:
                    self.sparse += joint.slots
                    self.partly_checked += joint.inequalities
        self.copied = [layout for solver in self.solvers for layout in solver.layouts]
        laid_out = {slot for layout in self.copied for group in layout.groups for slot in group}
        early = dict.fromkeys(self.constrained + self.free_early + self.held_still)
        self.copied += [Layout([slot]) for slot in self.sparse if slot not in laid_out]
        self.copied.append(Layout(s for s in early if s not in laid_out and s not in self.sparse))
        self._signature = self._supports(), self._gradient_layouts()

    def _solvers(self) -> list[Solver]:
        problem, idle, sets, callables = self.problem, self.idle, [], []
        for blocks in components(problem.blocks):
            has_outputs = any(block.intervals or block.size for block in blocks)
            if not (has_outputs and any(self._gets_gradient(p) for b in blocks for p in b.params)):
                idle += blocks
            elif any(block.is_callable for block in blocks):
                callables.append(self._for_callables(blocks))
            else:
                sets.append(blocks)
        solvers = self._for_sets(sets) + callables + [Idle(idle, [])] * bool(idle)
        pushed = [self.slots[p] for p in problem.movable if self._gets_gradient(p)]
        if problem.averages and pushed:
            solvers.insert(0, Controller(problem.averages, pushed, alone=not solvers))
        return solvers

    def _slots_of(self, blocks: list[Block]) -> list[Slot]:
        return [self.slots[p] for p in dict.fromkeys(p for b in blocks for p in b.params)]

    def _for_sets(self, groups: list[list[Block]]) -> list[Solver]:
        found = [(blocks, region_of(blocks, self.slots, self._explicit)) for blocks in groups]
        solvers: list[Solver] = [
            Interior(b, self._slots_of(b)) for b, region in found if not region
        ]
        if regions := [region for _, region in found if region]:
            solvers.append(Projection(regions, self.slots, self._memory, self._explicit))
        return solvers

    def _for_callables(self, blocks: list[Block]) -> Solver:
        functions = [block for block in self.problem.functions if block in blocks]
        if len(blocks) == 1 and functions[0].outputs == 1:
            return OneOutput(functions[0], self._slots_of(blocks))
        sets = self._for_sets(components([block for block in blocks if not block.is_callable]))
        return Corrector(functions, self._slots_of(blocks), sets)

    def _gets_gradient(self, param: Tensor) -> bool:
        return param.grad is not None or any(param in a.reached for a in self.problem.averages)

    def _supports(self) -> list[list[Tensor]]:
        return [block.params for block in self.problem.functions]

    def _gradient_layouts(self) -> list[Any]:
        return [None if (grad := param.grad) is None else grad.layout for param in self.slots]

    def fits(self, problem: Problem) -> bool:
        """Whether the plan is still valid: the same parameters are read, and have a gradient."""
        supports, layouts = self._signature
        same = problem is self.problem and all(map(is_, supports, self._supports()))
        return same and layouts == self._gradient_layouts()

    def remembered(self) -> Memory:
        """The memory that the solvers hold themselves, and do not return in an ``Outcome``."""
        return {b: known for solver in self.solvers for b, known in solver.remembered().items()}
