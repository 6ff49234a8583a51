"""Convex sets that share parameters, as one region.

Dykstra's method starts from the last step's forces. It aims inside each set by a small share of the
step, so that a few sweeps suffice, and stops at the first point at which all sets hold.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from .._torch import local
from .._vector import WIDE, Term, dot, sum_of
from ._dykstra import SWEEPS, Point, in_order, store_and_check, sweeps
from ._protocol import Block, Depth
from ._region import ForceInput, ProjectionInput, ProjectionResult, Region
from ._scaling import Scaling, pooled

_ERROR = 0.01
"""How far inside a set the sweeps aim, as a share of what the step could do to its outputs."""

_MAX_FORCE = 10.0
"""The sweeps start from forces of at most this many times the gradient's length. After a spike,
huge forces that cancel each other would take thousands of sweeps to unwind."""

_SHORTENINGS = 6


class Overlap(Region):
    """The intersection of ``blocks``, each with a force of its own.

    The sweeps store each point that they check, so ``excess`` always looks at the parameters.
    """

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks, self.shards = list(blocks), blocks[0].shards
        self.params = list(dict.fromkeys(param for block in blocks for param in block.params))
        covered = [block.covers for block in blocks]
        self._members = [block for block in blocks if block not in covered]
        self._names: list[tuple[Block, Tensor, str]] = []
        for block in self._members:
            earlier = [id(param) for _, param, _ in self._names]
            self._names += [(block, p, f"force_{earlier.count(id(p))}") for p in block.params]

    def force_names(self) -> list[tuple[Block, Tensor, str]]:
        return self._names

    def _by_block(self, tensors: Sequence[Tensor]) -> dict[Block, list[Tensor]]:
        parts = iter(tensors)
        return {block: list(islice(parts, len(block.params))) for block in self._members}

    def _norm(self, tensors: Sequence[Tensor]) -> Tensor:
        return self.shards.sum(dot(tensors, tensors)).sqrt()

    def excess(self, points: list[Tensor], roundings: float = 0.0) -> Tensor:
        if roundings:  # ``project_step`` has already checked the equalities and the margin.
            return torch.stack(
                [b.max_value().to(WIDE) for b in self.blocks if not b.equality]
            ).amax()
        return 0.5 - torch.stack([block.holds() for block in self.blocks]).all().to(WIDE)

    def weights(self, scalings: list[Scaling], sizes: list[int]) -> list[Any]:
        def total(parts: list[Tensor], term: Term) -> Tensor:
            return self.shards.sum(torch.stack([sum_of(term, x).to(WIDE) for x in parts]).sum())

        return [pooled(scalings, sizes, total)]

    def add_force(self, inputs: ForceInput) -> Tensor:
        pushed = dict(zip(self.params, map(Tensor.copy_, inputs.out, inputs.gradients)))
        for (_, param, _), force in zip(self._names, inputs.forces):
            pushed[param] += force
        return inputs.z

    def project_step(self, update: ProjectionInput) -> ProjectionResult:
        (w,), read, members = update.w, update.read, in_order(self.blocks)
        start = {param: x.to(WIDE) for param, x in zip(self.params, update.starts)}
        target = {param: y.to(WIDE, copy=True) for param, y in zip(self.params, update.points)}
        length = read(self._norm([target[param] - x for param, x in start.items()]))
        error = _ERROR * length / math.sqrt(sum(map(Tensor.numel, self.params)))
        forces = self._by_block([force.to(WIDE) for force in update.forces])
        normals, depths = {}, {}
        for block in members:
            if update.applied is not None:
                target.update((p, target[p] + w * f) for p, f in zip(block.params, forces[block]))
            share = (_MAX_FORCE * update.gradient_norm / self._norm(forces[block])).nan_to_num(1.0)
            normals[block] = [force * (w * share.clamp_max(1)) for force in forces[block]]
            # All sets had their first slack at one point, so half of that leaves an intersection.
            aim = min(error * block.sensitivity, update.slacks.get(block.covers or block, 0.0) / 2)
            depths[block] = Depth(max(update.depth.theta, aim), 2.0)

        gamma = self._search(start, target, normals, depths, read) if error < math.inf else 0.0
        new = [normal / w for block in self._members for normal in normals[block]]
        points = [local(param).detach() for param in self.params] if gamma else update.starts
        for param, point in zip(self.params, points):
            local(param).copy_(point)
        return ProjectionResult(points, new if gamma else None, gamma=gamma)

    def _search(self, start: Point, target: Point, normals: Any, depths: Any, read: Any) -> float:
        """Store a point that is inside, and return its γ; 0 if there is none."""
        for count, point in enumerate(islice(sweeps(target, normals, depths), SWEEPS)):
            if store_and_check(self.blocks, point, read):
                return 1.0
            roundings = min(max(2.0 ** (count // 20), 2.0), 8.0)
            depths.update((b, depth._replace(roundings=roundings)) for b, depth in depths.items())
        for gamma in (0.25**power for power in range(1, _SHORTENINGS + 1)):
            if store_and_check(
                self.blocks, {p: x.lerp(point[p], gamma) for p, x in start.items()}, read
            ):
                return gamma
        return 0.0

    def report(self, z: Tensor, forces: list[Tensor]) -> dict[Block, Tensor]:
        found = {}
        for block, own in self._by_block(forces).items():
            shown = block.covers or block
            found[shown] = shown.multipliers(block.multipliers_for(own))
        return found
