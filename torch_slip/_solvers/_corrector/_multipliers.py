"""The small least-squares problems that give the change e of the multipliers."""

from __future__ import annotations

import torch
from torch import Tensor

_NEWTON_STEPS = 40


def change_of(factor: Tensor, damping: float, z: Tensor, least: Tensor, most: Tensor) -> Tensor:
    """The e that moves each output by between ``least`` and ``most``.

    The outputs move by −(UUᵀ + δI)e, where U is the ``factor`` and δ the ``damping``. The new
    multiplier z + e is positive only if its output moves the most, and negative only if the least.

    Given t = Uᵀe, each output's e has a closed form, and t minimises a convex function of quadratic
    pieces. Newton's method with an exact line search finds the right piece.
    """
    own, closed = damping * z, least >= most

    def best_on_piece(free: Tensor) -> tuple[Tensor, Tensor]:
        """t if the outputs that ``free`` puts beyond a bound are held there, and those outputs."""
        bound = free.clamp(least, most)
        held = (bound != free).logical_or_(closed)
        rows, released = factor[held], factor.T.mv(z.masked_fill(held, 0))
        return _ridge(rows, rows.mv(released) - bound[held], damping) - released, held

    moved = torch.zeros_like(z)
    if factor.shape[1]:
        t, _ = best_on_piece(z)
        for _ in range(_NEWTON_STEPS):
            free = own.addmv(factor, t, alpha=-1)
            goal, held = best_on_piece(free)
            step = goal - t
            fall = factor.mv(step)
            bend = damping * step.dot(step) + fall.dot(fall * held)
            share = _line_search(bend, fall, torch.stack([free - least, free - most]) / fall)
            t = goal if share is None else t.add(step, alpha=share)
            if share is None:
                break
        moved = -factor.mv(t)
    return moved.sub_((moved + own).clamp_(least, most)).div_(damping)


def _line_search(bend: Tensor, fall: Tensor, kinks: Tensor) -> float | None:
    """The best share of a Newton step; None if the whole of it stays on its piece.

    The second derivative starts at ``bend``, and changes by ±fall² where an output crosses a bound.
    """
    met = (kinks > 0) & (kinks < 1)
    places, order = kinks[met].sort()
    if not len(places):
        return None
    jumps = fall * fall.abs()
    jumps = torch.stack([jumps, -jumps])[met][order]
    slopes, offsets = torch.stack([jumps, jumps * places]).cumsum(1).add_(bend)
    passed = int((slopes * places < offsets).sum())
    return min(float(offsets[passed - 1] / slopes[passed - 1]), 1.0) if passed else 1.0


def combination(effects: Tensor, wanted: Tensor) -> Tensor:
    """The multiples of the rows of ``effects`` whose sum is nearest to ``wanted``."""
    lengths = torch.linalg.vector_norm(effects, dim=1) + 1e-300
    return _ridge(effects.T / lengths, wanted, 1e-8) / lengths


def _ridge(matrix: Tensor, target: Tensor, damping: float) -> Tensor:
    """The t that minimises ‖matrix·t − target‖² + damping·‖t‖², by the smaller of two systems."""
    is_wide = matrix.shape[0] < matrix.shape[1]
    system = matrix @ matrix.T if is_wide else matrix.T @ matrix
    system.diagonal().add_(damping)
    root, _ = torch.linalg.cholesky_ex(system)
    found = torch.cholesky_solve((target if is_wide else matrix.T.mv(target))[:, None], root)[:, 0]
    return matrix.T.mv(found) if is_wide else found
