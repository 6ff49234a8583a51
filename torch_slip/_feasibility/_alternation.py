"""A feasible point for sets that are kept by a projection, and for whatever overlaps them."""

from __future__ import annotations

from collections.abc import Callable

import torch

from .._problem import Problem, components
from .._sets._dykstra import enter
from .._sets._protocol import Block
from .._torch import local
from .._vector import WIDE, Vector

_MOST_ROUNDS = 100


def alternate(
    problem: Problem, blocks: list[Block], margin: float, search: Callable[[list[Block]], None]
) -> None:
    """Project on the sets without a Jacobian, and ``search`` inside the rest, in turns.

    Where the two meet at a narrow angle each turn gains little, so the turns gather momentum.
    """
    sets = components([block for block in blocks if not block.opaque])
    sets = [group for group in sets if any(block.projected for block in group)]
    smooth = [block for block in blocks if block.smooth]
    params = list(dict.fromkeys(p for block in blocks for p in block.params))

    def hold(group: list[Block]) -> bool:
        return not problem.ranks.read(~torch.stack([block.holds() for block in group]).all())

    def project(group: list[Block]) -> bool:
        if len(group) > 1:
            return enter(group, margin, problem.ranks.read)
        return group[0].project(margin) and hold(group)

    def stored() -> Vector:
        return Vector(local(param).to(WIDE, copy=True) for param in params)

    before, age = None, 0
    for _ in range(_MOST_ROUNDS):
        if not all(hold(group) or project(group) for group in sets) or hold(blocks):
            return
        projected = stored()
        before = before or projected
        problem.write(params, projected + (projected - before) * (age / (age + 3)))
        for group in components(smooth):
            if group[0].params and not hold(group):
                search(group)
        if not hold(smooth):
            problem.write(params, projected)
            if not age:
                return
        before, age = projected, age + 1 if hold(smooth) else 0
