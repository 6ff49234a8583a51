"""Warning when the constraints keep the parameters from moving."""

from __future__ import annotations

import torch
from torch import Tensor

from .._solvers._protocol import Gradients, Outcome
from .._solvers._slots import Slot
from .._vector import WIDE, pieces
from .._warn import warn
from ..errors import StallWarning
from ._base import trial_rate
from ._plan import Plan

_PATIENCE = 20
_FIRST_STEPS = 2
_PERIOD = 64

_SLOW = 0.1
"""A γ below this draws a warning only if a callable is known to have kinks."""

_BELOW_RESOLUTION = (
    "they are below the resolution of the parameters' dtype. Raise the learning rate, or store the "
    "parameters in a wider dtype: float32 with autocast in place of half precision, or float64."
)

_MOMENTS_NOT_FINITE = (
    "the optimizer's moments hold a NaN or an infinity. Load a checkpoint, or drop them with "
    "del optimizer.state[parameter]."
)


class StallDetector:
    """Counts up on a step that moved nothing and down on any other, and warns once."""

    def __init__(self) -> None:
        self._count = self._slow = 0
        self._warned = self._losing = False
        self._longest = 0.0

    def measure(self, plan: Plan, gradients: Gradients, number: int) -> list[Tensor]:
        """Now and then, measure whether a step is too small for the parameters' dtype."""
        due = number <= _FIRST_STEPS or (self._longest and number % _PERIOD == 0)
        if self._warned or not plan.constrained or not (due or self._losing):
            return []
        return [_movement(plan, gradients)]

    def receive(self, numbers: list[float]) -> None:
        """Take the values of ``measure``, once they have been read.

        A step counts as lost only if it is about as long as the longest seen, since the short ones
        at the end of a run may rightly vanish.
        """
        if numbers:
            length, changed = numbers
            self._longest = max(self._longest, length)
            self._losing = not changed and length > 0.1 * self._longest

    def observe(self, plan: Plan, outcome: Outcome) -> None:
        """Count a step, and warn if too many recent ones were cut."""
        if outcome.gamma == 0:
            for block in plan.problem.functions:  # It may have turned random.
                block.probe()
        culprit = outcome.cut
        if self._losing and plan.constrained:
            param, blocks = _coarsest(plan)[0][0].param, plan.problem.blocks + plan.problem.averages
            culprit = next(b for b in blocks if any(p is param for p in b.params))
        self._count = self._count + 1 if culprit else max(self._count - 1, 0)
        if self._count >= _PATIENCE and not self._warned:
            self._warned = True
            advice = _BELOW_RESOLUTION if self._losing else culprit.stall_advice()
            if not all(m.isfinite().all() for slot in plan.constrained for m in slot.moments):
                advice = _MOMENTS_NOT_FINITE
            warn(
                f"Training has stalled: the steps under {culprit.label} keep being cut to nothing; "
                f"{advice}",
                StallWarning,
            )
        if self._slow < _PATIENCE and not self._warned:
            self._slow = self._slow + 1 if outcome.gamma < _SLOW else max(self._slow - 1, 0)
            if self._slow == _PATIENCE:
                self._point_to_matrix_sets(plan)

    def _point_to_matrix_sets(self, plan: Plan) -> None:
        if culprit := next((f for f in plan.problem.functions if f.decomposes()), None):
            self._warned = True
            warn(
                f"Training may stop short: the steps under {culprit.label} keep being cut to a "
                f"fraction; {culprit.stall_advice()}",
                StallWarning,
            )


def _coarsest(plan: Plan) -> list[list[Slot]]:
    """The groups of slots in half precision, which stall first; all groups if there are none."""
    groups = plan.layout.groups
    return [group for group in groups if group[0].dtype is not group[0].x.dtype] or groups


def _movement(plan: Plan, gradients: Gradients) -> Tensor:
    """The length of a step along the gradient, and whether it would change a stored number."""
    found = []
    for group in _coarsest(plan):
        start, gradient = (plan.layout.join_group(group, of) for of in (Slot.read, gradients.dense))
        factor, dtype = trial_rate(group[0], gradient), group[0].x.dtype
        length = (torch.linalg.vector_norm(gradient) * -factor).nan_to_num(0.0, 0.0)
        pairs = zip(pieces(start), pieces(gradient))
        changed = torch.stack([((x + g * factor).to(dtype) != x).any() for x, g in pairs]).any()
        found.append(torch.stack([length, changed]).to(plan.problem.ranks.device, WIDE))
    return torch.stack(found).amax(0)
