"""Where each constraint stands after a step, in the units in which the user wrote it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ._info import Info, Summary
from ._problem import Problem
from ._sets._protocol import Block, UserView


def summaries(problem: Problem, info: Info) -> list[Summary]:
    """One for each constraint of ``problem``, whose last step ``info`` reports on."""
    found = []
    for index, (name, blocks) in enumerate(zip(problem.constraints.names(), problem.groups)):
        estimate, inside = info.expected.get(index), True
        if estimate is None:
            readings = [user_view for block in blocks if (user_view := block.user_view())]
        else:
            (average,) = (own for own in problem.averages if own in blocks)
            readings = [
                UserView(estimate.estimate.flatten(), average.lower, average.upper, math.inf)
            ]
            inside = bool(estimate.inside.all())
        z = info.multipliers[index]
        found.append(
            _summary(name, blocks, readings, z, inside, info) if readings else Summary(name)
        )
    return found


def _summary(
    name: str,
    blocks: Sequence[Block],
    readings: list[UserView],
    z: Tensor,
    inside: bool,
    info: Info,
) -> Summary:
    value, lower, upper, size = (torch.cat(column) for column in zip(*map(_flat, readings)))
    if not len(value):
        return Summary(name, inside=True)
    slack = torch.minimum(upper - value, value - lower)
    worst = int(slack.nan_to_num(math.inf, math.inf).argmin())
    z = z.cpu().abs().flatten()
    if len(z) in (len(value), 2 * len(value)):  # There may be one for each side.
        z = z.view(-1, len(value)).amax(0)
    else:  # A set's whole force.
        z = torch.linalg.vector_norm(z).expand(len(value))
    # The barrier gives every output a multiplier of μ/slack, however far it is from its bound.
    size = size.maximum(value.abs().nan_to_num(0.0).amax())
    is_equality = all(block.equality for block in blocks)
    active = len(z) if is_equality else int(((z * size > 10 * info.mu) & (slack < size / 10)).sum())
    return Summary(
        name,
        value=float(value[worst]),
        lower=float(lower[worst]),
        upper=float(upper[worst]),
        slack=float(slack[worst]),
        multiplier=float(z.max()),
        worst_output=worst,
        active_outputs=active,
        outputs=len(z),
        inside=inside and (is_equality or bool((slack >= 0).all())),
    )


def _flat(user_view: UserView) -> list[Tensor]:
    value = user_view.value.cpu().double()
    ends = [end.cpu().double() if torch.is_tensor(end) else end for end in user_view[1:]]
    return [value.flatten(), *((torch.zeros_like(value) + end).flatten() for end in ends)]
