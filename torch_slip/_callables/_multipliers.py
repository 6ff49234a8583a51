"""The small problem in the Gram matrix G that tells how to correct a trial point.

Given outputs that were measured under the signed multipliers z, find the change e with

    lower <= value − Ge <= upper,   z + e > 0 only at an upper bound, and < 0 only at a lower one.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ._gram import Gram

_FEW = 8
"""Up to this many rows, a fixed number of rounds costs less than asking the device when to stop."""

_MOST_ROUNDS = 30


class Change(NamedTuple):
    """e, and how much of the wanted change of the outputs its damping left undone."""

    e: Tensor
    undone: Tensor


def change_of(
    gram: Gram, value: Tensor, z: Tensor, lower: Tensor, upper: Tensor, damping: Tensor
) -> Change:
    """Solve with the diagonal of the matrix raised by the share ``damping``."""
    diagonal, undone = gram.diagonal, torch.zeros_like(z)
    free = value + diagonal * z
    e = torch.where(diagonal > 0, (free - free.clamp(lower, upper)) / diagonal, 0.0) - z
    if gram.rows is not None and gram.matrix is not None:
        rows, lift = gram.rows, damping * diagonal[gram.rows] + 1e-200
        matrix = gram.matrix + lift.diag()
        own = _coupled(matrix, value[rows], z[rows], lower[rows], upper[rows]) - z[rows]
        own = torch.where(diagonal[rows] > 0, own, -z[rows])
        e, undone = e.index_copy(0, rows, own), undone.index_copy(0, rows, lift * own)
    return Change(e.nan_to_num(0.0, 0.0, 0.0), undone)


def _coupled(matrix: Tensor, value: Tensor, z: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """z + e by an active-set method, which takes in and lets go of many rows at once."""
    free, few = value + matrix.mv(z), len(z) <= _FEW
    two_sided = lower >= upper  # A multiplier may then have either sign.
    side, settled = z.sign(), True
    for _ in range(len(z) + 1 if few else _MOST_ROUNDS):
        value = free - matrix.mv(z)
        # Rows join only when the last solve let none go, which keeps the method from cycling.
        joining = (value - value.clamp(lower, upper)).sign() * (side == 0) * settled
        if not few and _ and settled and not joining.any():
            break
        side = side + joining
        active = (side != 0) | two_sided
        z = _solve(matrix, free - torch.where(side > 0, upper, lower), active, few)
        leaving = (z * side < 0) & ~two_sided
        z, side = z.masked_fill(leaving, 0), side.masked_fill(leaving, 0)
        settled = ~leaving.any()  # type: ignore[assignment]
    return z


def _solve(matrix: Tensor, target: Tensor, active: Tensor, few: bool) -> Tensor:
    """The solution on the ``active`` rows, with zeros in the others."""
    if few:
        block = torch.where(active.outer(active), matrix, (~active).diag())
        return torch.linalg.solve_ex(block, target.where(active, 0.0))[0]
    rows = active.nonzero()[:, 0]
    factor = torch.linalg.cholesky_ex(matrix[rows][:, rows])[0]
    solution = torch.cholesky_solve(target[rows, None], factor)[:, 0]
    return torch.zeros_like(target).index_copy_(0, rows, solution)
