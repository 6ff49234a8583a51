"""What the solver ``Projection`` needs of a set.

Simply projecting after Adam converges to the wrong point, because Adam scales each element and a
projection does not. So the set keeps its force F = Jᵀz, and the optimizer steps on g + F. Call that
step u, and let w be the optimizer's scaling W, averaged as far as the projection needs. Then

    y = x + u + wF,    x⁺ = nearest(y),    F⁺ = (y − x⁺)/w.

That is: take the old force out of the step, project, and let what the projection removed be the new
force. A fixed point has u = 0, hence g + F = 0 with F normal to the set, whatever W is.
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
"""Joins one tensor for each parameter in the same way as the points of a region are joined."""


STACKED: tuple[int, ...] = ()
"""The joint shape of tensors that are stacked along a new first dimension."""


class ForceInput(NamedTuple):
    """The arguments of ``Region.add_force``. ``forces`` and ``z`` are from the last step."""

    gradients: list[Tensor]
    points: list[Tensor]
    forces: list[Tensor]
    z: Any
    out: list[Tensor]


@dataclass
class ProjectionInput:
    """The argument of ``Region.project_step``: the base optimizer's step to ``points``.

    Attributes:
        start: Returns the points x from which the step began.
        w: The result of ``Region.weights``.
        forces: The tensors F, in the order of ``force_names``.
        z: The multipliers that the last step left, for a region that keeps them.
        applied: The multipliers whose force was added to the gradient; None if none was.
        explicit: Whether the user gave the barrier parameter ``mu`` or the margin θ.
        slacks: The least slack of each block at its first step.
        effort: The extra iterations for an inexact projection. It grows by 1 with each result that
            has an ``error``, and slowly decays otherwise.
        hint: The ``hint`` of the last step's result.
        is_retry: Whether a trial has failed. The projection should then be exact, at any cost.
        measured: What ``Region.measure`` gave, for a region that is ``on_host``.
    """

    start: Callable[[], list[Tensor]]
    points: list[Tensor]
    w: list[Any]
    forces: list[Tensor]
    z: Any
    applied: Any
    depth: Depth
    mu: float
    explicit: bool
    gradient_norm: float
    slacks: Mapping[Block, float]
    effort: float
    hint: float | None
    read: Callable[[Tensor], Any]
    is_retry: bool = False
    measured: float | None = None

    @cached_property
    def starts(self) -> list[Tensor]:
        return [x.to(y.dtype) for x, y in zip(self.start(), self.points)]

    @cached_property
    def targets(self) -> list[Tensor]:
        """y = x + u + wF."""
        if self.applied is None:
            return self.points
        return list(map(plus, self.points, self.forces, self.w))

    def result(self, points: list[Tensor], **known: Any) -> ProjectionResult:
        """The result at ``points``, the projection of the targets, with the forces F⁺."""
        forces = [(y - x).div_(w) for y, x, w in zip(self.targets, points, self.w)]
        return ProjectionResult(points, forces, **known)


class ProjectionResult(NamedTuple):
    """The projected ``points`` x⁺, and what the projection has found out on the way."""

    points: list[Tensor]
    forces: list[Tensor] | None = None
    """F⁺, for a region that keeps its force as tensors."""
    z: Any = None
    """The multipliers that would have led to these points."""
    bound_forces: Callable[[], list[Tensor]] | None = None
    """Computes, for the report, the force of bounds that do not store one."""
    max_value: Tensor | None = None
    """The largest inequality value, if the projection tells it and ``excess`` does not."""
    error: Tensor | None = None
    """Above 0 if the projection was too rough, and is to be repeated with more effort."""
    hint: Tensor | None = None
    """A number that the region wants back in the next step, to choose a faster method."""
    excess: float | None = None
    """The ``excess`` of the points, from a region that is ``on_host``."""
    gamma: float = 1.0


class Region(ABC):
    """A set that can be projected on: the points of ``params`` that satisfy ``blocks``.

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
    """Whether large regions are joined too. They share only the work on their multipliers."""
    keeps_force = True
    """Whether F is stored as tensors. Otherwise ``add_force`` computes it from the multipliers."""
    count = 0
    """How many multipliers are carried from step to step."""
    barriers = 0
    """How many inequalities obey the barrier parameter μ. The others take the limit μ → 0."""
    ema_weight = 0.3
    """The weight of F⁺ in the moving average that is kept as F. F⁺ alone is mostly noise."""
    diagonal = False
    """Whether ``nearest`` takes a w for each element, and not only one averaged by ``mean``."""
    rough_weights = False
    """Whether w is one number for each multiplier, and may be a few steps old."""
    on_host = False
    """Whether one ``measure`` decides its step, which is then computed in Python floats."""
    by_rows = False
    """Whether the rows of its one tensor are independent, so that a step may take a few alone."""
    slow_check = False
    """Whether ``excess`` is slower than comparing with the last point that was checked."""
    max_fraction = 1.0
    """The fraction of the way to the boundary that one step of an optimizer like Adam may go."""
    roundoff = 0.0
    """The rounding error: how far the user's own evaluation may differ from ours."""
    max_slack = float("inf")
    """The slack at the point that is furthest inside."""

    @abstractmethod
    def excess(self, points: list[Tensor], roundings: float = 0.0) -> Tensor:
        """A scalar that is below 0 if ``points`` are inside by ``roundings`` rounding errors."""

    def nearest(self, target: list[Tensor], w: list[Any], depth: Depth) -> list[Tensor]:
        """The point at ``depth`` that is nearest to ``target``, in the norm of 1/w."""
        raise NotImplementedError

    def report(self, z: Tensor, forces: list[Tensor]) -> dict[Block, Tensor]:
        """The multipliers of each block, in the shape that the user sees."""
        (block,) = self.blocks
        return {
            block: block.multipliers(
                block.multipliers_for(forces) if self.keeps_force else z.clone()
            )
        }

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
        """The mean over the elements that must share one weight w, ready to broadcast."""
        return tensor.mean(tuple(range(-self.params[0].dim(), 0)), keepdim=True)

    def weights(self, scalings: list[Scaling], sizes: list[int]) -> list[Any]:
        """w for each of the points, which have ``sizes`` elements in each region."""
        if self.diagonal:
            return softened(scalings, sum(sizes), self.shards)
        return [scaling.averaged(lambda x, term: self.mean(term(x))) for scaling in scalings]

    def add_force(self, inputs: ForceInput) -> Any:
        """Write g + F to ``inputs.out``, and return the multipliers of that force."""
        for g, force, out in zip(inputs.gradients, inputs.forces, inputs.out):
            torch.add(g, force, out=out)
        return inputs.z

    def z_limit(self, inputs: ForceInput) -> Tensor | None:
        """An upper limit on z, if the region has one: the z that would cancel the gradients."""
        return None

    def measure(self, points: list[Tensor]) -> Tensor:
        """The number that a region which is ``on_host`` needs of ``points``."""
        raise NotImplementedError

    def project_step(self, update: ProjectionInput) -> ProjectionResult:
        """Project the step. A region that keeps no force may overwrite ``update.points``."""
        return update.result(self.nearest(update.targets, update.w, update.depth))

    def fail(self) -> None:  # noqa: B027
        """Called when every trial has failed. A region that knows why may raise an error."""
