"""The projection on a few half-spaces, through its dual."""

from __future__ import annotations

import torch
from torch import Tensor

_RIDGE = 1e-13  # Relative to the diagonal: it lets dependent outputs through.
_MAX_ROUNDS = 200
_PATIENCE = 3


def half_space_multipliers(gram: Tensor, excess: Tensor) -> Tensor:
    """The z >= 0 with gram·z >= ``excess``, and equality wherever z > 0.

    This is block pivoting: guess the outputs that bind, and swap all that prove wrong. Where that
    makes no progress it swaps only the last of them, which cannot cycle. It reads the host.
    """
    binding, fewest, patience = excess > 0, len(excess) + 1, _PATIENCE
    ridge = (_RIDGE * gram.diagonal()).clamp_min(1e-300)
    for _ in range(_MAX_ROUNDS):
        matrix = gram * (binding & binding[:, None]) + torch.where(binding, ridge, 1.0).diag()
        z, _ = torch.linalg.solve_ex(matrix, excess * binding)
        wrong = torch.where(binding, z < 0, gram @ z < excess).nonzero()[:, 0]
        if not len(wrong):
            break
        patience = _PATIENCE if len(wrong) < fewest else patience - 1
        fewest = min(fewest, len(wrong))
        binding[wrong if patience > 0 else wrong[-1:]] ^= True
    return z.clamp_min(0)
