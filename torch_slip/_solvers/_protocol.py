"""A solver makes the base optimizer's step end inside a group of constraints.

It acts three times in a step: it checks the start, adds its force Jᵀz to the gradients, and
corrects the point that the optimizer has stepped to.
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
from .._sets._protocol import Block
from .._sets._scaling import Scaling, softened
from .._vector import elements
from ._layout import Layout, Snapshot
from ._margin import Margin
from ._slots import Slot, rate, store

Memory = dict[Any, dict[str, Any]]
"""For each block, what is carried from step to step: numbers, lists and small tensors."""


@dataclass
class Step:
    """What all solvers are told about one step. The last three are known only after ``begin``."""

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
    """A fading maximum of that norm."""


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
    brakes: bool = True
    """Whether a set may hold the step to its ``reach``."""

    def scalings(self, layout: Layout) -> list[Scaling]:
        """W for each tensor of ``layout``."""
        return [self._joint_scaling(layout, group) for group in layout.groups]

    def _joint_scaling(self, layout: Layout, group: list[Slot]) -> Scaling:
        first = self.scaling(group[0])
        if first.second is not None and group[0].moments:
            return first._replace(second=layout.join_group(group, lambda slot: slot.moments[-1]))
        each: dict[Slot, Any] = {slot: self.scaling(slot) for slot in group}
        if first.second is not None:
            return first._replace(second=layout.join_group(group, lambda slot: each[slot].second))
        if all(own.rate == first.rate for own in each.values()):
            return first
        return Scaling(layout.join_group(group, lambda slot: slot.blank().fill_(each[slot].rate)))

    def soft_weights(self, layout: Layout, block: Block) -> list[Any]:
        """The ``softened`` diagonal of W for each tensor of ``layout``, under ``block``."""
        size = sum(elements(slot.param) for group in layout.groups for slot in group)
        return softened(self.scalings(layout), size, block.shards)


@dataclass
class Outcome:
    """What a solver's step came to. Nothing of it takes effect until the whole step is accepted."""

    peak: float = -math.inf
    """The largest inequality value at the stored point."""
    theta: float = math.inf
    gamma: float = 1.0
    memory: Memory = field(default_factory=dict)
    multipliers: list[Callable[[], dict[Any, Tensor]]] = field(default_factory=list)
    """Those of blocks that keep none in their memory, worked out only if asked for."""
    writes: list[Callable[[], None]] = field(default_factory=list)
    """Updates of state that is too large for the memory."""
    cut: Any = None
    """The block that cut the step to nothing, if one did."""

    @staticmethod
    def of_all(outcomes: Sequence[Outcome]) -> Outcome:
        """Several outcomes as one."""
        if len(outcomes) == 1:
            return outcomes[0]
        return Outcome(
            max((outcome.peak for outcome in outcomes), default=-math.inf),
            min((outcome.theta for outcome in outcomes), default=math.inf),
            min((outcome.gamma for outcome in outcomes), default=1.0),
            {block: known for outcome in outcomes for block, known in outcome.memory.items()},
            [report for outcome in outcomes for report in outcome.multipliers],
            [write for outcome in outcomes for write in outcome.writes],
            next((outcome.cut for outcome in outcomes if outcome.cut), None),
        )


class Start(NamedTuple):
    """A solver's part in one step."""

    checks: list[Tensor]
    """Tensors that are below 0 throughout if the start is inside. Only then are the rest called."""
    push: Callable[[Gradients], None]
    """Replaces each gradient g by g + Jᵀz, with the multipliers of the last step."""
    correct: Callable[[Move], Outcome]
    """Stores a point that it has checked. An outer solver may call it again with another move."""


class Solver(ABC):
    """The step of ``slots`` under ``blocks``."""

    layouts: Sequence[Layout] = ()
    """Those in which it would like to have the copy of the start. They share no slot."""
    barriers = 0
    """How many inequalities share the barrier parameter μ."""

    def __init__(self, blocks: Sequence[Any], slots: Sequence[Slot]) -> None:
        self.blocks, self.slots = list(blocks), list(slots)
        self._groups = list({id(slot.group): slot.group for slot in slots}.values())
        self.feeds = not all(slot.traits.plain for slot in slots)
        """Whether the optimizer must see the force, because no correction could undo its step."""
        self.adaptive = any(slot.traits.adaptive for slot in slots)

    @property
    def rate(self) -> float:
        """The highest learning rate among the slots."""
        return max(map(rate, self._groups))

    @abstractmethod
    def begin(self, step: Step) -> Start:
        """Look at the stored parameters, and change nothing."""

    def remembered(self) -> Memory:
        """What the solver carries from step to step itself, and not in its outcomes."""
        return {}

    def give_up(self, step: Step, move: Move, culprit: Block) -> Outcome:
        """Store the start again, because ``culprit`` refused every trial."""
        store({slot: move.start[slot] for slot in self.slots})
        return Outcome(peak_of(self.blocks, step.ranks), gamma=0.0, cut=culprit)


def peak_of(blocks: Sequence[Block], ranks: Ranks) -> float:
    """The largest inequality value of ``blocks`` at the stored parameters."""
    (peaks,) = ranks.read_all([block.peak() for block in blocks if not block.equality])
    return max((math.inf if math.isnan(c) else c for c in peaks), default=-math.inf)


def no_force(gradients: Gradients) -> None:
    """The ``push`` of a solver that adds nothing."""
