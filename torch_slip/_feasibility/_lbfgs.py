"""L-BFGS within a box, for a function whose least value is 0 or near it."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

from torch import Tensor

_MEMORY_ELEMENTS = 1 << 24
_MIN_PAIRS, _MAX_PAIRS = 4, 24
_TRIALS = 20
_ARMIJO, _WOLFE = 1e-4, 0.9


class Point(NamedTuple):
    """A flat vector ``x`` with the function and its gradient there."""

    x: Tensor
    f: float
    gradient: Tensor


Dot = Callable[[Tensor, Tensor], float]
Limits = tuple[Tensor, Tensor] | None


def iterates(
    at: Callable[[Tensor], Point], point: Point, limits: Limits, reach: float, dot: Dot, size: int
) -> Iterator[Point]:
    """Ever lower points from ``point`` on, until no step helps. Each was the last given to ``at``.

    No step is longer than both ``reach`` and x. ``size`` counts the elements of all shards.
    """
    most = min(max(_MEMORY_ELEMENTS // size, _MIN_PAIRS), _MAX_PAIRS)
    pairs: deque[tuple[Tensor, Tensor, float]] = deque(maxlen=most)
    while True:
        x, gradient = point.x, point.gradient
        free: Tensor | float = 1.0
        if limits:
            blocked = ((x <= limits[0]) & (gradient > 0)) | ((x >= limits[1]) & (gradient < 0))
            free = (~blocked).to(x.dtype)
        gradient = gradient * free
        if not 0 < (square := dot(gradient, gradient)) < math.inf:
            return
        # Without curvature yet, take the step at which a parabola would touch 0.
        step = -_inverse(pairs, gradient, dot) * free if pairs else -2 * point.f / square * gradient
        found = _line_search(at, point, step, limits, reach, dot)
        if found is None:
            if not pairs:
                return
            pairs.clear()
            continue
        s, y = found.x - x, (found.gradient - point.gradient) * free
        if (curvature := dot(s, y)) > 0:
            pairs.append((s, y, curvature))
        point = found
        yield point


def _inverse(pairs: deque[tuple[Tensor, Tensor, float]], gradient: Tensor, dot: Dot) -> Tensor:
    """The inverse of the BFGS matrix times ``gradient``, by the two-loop recursion."""
    result, shares = gradient.clone(), []
    for s, y, curvature in reversed(pairs):
        shares.append(dot(s, result) / curvature)
        result -= shares[-1] * y
    _, y, curvature = pairs[-1]
    result *= curvature / (dot(y, y) or math.inf)
    for (s, y, curvature), share in zip(pairs, reversed(shares)):
        result += (share - dot(y, result) / curvature) * s
    return result


def _line_search(
    at: Callable[[Tensor], Point],
    point: Point,
    step: Tensor,
    limits: Limits,
    reach: float,
    dot: Dot,
) -> Point | None:
    """A point along ``step`` that meets the weak Wolfe conditions, which also serve at a kink."""
    if not 0 < (length := math.sqrt(dot(step, step))) < math.inf:
        return None
    longest = max(reach, math.sqrt(dot(point.x, point.x))) / length
    short, long, fraction = 0.0, math.inf, min(1.0, longest)
    for trial in range(_TRIALS):
        x = point.x + fraction * step
        found = at(x.clamp(*limits) if limits else x)
        move = found.x - point.x
        slope, slope_there = dot(point.gradient, move), dot(found.gradient, move)
        if not (found.f < point.f + _ARMIJO * min(slope, 0.0) and math.isfinite(slope_there)):
            long = fraction
        elif slope_there >= _WOLFE * slope or fraction >= longest or trial >= _TRIALS // 2:
            return found
        else:
            short = fraction
        if long == math.inf:
            fraction = min(4 * fraction, longest)
        else:
            fraction = (short + long) / 2 if short else long / 4
    return None
