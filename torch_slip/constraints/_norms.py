"""Limits on Euclidean norms, in the smooth form c = ‖x‖² − r²."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .._sets._arguments import dimension, one_tensor, positive
from .._sets._centered import Centered
from .._sets._norms import Ball, SliceNorms
from .._sets._protocol import Block, Constraint, Scope


class L2Ball(Centered):
    """‖x − center‖ < radius, for one Euclidean norm over all of ``tensors``.

    Args:
        tensors: One parameter, or an iterable of them.
        radius: The limit. It may be changed between steps.
        center: One tensor for each of ``tensors``; the origin by default. To stay near the present
            weights, pass the parameters themselves, which are then copied. It may be changed
            between steps.

    >>> layer = torch.nn.Linear(3, 2)
    >>> L2Ball(layer.parameters(), 0.5, center=layer.parameters()).radius
    0.5
    """

    is_real = False

    def bind(self, label: str, scope: Scope) -> list[Block]:
        radius = positive(self.radius, "radius", label)
        return [Ball(label, self._tensors, scope, radius, self._centers)]


class MaxNorm(Constraint):
    """‖slice‖ < max_norm for each slice of ``tensor`` along ``dim``, as ``torch.renorm`` slices.

    Args:
        tensor: A parameter.
        max_norm: The limit. It may be changed between steps.
        dim: With 0, a slice is a row of a linear layer or an embedding, or a filter of a
            convolution.

    >>> MaxNorm(torch.nn.Conv2d(3, 8, 3).weight, 2.0).max_norm
    2.0
    """

    def __init__(self, tensor: Tensor, max_norm: float | Tensor, dim: int = 0) -> None:
        self._tensor = one_tensor(tensor, "MaxNorm", real=False)
        self._dim = dimension(dim, tensor, "MaxNorm")
        positive(max_norm, "max_norm", "MaxNorm")
        self.max_norm = max_norm

    def limits(self) -> list[Any]:
        return [self.max_norm]

    def bind(self, label: str, scope: Scope) -> list[Block]:
        radius = positive(self.max_norm, "max_norm", label)
        return [SliceNorms(label, self._tensor, scope, radius, self._dim)]
