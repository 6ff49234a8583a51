"""Evaluations of the objective next to a point, which tell what its gradient alone cannot."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor

from ._iterate import Iterate
from ._objective import Objective

_SHORTER = 8.0
_DIRECTIONS = 4
_RUNAWAY = 1e6


def response(
    objective: Objective, point: Iterate, sizes: Tensor, seed: int = 0, smooth: bool = False
) -> Tensor | None:
    """The change of each element of ∇f over a move of about ``sizes``, from a much shorter one.

    Only strictly feasible points are tried, and None is returned if there is no room for one.
    With ``smooth``, a second probe makes sure that a jump of ∇f is not taken for a steady change.
    ``point`` is stored again afterwards.
    """
    move, length = _move(point, sizes, seed), _length(objective)
    change = _change(objective, point, length * move)
    while change is None and abs(length) > objective.rounding:
        length = -length if length > 0 else -length / _SHORTER
        change = _change(objective, point, length * move)
    if change is not None:
        nearer = _change(objective, point, length / _SHORTER * move) if smooth else None
        if nearer is None or nearer.norm() <= change.norm() / 2:
            change = change / abs(length)
    point.store()
    return change if change is not None and change.isfinite().all() else None


def lower_neighbour(objective: Objective, point: Iterate, sizes: Tensor) -> Iterate | None:
    """A point nearby at which f is falling away, if ``point`` is a saddle or a maximum.

    The parameters hold the neighbour afterwards, or else ``point``.
    """
    for seed, sign in itertools.product(range(_DIRECTIONS), (1, -1)):
        move = sign * _length(objective) * _move(point, sizes, seed)
        if (f := _value(objective, point, move)) <= point.f:
            neighbour = Iterate(point.flat, f, objective.gradient())
            if neighbour.is_finite() and neighbour.g.dot(move) < 0:
                return neighbour
    point.store()
    return None


def flattens_out(objective: Objective, point: Iterate, start: Tensor, gap: float) -> bool:
    """Whether elements have run away from ``start``, and doubling them changes f by under ``gap``.

    Then f approaches a limit that it never reaches, and the point is not a minimum.
    """
    away = point.x.abs() * point.flat.units > _RUNAWAY * start.abs().clamp_min(1)
    if not away.any():
        return False
    further = _value(objective, point, point.flat.tangent(point.x * away))
    point.store()
    return abs(further - point.f) <= gap


def _length(objective: Objective) -> float:
    """The share of a move that a probe takes: short, but far above the rounding error."""
    return objective.rounding ** (1 / 3)


def _value(objective: Objective, point: Iterate, move: Tensor) -> float:
    """Store x + ``move`` and return f there; NaN if that is outside, or f is not finite."""
    if point.flat.curved:
        point.retract(point.x + move)
    else:
        point.flat.store(point.x + move)
    f = math.nan if point.flat.problem.violated() else objective.value()
    return f if math.isfinite(f) else math.nan


def _change(objective: Objective, point: Iterate, move: Tensor) -> Tensor | None:
    """How far ∇f is from that of ``point`` after ``move``, if it is defined there."""
    if math.isnan(_value(objective, point, move)):
        return None
    change = (point.flat.coordinates.join(objective.gradient()) - point.g).abs()
    return change if change.isfinite().all() else None


def _move(point: Iterate, sizes: Tensor, seed: int) -> Tensor:
    """A fixed irregular direction along the equalities, which leaves each nearest bound behind."""
    flat = point.flat
    noise = torch.rand(2, flat.n, generator=torch.Generator().manual_seed(seed)).to(sizes)
    count = len(flat.slope)
    crowding = flat.onto_elements(flat.slope / point.s[:count])
    signs = torch.where(crowding.abs() * sizes > 10, -crowding, noise[0] - 0.5).sign()
    return flat.tangent(signs * (0.5 + noise[1]) * sizes)
