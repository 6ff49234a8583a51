"""The arguments that the balls of every norm have."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from torch import Tensor

from .._torch import shard
from ..errors import ConstraintError
from ._arguments import constant, positive, require_broadcast, tensor_list
from ._protocol import Constraint


class Centered(Constraint):
    """A ``radius`` around a ``center``, for one norm over all of ``tensors``."""

    is_real = True
    """Whether complex tensors are refused."""

    def __init__(
        self,
        tensors: Tensor | Iterable[Tensor],
        radius: float | Tensor,
        *,
        center: Tensor | Iterable[Tensor] | None = None,
    ) -> None:
        name = type(self).__name__
        self._given = tensor_list(tensors, name, self.is_real)
        self._tensors = list(dict.fromkeys(self._given))
        positive(radius, "radius", name)
        self.radius, self.center = radius, center

    @property
    def center(self) -> Tensor | Iterable[Tensor] | None:
        """A list with one tensor for each of the ball's, or None for the origin."""
        return [self._centers[tensor] for tensor in self._given] if self._centers else None

    @center.setter
    def center(self, center: Tensor | Iterable[Tensor] | None) -> None:
        name = type(self).__name__
        points = [] if center is None else tensor_list(center, f"The center of {name}", False)
        if points and len(points) != len(self._given):
            raise ConstraintError(
                f"{name} got {len(points)} center tensors for {len(self._given)} tensors. "
                "Give one for each, in the same order."
            )
        centers = {}
        for tensor, point in zip(self._given, points):
            require_broadcast(point, tensor.shape, "a center", name)
            live = point.requires_grad or shard(point).is_set_to(shard(tensor))
            point = point.detach() if tensor.is_complex() else constant(point, "center", name)
            centers[tensor] = point.clone() if live else point
        self._centers = centers

    def limits(self) -> list[Any]:
        return [self.radius, *self._centers.values()]
