"""Confidence bounds for a mean: by Student's t, and by betting for values in a known range."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor

_MAX_DEGREES = 2000  # With fewer degrees of freedom than there are, a bound is only safer.
_BETS = 12


def _root(is_above: Callable[[float], bool], low: float, high: float) -> float:
    """The least number for which ``is_above`` holds, from above; ``high`` if there is none."""
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (low, middle) if is_above(middle) else (middle, high)
    return high


@lru_cache(maxsize=1024)
def student_quantile(risk: float, degrees: int) -> float:
    """The t that Student's distribution exceeds with the probability ``risk``."""
    degrees = min(degrees, _MAX_DEGREES)
    angle = _root(lambda angle: _within(angle, degrees) >= 1 - 2 * risk, 0.0, math.pi / 2)
    return math.sqrt(degrees) * math.tan(angle)


def _within(angle: float, degrees: int) -> float:
    """P(|T| < √degrees·tan(angle)), which for whole degrees is a finite series in the cosine."""
    cosine, odd = math.cos(angle), degrees % 2
    total, term = 0.0, cosine if odd else 1.0
    for power in range(odd, degrees - 1, 2):
        total += term
        term *= cosine * cosine * (power + 1) / (power + 2)
    total *= math.sin(angle)
    return (angle + total) * 2 / math.pi if odd else total


def betting_bound(values: Tensor, risk: float) -> float:
    """A bound that the mean of ``values`` in [0, 1] exceeds with a probability of at most ``risk``.

    If the mean were m or more, staking a fixed share of one's capital on each value being below m,
    at fair odds, would gain nothing on average. By Markov's inequality the capital then reaches
    1/risk with a probability of at most ``risk``, for any number of independent values. So each m
    at which it does is ruled out. The capital is divided among several shares, since the best one
    depends on the variance.
    """
    places = torch.arange(1, _BETS + 1).to(values)
    shares, portions = 2 ** (1 - places)[:, None], 1 / (places * (places + 1))

    def is_ruled_out(mean: float) -> bool:
        gains = (shares * (mean - values) / max(1 - mean, 1e-16)).clamp_min(-1).log1p().sum(1)
        return float((gains + portions.log()).logsumexp(0)) >= -math.log(risk)

    return _root(is_ruled_out, float(values.mean()), 1.0)
