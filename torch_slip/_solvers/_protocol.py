"""The interface of a solver, which makes a step end inside one group of constraints.

A solver acts three times in a step: ``begin`` checks the start, ``add_force`` adds Jᵀz to the
gradients, and ``correct`` moves the point to which the base optimizer has stepped.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._distributed._ranks import Ranks
from .._distributed._shards import Shards
from .._sets._protocol import Block
from .._sets._scaling import Scaling, softened
from ._layout import Layout, Snapshot
from ._margin import Margin
from ._slots import Slot, rate, store

Memory = dict[Any, dict[str, Any]]
"""For each block, what is carried from step to step: numbers, lists and small tensors.

Checkpoints store each block's dict, so its keys must never be renamed.
"""

Report = Callable[[], dict[Any, Tensor]]
"""Computes the multipliers of some blocks, when the user asks for them."""


@dataclass
class Step:
    """What all solvers are told about one step. The last three are known only after ``begin``.

    ``start`` is a copy of the parameters before the step; ``given_mu`` says that the user set μ.
    """

    number: int
    given_mu: bool
    margin: Margin
    low_rate: bool
    """Whether steps are so short that rounding would swamp the multipliers found from them."""
    memory: Memory
    ranks: Ranks
    start: Snapshot
    mu: float = 0.0
    gradient_norm: float = 0.0
    """The norm of the loss's gradient in this step."""
    usual_norm: float = 0.0
    """A running maximum of that norm, which slowly decays."""


class Gradients(dict[Slot, Tensor]):
    """The gradients to descend along. Entries may be replaced, but never written to.

    A sparse one may be replaced by a dense one in the shape of ``slot.read()``.
    """

    def dense(self, slot: Slot) -> Tensor:
        """The gradient in the shape of ``slot.read()``, with zeros if there is none."""
        found = self.get(slot)
        if found is None:
            return torch.zeros_like(slot.x)
        if found.is_sparse:
            return found.to_dense() if slot.rows is None else found.coalesce().values()
        return found


class Move(NamedTuple):
    """The base optimizer's step from ``start`` to ``end``, and its scaling W.

    ``start`` is only to be read. A solver may overwrite ``end``, which is in the working dtype and
    is the parameter itself wherever that is possible.
    """

    start: Snapshot
    end: dict[Slot, Tensor]
    scaling: Callable[[Slot], Scaling]
    caps_fraction: bool = True
    """Whether a set may hold the step to its ``max_fraction`` of the way to the boundary."""

    def scalings(self, layout: Layout) -> list[Scaling]:
        """W for each tensor of ``layout``."""
        return [self._joint_scaling(layout, group) for group in layout.groups]

    def _joint_scaling(self, layout: Layout, group: list[Slot]) -> Scaling:
        first = self.scaling(group[0])
        if not group[0].traits.adaptive:  # SGD has one W for a whole param group.
            return first
        if first.second is not None and group[0].moments:
            return first._replace(second=layout.join_group(group, lambda slot: slot.moments[-1]))
        each: dict[Slot, Any] = {slot: self.scaling(slot) for slot in group}
        if first.second is not None:
            return first._replace(second=layout.join_group(group, lambda slot: each[slot].second))
        if all(own.rate == first.rate for own in each.values()):
            return first
        return Scaling(layout.join_group(group, lambda slot: slot.blank().fill_(each[slot].rate)))

    def soft_weights(self, layout: Layout, shards: Shards) -> list[Any]:
        """The ``softened`` diagonal of W for each tensor of ``layout``, over all ``shards``."""
        return softened(self.scalings(layout), layout.size, shards)


@dataclass
class Outcome:
    """The result of a solver's step. Its state is kept only if the whole step is accepted."""

    max_value: float = -math.inf
    """The largest inequality value at the stored point."""
    theta: float = math.inf
    gamma: float = 1.0
    memory: Memory = field(default_factory=dict)
    multipliers: dict[Block, Report] = field(default_factory=dict)
    """For the blocks whose multipliers are not in ``memory``. Several may share one ``Report``."""
    writes: list[Callable[[], None]] = field(default_factory=list)
    """Functions that update state which is too large for ``memory``."""
    cut: Any = None
    """The block that cut the step to nothing, if one did."""

    @staticmethod
    def of_all(outcomes: Sequence[Outcome]) -> Outcome:
        """Several outcomes as one."""
        if len(outcomes) == 1:
            return outcomes[0]
        return Outcome(
            max((outcome.max_value for outcome in outcomes), default=-math.inf),
            min((outcome.theta for outcome in outcomes), default=math.inf),
            min((outcome.gamma for outcome in outcomes), default=1.0),
            {block: known for outcome in outcomes for block, known in outcome.memory.items()},
            {b: report for outcome in outcomes for b, report in outcome.multipliers.items()},
            [write for outcome in outcomes for write in outcome.writes],
            next((outcome.cut for outcome in outcomes if outcome.cut), None),
        )


class Start(NamedTuple):
    """What ``Solver.begin`` returns: the solver's check of the start, and its next two actions."""

    checks: list[Tensor]
    """Tensors that are all below 0 if the start is inside. Only then are the actions called."""
    add_force: Callable[[Gradients], None]
    """Replaces each gradient g by g + Jᵀz, with the multipliers of the last step."""
    correct: Callable[[Move], Outcome]
    """Writes a corrected and checked point to the parameters. It may be called more than once."""


class Solver(ABC):
    """Corrects the step of ``slots`` so that ``blocks`` hold."""

    layouts: Sequence[Layout] = ()
    """The layouts in which it wants the copy of the start. They share no slot."""
    barriers = 0
    """How many inequalities share the barrier parameter μ."""

    def __init__(self, blocks: Sequence[Any], slots: Sequence[Slot]) -> None:
        self.blocks, self.slots = list(blocks), list(slots)
        self._groups = list({id(slot.group): slot.group for slot in slots}.values())
        self.adds_force = not all(slot.traits.plain for slot in slots)
        """Whether the optimizer must step on g + Jᵀz. Plain SGD need not: its step is linear in
        the gradient, so the correction can add the force afterwards.
        """
        self.adaptive = any(slot.traits.adaptive for slot in slots)

    @property
    def rate(self) -> float:
        """The highest learning rate among the slots."""
        return max(map(rate, self._groups))

    @abstractmethod
    def begin(self, step: Step) -> Start:
        """Evaluate the constraints at the start of a step, and change nothing."""

    def remembered(self) -> Memory:
        """The memory that the solver holds itself, and does not return in an ``Outcome``."""
        return {}

    def give_up(self, step: Step, move: Move, culprit: Block) -> Outcome:
        """Put the start back, because every trial point broke the block ``culprit``."""
        store({slot: move.start[slot] for slot in self.slots})
        return Outcome(max_value_of(self.blocks, step.ranks), gamma=0.0, cut=culprit)


def max_value_of(blocks: Sequence[Block], ranks: Ranks) -> float:
    """The largest inequality value of ``blocks`` at the stored parameters."""
    (peaks,) = ranks.read_all([block.max_value() for block in blocks if not block.equality])
    return max((math.inf if math.isnan(c) else c for c in peaks), default=-math.inf)


def no_force(gradients: Gradients) -> None:
    """The ``add_force`` of a solver that adds nothing."""
