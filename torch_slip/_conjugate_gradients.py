"""Conjugate gradients with a diagonal preconditioner, which can run without a device sync."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

_DIVERGED = 1e12


def conjugate_gradients(
    apply: Callable[[Tensor], Tensor],
    target: Tensor,
    diagonal: Tensor,
    most: int,
    *,
    reduction: float = 1e-13,
    tolerance: Tensor | None = None,
    definite: bool = False,
    read: Callable[[Tensor], bool] | None = bool,
) -> tuple[Tensor, Tensor]:
    """Solve apply(x) = ``target`` in at ``most`` so many steps. Returns x and the steps needed.

    Args:
        diagonal: The diagonal of the matrix. A row where it is 0 is ignored.
        reduction: Stop once the residual has fallen by this factor,
        tolerance: or is within this in every row.
        definite: Whether the matrix is positive definite. Rounding makes a singular system diverge
            late, so the answer is otherwise the iterate of least residual.
        read: Brings a boolean to the host. With None, all steps run, but change nothing once
            converged.
    """
    diagonal = diagonal.masked_fill(diagonal <= 0, math.inf)
    best = solution = torch.zeros_like(target)
    residual, search = target, target / diagonal
    least = size = residual.dot(search)
    goal, needed = reduction**2 * size, torch.zeros_like(size)
    for _ in range(most):
        busy = size > goal
        if tolerance is not None:
            busy = busy & (residual.abs() > tolerance).any()
        if not definite:
            busy = busy & (size < _DIVERGED * least)
        if read and not read(busy):
            break
        needed = needed + busy
        image = apply(search)
        curvature = search.dot(image)
        advances = busy & (curvature > 0)
        length = torch.where(advances, size / curvature, 0.0)
        solution, residual = solution + length * search, residual - length * image
        scaled = residual / diagonal
        size, previous = residual.dot(scaled), size
        search = scaled + torch.where(previous > 0, size / previous, 0.0) * search
        if not definite:
            best, least = torch.where(size < least, solution, best), least.fmin(size)
            goal = torch.where(advances, goal, math.inf)
    return solution if definite else best, needed
