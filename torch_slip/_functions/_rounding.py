"""Measuring the rounding error of a callable, which its dtypes do not tell.

Autocast, TF32 and cancellation all hide behind a float32 result. So the callable is evaluated at
close points on a line, and the error is read from the scatter of their second differences, after
Moré and Wild, "Estimating Computational Noise" (2011).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._distributed._ranks import Ranks
from .._distributed._shards import fixed_signs
from .._rollback import rollback
from .._torch import local
from .._vector import rounding

_SPACINGS = (2.0**-44, 2.0**-30, 2.0**-17, 2.0**-12, 2.0**-7)
"""Relative distances between the points. The first at which an output moves smoothly counts."""

_POINTS = 7
_SIGMAS = 2.0
_PROBES = 3
_NEAR_ZERO = 1e-3


def measured_roundoff(
    output: Callable[[], Tensor], params: Sequence[Tensor], relative: float, ranks: Ranks
) -> Tensor:
    """For each element of the flat ``output``, a change that rounding alone could make.

    It is at least ``relative`` times the size of the terms that make up the output.
    """
    storable = max(rounding(param.dtype) for param in params)
    spacings = [h for h in _SPACINGS if h >= 8 * storable] or [_SPACINGS[-1]]
    with rollback(params, always=True) as start:
        signs = [fixed_signs(x, seed) for seed, x in enumerate(start)]

        def at(shift: float, signed: bool = True) -> Tensor:
            for param, x, sign in zip(params, start, signs):
                stored = local(param).detach()
                stored.copy_(sign) if signed else stored.fill_(1)
                stored.mul_(x).mul_(shift).add_(x)
            return output()

        centre, outward = output(), at(spacings[-1], signed=False)
        size = centre.abs() + ((outward - centre) / spacings[-1]).nan_to_num(0.0, 0.0, 0.0).abs()
        roundoff, settled = torch.zeros_like(centre), torch.zeros_like(centre, dtype=torch.bool)
        for h in spacings:
            places = range(-(_POINTS // 2), _POINTS // 2 + 1)
            values = torch.stack([at(h * place) if place else centre for place in places])
            scatter, slope, smooth = _scatter(values)
            found = (_SIGMAS * scatter).maximum(relative * slope / h)
            roundoff = torch.where(settled | ~found.isfinite(), roundoff, found)
            settled |= smooth | ~found.isfinite()
            if not ranks.read(~settled.all()):
                break
    return ranks.max(roundoff.maximum(relative * size).nan_to_num(0.0, 0.0))


def term_sizes(output: Callable[[], Tensor], params: Sequence[Tensor], ranks: Ranks) -> Tensor:
    """For each element of the flat ``output``, the size of its terms, even where they cancel.

    The terms of w − wᵀ cancel when all elements are scaled alike, so each moves by its own share.
    An element at or near 0 will not stay there, and counts as larger.
    """
    with rollback(params, always=True) as start:
        centre, h = output(), _SPACINGS[-1]
        largest = torch.zeros_like(centre)
        for seed in range(_PROBES):
            for place, (param, x) in enumerate(zip(params, start)):
                typical = x.abs().mean()
                typical = typical.where(typical > 0, 1.0).clamp_max(1)
                size = x.abs().maximum(_NEAR_ZERO * typical).where(x != 0, typical)
                local(param).detach().copy_(x + h * size * _irregular(x, _PROBES * place + seed))
            largest = largest.maximum(((output() - centre) / h).nan_to_num(0.0, 0.0, 0.0).abs())
    return ranks.max(largest)


def _irregular(like: Tensor, seed: int) -> Tensor:
    """A number between −1 and 1 for each element: a hash of its place, made on its own device."""
    places = torch.arange(like.numel(), dtype=torch.float32, device=like.device)
    return (places + 0.37 * (seed + 1)).sin().mul(4375.85).frac().view(like.shape)


def _scatter(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The noise and the typical change in each column, and whether it rises or falls throughout.

    A jump or a kink spoils two second differences, so in a smooth column the worst two are dropped.
    """
    changes = values.diff(dim=0)
    smooth = (changes > 0).all(0) | (changes < 0).all(0)
    bends = changes.diff(dim=0)
    errors = (bends - _median(bends)).abs().sort(0).values
    scatter = torch.where(smooth, errors[:-2].amax(0), errors.square().mean(0).sqrt()) / 2
    return scatter, _median(changes.abs()), smooth


def _median(values: Tensor) -> Tensor:
    """The median of each column. ``torch.median`` has no deterministic kernel for it on CUDA."""
    return values.sort(0).values[(len(values) - 1) // 2]
