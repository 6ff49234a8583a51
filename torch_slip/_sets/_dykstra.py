"""Dykstra's method: the nearest point of several convex sets, from the projection on each."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from .._conjugate_gradients import conjugate_gradients
from .._torch import local
from .._vector import WIDE, dot
from ..errors import ConstraintError
from ._protocol import Block, Depth

Point = dict[Tensor, Tensor]
"""A float64 tensor for each parameter."""

Normals = dict[Block, list[Tensor]]
"""For each set, what its last projection removed: Dykstra's correction terms."""
Read = Callable[[Tensor], Any]

SWEEPS = 100
_RESTARTS = 3
_NEGLIGIBLE = 1e-30  # A point of this size was at 0, and has only been moved off a bound.


def require_joinable(blocks: Sequence[Block]) -> None:
    """Refuse built-in ``blocks`` on shared parameters that no solver can take together."""
    if len(blocks) == 1 or not any(block.projected for block in blocks):
        return
    for block in blocks:
        if obstacle := block.obstacle(blocks):
            others = [b for b in blocks if b.label != block.label]
            other = next((b for b in others if b.projected), others[0])
            raise ConstraintError(
                f"{block.label} cannot share its parameters with {other.label}, because "
                f"{obstacle}. Constrain different tensors, write one of the two as a callable, or "
                "project on both at once in a single Projected."
            )


def in_order(blocks: Sequence[Block]) -> list[Block]:
    """The blocks to project on, in order. Those that tolerate the least error come last."""
    covered = [block.covers for block in blocks]
    members = [block for block in blocks if block not in covered]
    return sorted(members, key=lambda block: (block.equality, -block.sensitivity))


def sweeps(target: Point, normals: Normals, depths: dict[Block, Depth]) -> Iterator[Point]:
    """Ever better points, each after a projection on every set. ``normals`` follows in place.

    Each set projects the target less the others' normals. That is coordinate ascent on the dual,
    to which Nesterov's momentum applies; it starts anew whenever it points the wrong way.
    """
    one = next(iter(target.values())).new_ones(())
    before, iterations = dict(normals), 0 * one
    while True:
        momentum, point, ahead = iterations / (iterations + 3), dict(target), {}
        for block, parts in normals.items():
            ahead[block] = [n.lerp(old, -momentum) for n, old in zip(parts, before[block])]
            point.update((p, point[p] - n) for p, n in zip(block.params, ahead[block]))
        before, uphill = dict(normals), 0 * one
        for place, block in enumerate(normals):
            wanted = [point[p] + n for p, n in zip(block.params, ahead[block])]
            found = block.nearest(wanted, [one] * len(wanted), depths[block])
            point.update(zip(block.params, found))
            normals[block] = new = list(map(torch.sub, wanted, found))
            if place:
                turn = map(torch.sub, ahead[block], new)
                advance = map(torch.sub, new, before[block])
                uphill = uphill + block.shards.sum(dot(turn, advance))
        iterations = torch.where(uphill > 0, 0.0, iterations + 1)
        yield point


def store_and_check(blocks: Sequence[Block], point: Point, read: Read) -> bool:
    """Store ``point``, moved onto the equalities, and tell whether all ``blocks`` then hold."""
    point = _on_affine_part(blocks, point)
    _store(point)
    equalities = [block for block in blocks if block.equality]
    if len(blocks) > len(equalities) > 0 and _fails(equalities, read):
        _store(_corrected(blocks, equalities, point, read))
        return not _fails(blocks, read)
    return not _fails([block for block in blocks if not block.equality], read)


def _fails(blocks: Sequence[Block], read: Read) -> bool:
    return read(~torch.stack([block.holds_safely() for block in blocks]).all())


def _store(point: Point) -> None:
    for param, part in point.items():
        local(param).copy_(part)


def _on_affine_part(blocks: Sequence[Block], point: Point) -> Point:
    point = dict(point)
    for block in blocks:
        point.update(zip(block.params, block.project_affine([point[p] for p in block.params])))
    return point


def _corrected(blocks: Sequence[Block], equalities: list[Block], point: Point, read: Read) -> Point:
    """The nearest point to the stored one on the ``equalities`` and the sets' affine parts."""
    linears = [block.linearize() for block in equalities]
    zeros = {param: torch.zeros_like(part) for param, part in point.items()}
    origin = _on_affine_part(blocks, zeros)

    def vjp(z: Tensor) -> Point:
        total = dict(zeros)
        for linear, part in zip(linears, z.split([len(f.value) for f in linears])):
            total.update((p, total[p] + term) for p, term in zip(linear.params, linear.vjp(part)))
        return {p: part - origin[p] for p, part in _on_affine_part(blocks, total).items()}

    def gram(z: Tensor) -> Tensor:
        change = vjp(z)
        return torch.cat([f.jvp([change[p] for p in f.params]) for f in linears])

    miss = torch.cat([linear.value for linear in linears])
    diagonal = torch.cat([f.gram_diagonal([zeros[p] + 1 for p in f.params]) for f in linears])
    z, _ = conjugate_gradients(gram, miss, diagonal, 2 * len(miss), read=read)
    return {p: local(p).to(WIDE) - change for p, change in vjp(z).items()}


def enter(blocks: Sequence[Block], margin: float, read: Read) -> bool:
    """Move the parameters inside all ``blocks``, by a relative ``margin`` if there is room."""
    members, params = in_order(blocks), dict.fromkeys(p for b in blocks for p in b.params)
    count = sum(param.numel() for param in params)
    point = {param: local(param).to(WIDE, copy=True) for param in params}

    def sweeps_from(start: Point, share: float) -> Iterator[Point]:
        normals = {block: [0 * start[p] for p in block.params] for block in members}
        depths = {block: Depth(share * block.sensitivity, 2.0) for block in members}
        return islice(sweeps(start, normals, depths), SWEEPS)

    near = next(sweeps_from(point, 0.0)).values()
    typical = math.sqrt(read(dot(near, near)) / count)
    typical = typical if typical > _NEGLIGIBLE else 1.0
    for share in [margin] * _RESTARTS + [margin**2] * _RESTARTS + [0.0]:
        for point in sweeps_from(point, share * typical):  # noqa: B020
            if store_and_check(blocks, point, read):
                return True
    return False
