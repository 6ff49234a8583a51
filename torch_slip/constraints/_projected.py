"""A set that the user defines by its projection."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._distributed._shards import fixed_noise
from .._sets._arguments import one_tensor
from .._sets._projectable import Projectable
from .._sets._protocol import Block, Constraint, Depth, Scope, UserView
from .._sets._region import ProjectionInput, ProjectionResult
from .._torch import local
from .._vector import WIDE, largest
from ..errors import ConstraintError

Projection = Callable[[Tensor], Tensor]

_MAX_JUMP = 2.0
"""A move is blamed on the force if it is this many times as long as the optimizer's own."""


class Projected(Constraint):
    """``tensor`` is a point that ``project`` returned.

    Args:
        tensor: A parameter.
        project: Gets a copy with the shape, dtype and device of ``tensor``, and returns the nearest
            point of your set, which need not be convex.

    >>> weight = torch.nn.Parameter(torch.eye(3))
    >>> constraints = [Projected(weight, torch.tril)]
    """

    def __init__(self, tensor: Tensor, project: Projection) -> None:
        self._tensor = one_tensor(tensor, "Projected")
        if not callable(project):
            raise ConstraintError(
                f"Projected needs a function as project, but got {type(project).__name__}. "
                "Pass one such as lambda y: y.clamp(min=0)."
            )
        self._project = project
        self._tolerances: dict[torch.dtype, float] = {}

    def bind(self, label: str, scope: Scope) -> list[Block]:
        block, dtype = ProjectedBlock(label, self._tensor, scope, self._project), self._tensor.dtype
        if dtype not in self._tolerances:
            self._tolerances[dtype] = block.probe()
        block.tolerance = self._tolerances[dtype]
        return [block]


class ProjectedBlock(Projectable):
    """The output max|project(x) − x|, which is held to ``tolerance`` times max|x|."""

    stored_as, slow_check = "Image", True
    equality, convex, ema_weight = True, False, 1.0
    tolerance: float

    def __init__(self, label: str, tensor: Tensor, scope: Scope, project: Projection) -> None:
        super().__init__(label, [tensor], scope)
        self._project = project

    def _call(self, y: Tensor) -> Tensor:
        given = y.to(self.tensor.dtype, copy=True)
        needed = f"a {given.dtype} tensor of shape {tuple(given.shape)} on {given.device}"
        point, found = self._project(given), "no tensor"
        if isinstance(point, Tensor):
            found = f"a {point.dtype} tensor of shape {tuple(point.shape)} on {point.device}"
        if found != needed:
            raise ConstraintError(
                f"The function of {self.label} was given {needed}, but returned {found}. Return "
                "the nearest point with the same shape, dtype and device."
            )
        return point.detach().to(y.dtype, copy=True)

    def probe(self) -> float:
        """Refuse a function that moves its own results, and return the tolerance that it needs."""
        x = local(self.tensor).to(WIDE).nan_to_num(0.0, 0.0, 0.0)
        far = x + fixed_noise(x, 0) * largest(x.abs()).clamp_min(1)
        worst = 0.0
        for once in map(self._call, (x, far)):
            if once.isfinite().all():  # A NaN is reported where it stands in the way.
                change = largest((self._call(once) - once).abs()) / largest(once.abs())
                worst = max(worst, float(change.nan_to_num(0.0)))
        if worst > max(8 * self.rounding, 1e-3):
            raise ConstraintError(
                f"The function of {self.label} is not idempotent: a second call moved its own "
                f"result by {worst:.2g} of its size, where a projection leaves it in place. Return "
                "the nearest point of the set; a shrinkage or a softmax is not one."
            )
        return 4 * worst + self.rounding * (16 if self.tensor.itemsize >= 4 else 2)

    def _gap(self, x: Tensor) -> Tensor:
        return largest((self._call(x.nan_to_num(0.0, 0.0, 0.0)) - x).abs()).to(WIDE)

    def value(self) -> Tensor:
        return self._gap(*self.stored()).view(1)

    def user_view(self) -> UserView | None:
        return UserView(self.tensor.new_zeros(()), 0.0, 0.0)  # The function has just returned it.

    def excess(self, points: list[Tensor], roundings: float = 0.0) -> Tensor:
        size = largest(points[0].abs()).to(WIDE)
        # What the function has just returned is taken on trust, if it is finite.
        gap = 0 * size if roundings else self._gap(*points)
        return gap - self.tolerance * size - torch.finfo(WIDE).tiny

    def nearest(self, target: list[Tensor], w: list[Any], depth: Depth) -> list[Tensor]:
        return [self._call(target[0].nan_to_num(0.0, 0.0, 0.0))]

    def project_step(self, update: ProjectionInput) -> ProjectionResult:
        """Project, with a smaller w after each step that jumped too far.

        Adam's w grows as g + F vanishes, until an inward force carries y to the far side of a set
        that is not convex. Any w has the same fixed points, so a smaller one is safe.
        """
        if update.applied is None:
            return super().project_step(update)
        update = replace(update, w=[update.w[0] * 0.25**update.effort])
        result, (x,), norm = super().project_step(update), update.starts, torch.linalg.vector_norm
        usual = norm(update.points[0] - x) + 4 * self.rounding * norm(x)
        moved, pushed = norm(result.points[0] - x), norm(update.targets[0] - update.points[0])
        return result._replace(error=(moved / _MAX_JUMP).minimum(pushed) - usual)

    def project(self, margin: float) -> bool:
        super().project(margin)
        if not local(self.tensor).isfinite().all():
            self.fail()
        return bool(self.params)

    def fail(self) -> None:
        raise ConstraintError(
            f"The function of {self.label} returned a NaN or an infinity, so the parameters are "
            "as they were. Make it finite for every input, as by clamping a norm that it divides "
            "by."
        )
