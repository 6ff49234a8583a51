"""Constraints with parameters in common, which a search has to satisfy together."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._problem import Problem, components
from .._sets._dykstra import enter
from .._sets._protocol import Block, Depth
from .._torch import local
from .._vector import WIDE, Vector

Box = tuple[Vector, Vector] | None

_AFFORDABLE_WORK, _WORK_OF_A_CALL, _MIN_AFFORDABLE = 1e8, 1e5, 50


class Regroup(Exception):
    """A callable has taken a branch that reads parameters of another group."""


class Group:
    """``blocks`` of ``problem``, sorted by how a search treats them.

    Attributes:
        bounds: Those on single elements. No point outside them is ever stored.
        sets: Those that are kept by a projection. Their violation is the distance to them.
        general: All others, whose violation is measured by their values and gradients.
        affordable: About how many evaluations of the callables take a few seconds.
    """

    def __init__(self, problem: Problem, blocks: list[Block]) -> None:
        self._problem, self.blocks, self.read = problem, blocks, problem.ranks.read
        self.params = list(dict.fromkeys(p for block in blocks for p in block.params))
        self.count, self.shards = sum(p.numel() for p in self.params), blocks[0].shards
        self.bounds = [block.intervals for block in blocks if block.intervals is not None]
        self.sets = [block for block in blocks if block.projected]
        self.general = [b for b in blocks if b.intervals is None and not b.projected]
        self.built_in = [block for block in blocks if not block.is_callable]
        self.has_callables = len(self.built_in) < len(blocks)
        work = sum(function.work for function in problem.functions if function in blocks)
        self.affordable = max(_AFFORDABLE_WORK / (work + _WORK_OF_A_CALL), _MIN_AFFORDABLE)

    def point(self) -> Vector:
        """The stored point."""
        return Vector(local(p).to(WIDE, copy=True) for p in self.params)

    def write(self, x: Vector) -> None:
        """Store ``x``, which the parameters may round."""
        self._problem.write(self.params, x)

    def norm(self, x: Vector) -> float:
        """The length of ``x``, over all shards."""
        return self.read(self.shards.sum(x.dot(x)).sqrt())

    def typical(self, x: Vector) -> float:
        """The size of an element of ``x``; 1 at the origin."""
        return self.norm(x) / math.sqrt(self.count) or 1.0

    def values(self) -> Tensor:
        """The outputs of the ``general`` blocks at the stored point."""
        return torch.cat([block.value() for block in self.general])

    def holds(self, blocks: list[Block]) -> bool:
        """Whether all of ``blocks`` hold at the stored point."""
        return not (blocks and self.read(~torch.stack([b.holds() for b in blocks]).all()))

    def solve_directly(self, margin: float) -> bool:
        """Project on the group if it needs no search, and return whether that was so."""
        if self.has_callables:
            return False
        if self.sets:
            self.project(margin)
        elif not self.general:
            self.enter_box(margin)
        else:
            alone = len({block.label for block in self.blocks}) == 1
            return alone and self.blocks[-1].project(margin) and self.holds(self.blocks)
        return True

    def project(self, margin: float) -> bool:
        """Move into the ``sets`` and the built-in sets that overlap them; False if that fails."""
        for blocks in components(self.built_in):
            if any(block.projected for block in blocks) and not self.holds(blocks):
                alone = len(blocks) == 1
                if not (blocks[0].project(margin) if alone else enter(blocks, margin, self.read)):
                    return False
        return True

    def offsets(self, depth: float) -> list[Vector]:
        """For each of the ``sets``, the stored point less the nearest one ``depth`` inside it."""
        found = []
        for block in self.sets:
            x = [local(p).to(WIDE) for p in block.params]
            ones = [part.new_ones(()) for part in x]
            near = block.nearest(x, ones, Depth(depth * block.sensitivity, 2.0)) if x else []
            found.append(self.spread(dict(zip(block.params, map(torch.sub, x, near)))))
        return found

    def spread(self, parts: dict[Tensor, Tensor]) -> Vector:
        """``parts`` in the order of ``params``, with zeros for those that are missing."""
        if not set(self.params).issuperset(parts):
            raise Regroup
        return Vector(parts[p] if p in parts else torch.zeros_like(local(p)) for p in self.params)

    def enter_box(self, margin: float) -> Box:
        """Move into the ``bounds``, and return them as narrowed by ``margin``."""
        if not self.bounds:
            return None
        x = self.point()
        lower, upper = x * 0.0 - math.inf, x * 0.0 + math.inf
        for bounds in self.bounds:
            t = next(t for t, p in enumerate(self.params) if p is bounds.tensor)
            low, high = bounds.inner(margin)
            lower.parts[t], upper.parts[t] = lower[t].maximum(low), upper[t].minimum(high)
        # Where two boxes overlap by less than their margins, take the middle.
        middle = (lower + upper).map(torch.nan_to_num) * 0.5
        crossed = lower.map(torch.gt, upper)
        box = crossed.map(torch.where, middle, lower), crossed.map(torch.where, middle, upper)
        if not self.holds([block for block in self.blocks if block.intervals is not None]):
            self.write(x.map(torch.clamp, *box))
        return box
