"""The statement of the subproblem.

minimise   ½‖d − u‖² − μ Σ log(roomᵢ − Jᵢd − ½Hᵢd²)      in the norm of 1/W
such that  Jᵢd = roomᵢ on the equalities,  lower <= d <= upper
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._vector import Vector
from ._operator import Operator


@dataclass
class SubproblemData:
    """The data of the problem above.

    ``tolerance`` is the error in each output that does not matter. With ``softness``, an output may
    be exceeded by that multiple of its multiplier, so that a solution always exists.
    """

    operator: Operator
    target: Vector
    weights: Vector
    room: Tensor
    mu: Tensor
    tolerance: Tensor
    energy: Tensor
    """The squared length of a typical step."""
    bounds: tuple[Vector, Vector] | None = None
    softness: Tensor | None = None

    def __post_init__(self) -> None:
        self.equality = self.operator.jacobian.equality

    def slack(self, step: Vector, z: Tensor) -> Tensor:
        """What the models leave of each output's room."""
        slack = self.room - self.operator.rise(step)
        return slack if self.softness is None else slack.addcmul_(self.softness, z)

    def clamp(self, step: Vector) -> Vector:
        """``step`` within the bounds."""
        return step if self.bounds is None else step.map(torch.clamp, *self.bounds)
