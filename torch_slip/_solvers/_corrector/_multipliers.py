"""The small problem in the Gram matrix G that tells how to correct a trial point.

Given outputs that were measured under the signed multipliers z, find the change e with

    lower <= value − Ge <= upper,   z + e > 0 only at an upper bound, and < 0 only at a lower one.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ._gram import Gram

FEW = 8
"""Up to this many rows, a first correction takes fixed rounds, and asks the device nothing."""

_ROUNDS, _FIXED_ROUNDS = 12, 4
_PATH_STEPS = 40
_FIRST_GAP = 1e3  # Nearly dependent rows have large multipliers, which are slow to grow.


class Change(NamedTuple):
    """e, and how much of the wanted change of the outputs its damping left undone."""

    e: Tensor
    undone: Tensor


class _Problem(NamedTuple):
    """The outputs are ``free`` − ``matrix``·z, in units that make the diagonal 1."""

    matrix: Tensor
    free: Tensor
    lower: Tensor
    upper: Tensor


def change_of(
    gram: Gram,
    value: Tensor,
    z: Tensor,
    aims: tuple[Tensor, Tensor],
    damping: Tensor,
    patient: bool,
) -> Change:
    """Solve with the diagonal of the matrix raised by the share ``damping``."""
    (lower, upper), diagonal, undone = aims, gram.diagonal, torch.zeros_like(z)
    free = value + diagonal * z
    e = (free - free.clamp(lower, upper)) / diagonal - z
    if gram.rows is not None and gram.matrix is not None:
        rows = gram.rows
        unit = torch.where(diagonal[rows] > 0, diagonal[rows].sqrt(), 1.0)
        matrix = gram.matrix / unit.outer(unit)
        matrix.diagonal().copy_(1 + damping)
        old, live = z[rows] * unit, diagonal[rows] > 0
        value, lower, upper = (vector[rows] / unit for vector in (value, lower, upper))
        value = value.where(live, value.clamp(lower, upper))  # Nothing can move such a row.
        problem = _Problem(matrix, value + matrix.mv(old), lower, upper)
        new = _by_active_sets(problem, old, len(rows) > (1 if patient else FEW))
        own = (_along_the_path(problem) if new is None else new) - old
        e, undone = (
            e.index_copy(0, rows, own / unit),
            undone.index_copy(0, rows, damping * own * unit),
        )
    return Change(torch.where(diagonal > 0, e, -z).nan_to_num(0.0, 0.0, 0.0), undone)


def _by_active_sets(problem: _Problem, z: Tensor, patient: bool) -> Tensor | None:
    """The new z, from rounds that take in and let go of many rows at once.

    That is fast from a good start, but may go round in circles, and then gives None.
    """
    matrix, free, lower, upper = problem
    closed = lower >= upper  # The multiplier of such a row may have either sign.
    side = z.sign()
    for count in range(_ROUNDS if patient else min(len(z) + 1, _FIXED_ROUNDS)):
        alone = free - matrix.mv(z) + z  # Where each output would be without its own multiplier.
        wanted = (alone - alone.clamp(lower, upper)).sign()
        wanted = wanted.masked_fill((wanted * side < 0) | closed, 0)  # No jump across the band.
        if patient and count and torch.equal(wanted, side):
            return z
        side = wanted
        active, target = (side != 0) | closed, free - torch.where(side > 0, upper, lower)
        if patient:
            rows = active.nonzero()[:, 0]
            block = matrix.index_select(0, rows).index_select(1, rows)
            z = torch.zeros_like(z).index_copy_(0, rows, _solve(block, target[rows]))
        else:
            z = _solve(
                matrix.where(active.outer(active), (~active).diag()), target.where(active, 0)
            )
    return None if patient else z.masked_fill(z * side < 0, 0)


def _along_the_path(problem: _Problem) -> Tensor:
    """The new z by a primal-dual interior-point method, with a slack and a multiplier a side."""
    matrix, free, lower, upper = problem
    signs, bounds = free.new_tensor([[-1.0], [1.0]]), torch.stack([lower, upper])
    present, scale = bounds.isfinite(), (free - free.clamp(lower, upper)).abs().amax() + 1e-100
    # In these units the worst output misses by 1. Even a closed band needs an interior.
    room = ((bounds - free) * signs / scale + 1e-9).where(present, 1.0).clamp_max(1e12)
    slack = room.clamp_min(1)
    pull, centring, left = _FIRST_GAP * present / slack, 0.1, 1.0
    for _ in range(_PATH_STEPS):
        z = (pull * signs).sum(0)
        gap = (pull * slack).sum() / present.sum()
        if not (gap > 1e-10 * (1 + z.abs().amax()) or left > 1e-8):
            break
        misfit = (room + signs * matrix.mv(z) - slack) * present
        wanted = (centring * gap * present - pull * (slack + misfit)) / slack
        softness = 1 / (pull / slack).sum(0).clamp_min(1e-30)
        dz = _solve(matrix + softness.diag(), (wanted * signs).sum(0) * softness)
        rise = signs * matrix.mv(dz) * present
        more = wanted - pull * rise / slack
        # On the stiffer side that formula cancels, so there the change is what dz leaves over.
        more = more + signs * (dz - (more * signs).sum(0)) * (pull / slack * softness)
        changes = torch.stack([misfit + rise, more])
        urgency = (-changes / torch.stack([slack, pull])).nan_to_num(0.0).amax()
        share = 0.99 / max(float(urgency), 0.99)
        slack, pull = slack + share * changes[0], pull + share * changes[1]
        centring, left = min(max((1 - share) ** 2, 0.01), 0.5), left * (1 - share)
    return (pull * signs * (pull > 1e-6 * slack)).sum(0) * scale


def _solve(matrix: Tensor, target: Tensor) -> Tensor:
    factor = torch.linalg.cholesky_ex(matrix)[0]
    half = torch.linalg.solve_triangular(factor, target[:, None], upper=False)
    return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]
