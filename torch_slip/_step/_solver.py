"""The part of a step that belongs to one group of constraints with parameters in common."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._ranks import Ranks
from .._vector import WIDE
from ..constraints._callable import Function
from ..constraints._protocol import Block, Linear
from ._base import Base, rate
from ._schedule import SHARE
from ._slot import Slot

Memory = dict[Block, dict[str, Any]]
"""What is carried from step to step for each block, as numbers and lists."""


@dataclass
class Step:
    """What all solvers share in one step."""

    number: int
    mu: float
    theta_decay: float
    given_theta: float | None
    given_mu: bool
    faint: bool
    """Whether the learning rate is too low to learn multipliers from."""
    base: Base
    ranks: Ranks
    linears: Mapping[Block, Linear]
    """The Jacobian of each callable at the start."""
    reused: Mapping[Block, Linear]
    """Those of ``linears`` that the last step left, on the assumption that nothing has changed."""
    ahead: dict[Block, Linear] | None
    """Where a solver may leave Jacobians at the end for the next step; None if it may not."""
    clip: bool
    """Whether gradients are cut to a size that can be squared."""

    def first_theta(self, slack: Tensor) -> float:
        """θ₀ for a set whose least slack at its first step is ``slack``."""
        if self.given_theta is not None:
            return self.given_theta
        least = -self.ranks.read(-slack.reshape(()))
        return SHARE * least if 0 < least < math.inf else 0.0


@dataclass
class Outcome:
    """What a solver's last step came to. The multipliers are worked out only if asked for."""

    theta: float = math.inf
    peak: float = -math.inf
    gamma: float = 1.0
    cut: Block | None = None
    """The block that cut the step to nothing, if one did."""
    multipliers: Callable[[], dict[Block, Tensor]] = dict


class Outdated(Exception):
    """A callable has changed since its Jacobian was taken, so the step must start again."""


class Solver(ABC):
    """Turns the base optimizer's step on ``slots`` into one that ends inside ``blocks``.

    The methods are called in the order in which they stand here. None waits for the device in an
    ordinary step: the tensors that they return are read together, and come back as numbers. In
    those tensors larger is worse, because ranks agree by taking the maximum.
    """

    checks_gradients = False
    """Whether a gradient that is not finite fails the verdict without fail."""

    def __init__(self, blocks: list[Block], slots: list[Slot], memory: Memory) -> None:
        self.blocks, self.slots = blocks, slots
        self.outcome = Outcome()

    @property
    def rate(self) -> float:
        """The highest learning rate among the slots."""
        return max(rate(slot.group) for slot in self.slots)

    @property
    def rows(self) -> int:
        """How many inequalities share the barrier."""
        return 0

    @abstractmethod
    def begin(self, step: Step) -> Tensor:
        """Add Jᵀz to the gradients. Returns numbers that are all below 0 if the start is inside."""

    def stepped(self, base: Base) -> list[Slot]:
        """The slots whose ``y`` the base optimizer is to move."""
        return self.slots

    def survey(self, step: Step) -> list[Tensor]:
        """Use the callables' Jacobians before any point is written. Returns numbers to read."""
        return []

    @abstractmethod
    def propose(self, step: Step, survey: list[float]) -> None:
        """Write a new point."""

    @abstractmethod
    def verdict(self, step: Step) -> list[Tensor]:
        """Numbers about the stored point, for ``accepts``."""

    @abstractmethod
    def accepts(self, step: Step, verdict: list[float]) -> bool:
        """Whether the stored point is in N(θ)."""

    def retry(self, step: Step, attempt: int) -> bool:
        """Write a more cautious point, after ``attempt`` failures. False if there is none."""
        return False

    @abstractmethod
    def commit(self, step: Step) -> None:
        """Keep what the accepted step taught, and set ``outcome``."""

    def put_back(self) -> None:
        """Store the start again."""
        torch._foreach_copy_([slot.x for slot in self.slots], [slot.old for slot in self.slots])

    def give_up(self, step: Step) -> Block:
        """Keep what a step that was put back taught, and name the block that refused it."""
        return self.blocks[0]

    def remember(self) -> Memory:
        """What a new solver needs in order to go on exactly as this one would."""
        return {}


class Still(Solver):
    """Only checks ``blocks``, whose parameters have no gradient, no rate or no way forward."""

    def __init__(self, blocks: list[Block]) -> None:
        super().__init__(blocks, [], {})

    def _measure(self, step: Step) -> Tensor:
        numbers = []
        for block in self.blocks:
            value = block.peak().to(step.ranks.device)
            fails = ~(value < 0) if isinstance(block, Function) else ~block.holds()
            numbers += [
                fails.to(value.device, WIDE) - 0.5,
                value - math.inf if block.equality else value,
            ]
        return torch.stack(numbers)

    def begin(self, step: Step) -> Tensor:
        return self._measure(step)

    def propose(self, step: Step, survey: list[float]) -> None:
        """The parameters stay."""

    def verdict(self, step: Step) -> list[Tensor]:
        return [self._measure(step)]

    def accepts(self, step: Step, verdict: list[float]) -> bool:
        self._peak = max(verdict[1::2])
        pairs = zip(self.blocks, verdict[::2])
        return all(flag < 0 for block, flag in pairs if isinstance(block, Function))

    def commit(self, step: Step) -> None:
        self.outcome = Outcome(peak=self._peak)


def recall(memory: Memory, block: Block, name: str) -> list[float] | None:
    """One number a row from the memory of ``block``, if it has as many rows as it had."""
    rows = memory.get(block, {}).get(name)
    return rows if isinstance(rows, list) and len(rows) == block.size else None


def rows_tensor(rows: list[float] | None, size: int, device: torch.device) -> Tensor:
    """``rows`` on the device, or zeros."""
    if rows is None:
        return torch.zeros(size, dtype=WIDE, device=device)
    return torch.tensor(rows, dtype=WIDE, device=device)
