"""What the projection solver needs of a set that has a nearest point.

Projecting after Adam settles at the wrong point, because Adam scales each element and a projection
does not. So the set keeps its force F = Jᵀz, and the optimizer steps on g + F. With that step u,
and as much w of the optimizer's scaling as the projection can honour,

    y = x + u + wF,    x⁺ = nearest(y),    F⁺ = (y − x⁺)/w.

A fixed point has u = 0, hence g + F = 0 with F normal to the set, whatever the true scaling is.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._distributed._shards import Shards
from .._vector import plus
from ._protocol import Block, Depth
from ._scaling import Scaling, softened

Join = Callable[[Callable[[Tensor], Tensor]], list[Tensor]]
"""Lays out one tensor for each parameter as the points of a region are laid out."""


STACKED: tuple[int, ...] = ()
"""The joint shape of tensors that are stacked along a new first dimension."""


class Push(NamedTuple):
    """The ``gradients`` at ``points``, with the last step's ``forces`` and multipliers ``z``."""

    gradients: list[Tensor]
    points: list[Tensor]
    forces: list[Tensor]
    z: Any
    out: list[Tensor]


@dataclass
class Update:
    """The optimizer's step to ``points``, as a region is to correct it.

    Attributes:
        start: Gives the points from which the step began.
        forces: The tensors F, in the order of ``force_names``.
        z: The multipliers that the last step left, for a region that keeps them.
        fed: The multipliers whose force the optimizer has seen; None if it has seen no force.
        mu: The barrier parameter. It is ``given`` by the user or automatic, and so is θ.
        slacks: The least slack of each block at its first step.
        effort: Grows by 1 with each landing that has an ``error``, and falls slowly otherwise.
        hint: That of the last landing.
        careful: Whether a trial has failed, so that time and reads of the host are no object.
        measured: What ``Region.measure`` gave, for a region that is ``on_host``.
    """

    start: Callable[[], list[Tensor]]
    points: list[Tensor]
    w: list[Any]
    forces: list[Tensor]
    z: Any
    fed: Any
    depth: Depth
    mu: float
    given: bool
    gradient_norm: float
    slacks: Mapping[Block, float]
    effort: float
    hint: float | None
    read: Callable[[Tensor], Any]
    careful: bool = False
    measured: float | None = None

    @cached_property
    def starts(self) -> list[Tensor]:
        return [x.to(y.dtype) for x, y in zip(self.start(), self.points)]

    @cached_property
    def targets(self) -> list[Tensor]:
        """y = x + u + wF."""
        if self.fed is None:
            return self.points
        return list(map(plus, self.points, self.forces, self.w))

    def landing(self, points: list[Tensor], **known: Any) -> Landing:
        """The landing at ``points``, which are the projection of the targets."""
        forces = [(y - x).div_(w) for y, x, w in zip(self.targets, points, self.w)]
        return Landing(points, forces, **known)


class Landing(NamedTuple):
    """The corrected ``points`` x⁺, and what the projection has found out on the way."""

    points: list[Tensor]
    forces: list[Tensor] | None = None
    """F⁺, for a region that keeps its force as tensors."""
    z: Any = None
    """The multipliers that would have led to these points."""
    held: Callable[[], list[Tensor]] | None = None
    """Works out the force of bounds that keep none, for the report."""
    peak: Tensor | None = None
    """The largest inequality value, if the projection tells it and ``excess`` does not."""
    error: Tensor | None = None
    """Above 0 if the projection was too rough, and is to be repeated with more effort."""
    hint: Tensor | None = None
    excess: float | None = None
    """That of the points, from a region that is ``on_host``."""
    gamma: float = 1.0


class Region(ABC):
    """The points of ``params`` that satisfy ``blocks``.

    A subclass gives ``excess`` and ``nearest``. All else has a default, which a set overrides if it
    knows a faster way. Points are lists with a tensor for each of ``params``, unless the region
    was ``joined``.
    """

    blocks: list[Any]
    params: list[Tensor]
    shards: Shards
    key: Hashable = None
    """Small regions in which this is equal, and not None, are projected together."""
    any_size = False
    """Whether that holds for large ones too, which share only the work on their multipliers."""
    keeps_force = True
    """Whether F is kept as tensors. Otherwise ``push`` makes it from the multipliers."""
    count = 0
    """How many multipliers are carried from step to step."""
    barriers = 0
    """How many inequalities obey the barrier parameter μ. The others take the limit μ → 0."""
    follow = 0.3
    """The share of its change that the force takes in a step. All of it would be mostly noise."""
    diagonal = False
    """Whether ``nearest`` takes any diagonal w, and not only what ``mean`` makes of it."""
    rough_weights = False
    """Whether w is one number for each multiplier, and may be a few steps old."""
    on_host = False
    """Whether one ``measure`` decides its step, which is then worked out in plain numbers."""
    by_rows = False
    """Whether the rows of its one tensor are independent, so that a step may take a few alone."""
    costly = False
    """Whether ``excess`` costs more than a comparison with the last point that passed."""
    reach = 1.0
    """The share of the way to the boundary that a step of an adaptive optimizer may go."""
    level = 0.0
    """How far the user's own evaluation of an inequality may differ from ours."""
    most_slack = float("inf")
    """The slack at the point that is furthest inside."""

    @abstractmethod
    def excess(self, points: list[Tensor], room: float = 0.0) -> Tensor:
        """A scalar that is below 0 if ``points`` are inside by ``room`` rounding levels."""

    def nearest(self, target: list[Tensor], w: list[Any], depth: Depth) -> list[Tensor]:
        """The point at ``depth`` that is nearest to ``target``, in the norm of 1/w."""
        raise NotImplementedError

    def report(self, z: Tensor, forces: list[Tensor]) -> dict[Block, Tensor]:
        """The multipliers of each block, in the shape that the user sees."""
        (block,) = self.blocks
        return {block: block.multipliers(block.rows_of(forces) if self.keeps_force else z.clone())}

    def force_names(self) -> list[tuple[Block, Tensor, str]]:
        """The block, the parameter and the name in the optimizer's state of each tensor F."""
        return [(self.blocks[-1], param, "force_0") for param in self.params if self.keeps_force]

    def joint_shape(self, regions: int) -> tuple[int, ...] | None:
        """The shape in which so many regions of one ``key`` take their tensors as one."""
        return STACKED if regions > 1 else None

    def joined(self, regions: Sequence[Any], join: Join) -> Self:
        """This region, made to take the points of all ``regions`` as ``join`` lays them out."""
        return copy.copy(self)

    def mean(self, tensor: Tensor) -> Tensor:
        """The mean over elements that the projection can only weigh alike, ready to broadcast."""
        return tensor.mean(tuple(range(-self.params[0].dim(), 0)), keepdim=True)

    def weights(self, scalings: list[Scaling], sizes: list[int]) -> list[Any]:
        """w for each of the points, which have ``sizes`` elements in each region."""
        if self.diagonal:
            return softened(scalings, sum(sizes), self.shards)
        return [scaling.averaged(self.mean) for scaling in scalings]

    def push(self, push: Push) -> Any:
        """Write g + F to ``push.out``, and return the multipliers of that force."""
        for g, force, out in zip(push.gradients, push.forces, push.out):
            torch.add(g, force, out=out)
        return push.z

    def balancing(self, push: Push) -> Tensor | None:
        """The multipliers that would cancel the gradients' normal part, if they are to limit z."""
        return None

    def measure(self, points: list[Tensor]) -> Tensor:
        """The number that a region which is ``on_host`` needs of ``points``."""
        raise NotImplementedError

    def advance(self, update: Update) -> Landing:
        """Where the step ends. A region that keeps no force may overwrite ``update.points``."""
        return update.landing(self.nearest(update.targets, update.w, update.depth))

    def fail(self) -> None:  # noqa: B027
        """Raise an error, if there is more to say of a step that fails than that it stalls."""
