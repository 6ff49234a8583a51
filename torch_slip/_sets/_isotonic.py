"""Weighted isotonic regression along the last dimension."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._vector import running_sum, totals

_MAX_PAIRS = 1 << 16


def isotonic(y: Tensor, weight: Tensor) -> Tensor:
    """The ascending x with the least Σ weight·(x − y)².

    While ``y`` is small, this is a closed form. Otherwise it reads the host once in each of a few
    rounds.
    """
    if y.numel() * y.shape[-1] <= _MAX_PAIRS:
        return _from_all_means(y, weight)
    return _by_pooling(y.flatten(), weight.flatten(), y.shape[-1]).view(y.shape)


def _from_all_means(y: Tensor, weight: Tensor) -> Tensor:
    """x_k is the maximum over i <= k of the minimum over j >= k of the mean from i to j."""
    length = y.shape[-1]
    before = torch.ones(length, length, dtype=torch.bool, device=y.device).tril_(-1)
    terms = torch.stack([weight * y, weight])[..., None, :].masked_fill(before, 0)
    sums, masses = running_sum(terms, -1)
    least = (sums / masses).flip(-1).cummin(-1).values.flip(-1)
    return least.masked_fill_(before, -math.inf).amax(-2)


def _by_pooling(y: Tensor, weight: Tensor, length: int) -> Tensor:
    """Each round pools all neighbours that are out of order, within slices of ``length``."""
    means, sums, masses, owners = y, weight * y, weight, []
    firsts = torch.arange(0, len(y), length, device=y.device)
    while True:
        opens = torch.ones_like(means, dtype=torch.bool)
        torch.ge(means[1:], means[:-1], out=opens[1:])
        opens[firsts], opens[0] = True, False
        owner = opens.cumsum(0)
        pools = int(owner[-1]) + 1
        if pools == len(means):
            break
        sums, masses = totals(sums, owner, pools), totals(masses, owner, pools)
        means, firsts = (sums / masses).nan_to_num_(), owner[firsts]
        owners.append(owner)
    for owner in reversed(owners):
        means = means.index_select(0, owner)
    return means
