"""A solver turns the base optimizer's step into one that ends inside a group of constraints."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._distributed._ranks import Ranks
from .._vector import WIDE
from ._base_step import BaseStep
from ._lockstep import Reading
from ._margin import Margin
from ._tiles import Tile, rate

Memory = dict[Any, dict[str, Any]]
"""For each block, what is carried from step to step: numbers, lists and small tensors."""

Force = Callable[[Tile, Tensor], Tensor]
"""From a tile's gradient g, a new tensor g + Jᵀz, with the multipliers of the last step."""


@dataclass
class Step:
    """What all solvers are told about one step."""

    number: int
    mu: float
    given_mu: bool
    margin: Margin
    low_rate: bool
    """Whether steps are so short that rounding would swamp the multipliers found from them."""
    levels: Tensor
    """The usual norm of each parameter's gradient."""
    memory: Memory
    ranks: Ranks


@dataclass
class Outcome:
    """What a solver's step came to. Nothing of it takes effect until the whole step is accepted."""

    peak: float
    """The largest inequality value at the stored point."""
    theta: float = math.inf
    gamma: float = 1.0
    memory: Memory = field(default_factory=dict)
    multipliers: list[Callable[[], dict[Any, Tensor]]] = field(default_factory=list)
    """Those of blocks that keep none in their memory, worked out only if asked for."""
    writes: list[Callable[[], None]] = field(default_factory=list)
    """Updates of buffers and state that are too large for the memory."""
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


Trial = Reading[Outcome]
"""Stores points until one passes its check. It yields at least once, and after its last write."""


class Start(NamedTuple):
    """A solver's view of the point from which a step begins."""

    checks: list[Tensor]
    """Flat tensors that are below 0 throughout if the point is inside."""
    force: Force | None
    solve: Callable[[BaseStep], Trial]
    """An outer solver may call this several times, with other moves."""


class Solver(ABC):
    """The step of ``tiles`` under ``blocks``. It keeps nothing from step to step but buffers."""

    rows = 0
    """How many inequalities share the barrier parameter μ."""

    def __init__(self, blocks: Sequence[Any], tiles: list[Tile]) -> None:
        self.blocks, self.tiles = list(blocks), tiles
        self._groups = list({id(tile.group): tile.group for tile in tiles}.values())
        self.feeds = any(group.get("momentum", True) for group in self._groups)
        """Whether the base optimizer has moments, which must then see the force."""
        self.adaptive = any("betas" in group for group in self._groups)
        """Whether it scales each element by its own past, as Adam does."""

    @property
    def rate(self) -> float:
        """The highest learning rate among the tiles."""
        return max(map(rate, self._groups))

    @abstractmethod
    def begin(self, step: Step) -> Start:
        """Look at the start, which is stored and also in each tile. An ordinary step reads none."""

    def give_up(self, culprit: Any, memory: Memory | None = None) -> Trial:
        """Store the start again, because the block ``culprit`` refused every trial."""
        for tile in self.tiles:
            tile.store(tile.start)
        still = yield from stay(self.blocks)
        return Outcome(still.peak, gamma=0.0, memory=memory or {}, cut=culprit)


def stay(blocks: Sequence[Any]) -> Trial:
    """The trial that moves nothing, and only measures ``blocks``."""
    peaks = yield lambda: [block.peak().view(1) for block in blocks if not block.equality]
    return Outcome(max((math.inf if math.isnan(c) else c for c in peaks), default=-math.inf))


def still_hold(blocks: Sequence[Any]) -> Trial:
    """Check callables again, since other solvers have written after their own check."""
    failed = yield lambda: [(~block.holds()).to(WIDE).view(1) for block in blocks]
    return Outcome(math.inf if any(failed) else -math.inf)


def recall(known: Mapping[str, Any], name: str, size: int, device: torch.device) -> Tensor:
    """``size`` float64 numbers from the memory of a block, or zeros if it has no such entry."""
    rows = known.get(name)
    if isinstance(rows, list):  # From a checkpoint.
        rows = torch.tensor(rows, dtype=WIDE, device=device)
    if isinstance(rows, Tensor) and rows.numel() == size:
        return rows.to(device).flatten()
    return torch.zeros(size, dtype=WIDE, device=device)
