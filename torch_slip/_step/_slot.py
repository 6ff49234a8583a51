"""One parameter's share of a step."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._shards import local
from .._vector import working_dtype

Group = dict[str, Any]


class Slot:
    """A parameter with its buffers.

    ``x`` is the stored tensor and ``old`` its copy from the start of the step. The step is worked
    out in ``y``: that is ``x`` itself where it can be, and otherwise a stand-in of at least
    single precision. ``grad`` is what the base optimizer is fed, laid out as ``y`` is.
    """

    def __init__(self, param: Tensor, group: Group) -> None:
        self.param, self.group, self.x = param, group, local(param)
        self.dtype = working_dtype(param.dtype)
        self.strides = torch.empty_like(self.x, device="meta").stride()
        self.in_place = self.dtype is param.dtype and self.x.stride() == self.strides
        self.y = self.grad = self.x
        self.updates = 0
        """How many gradients the base optimizer's moments have seen."""

    @cached_property
    def old(self) -> Tensor:
        return torch.empty_like(self.x)

    @cached_property
    def spare(self) -> Tensor:
        """A buffer for the solver."""
        return self.blank()

    @cached_property
    def scaling(self) -> Tensor:
        """A buffer for 1/W."""
        return self.blank()

    def blank(self) -> Tensor:
        """A new tensor laid out as ``y`` is."""
        return torch.empty_like(self.x, dtype=self.dtype)

    def conform(self, tensor: Tensor) -> Tensor:
        """``tensor`` laid out as ``y`` is; the fused kernels take that for granted."""
        if tensor.dtype is self.dtype and tensor.stride() == self.strides:
            return tensor
        return self.blank().copy_(tensor)

    def open(self) -> None:
        """Start a stand-in for ``y`` at the stored point."""
        self.y = self.blank().copy_(self.x)

    def store(self) -> None:
        """Make ``y`` the stored point."""
        if not self.in_place:
            self.x.copy_(self.y)

    @property
    def sign(self) -> float:
        """The sign with which a force that is to be descended joins the gradient."""
        return -1.0 if self.group["maximize"] else 1.0
