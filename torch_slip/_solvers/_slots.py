"""A parameter as the solvers see it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._torch import foreach_copy_, is_distributed, local
from .._vector import working_dtype

Group = dict[str, Any]

_MIN_RATE = 1e-18  # Below it, the squares of a step underflow in float32.


def rate(group: Group) -> float:
    """The learning rate of a param group. An optimizer that sets its own counts as having 1."""
    lr = group.get("lr")
    lr = 1.0 if lr is None else float(lr)
    return lr if lr >= _MIN_RATE else 0.0


class Traits(NamedTuple):
    """What is known of the optimizer of a param group. The defaults are safe for any.

    Attributes:
        plain: Its step is a known number times the gradient, as in SGD without momentum.
        adaptive: Its step does not grow with the gradient, as in Adam.
        elementwise: It scales each element of the gradient on its own, unlike Muon.
        sparse: It moves only the rows that a sparse gradient has.
    """

    plain: bool = False
    adaptive: bool = True
    elementwise: bool = False
    sparse: bool = False


class Slot:
    """A parameter with its param group and its optimizer state.

    Attributes:
        x: The part of the parameter that this process stores.
        dtype: The *working dtype* of a step's arithmetic: float32 for half-precision parameters.
        state: The parameter's optimizer state, which checkpoints hold.
        kind: Equal for slots whose tensors can be concatenated and stepped together.
        is_native: Whether the fused kernels can take ``x`` as it is.
        moments: This process's part of the moments of ``SLIP`` or ``SLIPAdam``.
        rows: Under a sparse gradient, the only rows that this step reads or moves; otherwise None.
        updates: How many gradients the optimizer's moments have seen.
    """

    def __init__(self, param: Tensor, group: Group, traits: Traits, state: dict[str, Any]) -> None:
        self.param, self.group, self.traits, self.state = param, group, traits, state
        self.x, self.dtype = local(param).detach(), working_dtype(param.dtype)
        self.is_sharded = is_distributed(param)
        self.kind = id(group), param.dtype, self.x.device, self.is_sharded
        self.strides = torch.empty_like(self.x, device="meta").stride()
        self.is_native = self.x.dtype is self.dtype and self.x.stride() == self.strides
        self.moments: list[Tensor] = []
        self.rows: Tensor | None = None
        self.updates = 0

    def has_sparse_step(self) -> bool:
        """Whether the optimizer will move only the rows that the present gradient has."""
        grad = self.param.grad
        is_sparse = self.traits.sparse and grad is not None and grad.is_sparse
        return is_sparse and grad.sparse_dim() == 1 and not grad.is_complex()  # type: ignore[union-attr]

    def read(self) -> Tensor:
        """The stored point."""
        return self.x if self.rows is None else self.x.index_select(0, self.rows)

    def as_sparse(self, gradient: Tensor) -> Tensor:
        """A dense ``gradient`` of the ``rows`` alone as a sparse one. Any other stays as it is."""
        if self.rows is None or gradient.is_sparse:
            return gradient
        return torch.sparse_coo_tensor(
            *(self.rows[None], gradient.to(self.x.dtype), self.x.shape),
            device=self.x.device,
            is_coalesced=True,
            check_invariants=False,
        )

    def blank(self) -> Tensor:
        """A new tensor in the working dtype, laid out as the parameter is."""
        return torch.empty_like(self.x, dtype=self.dtype)

    def conform(self, tensor: Tensor) -> Tensor:
        """``tensor`` in the dtype and layout of ``blank``, which the fused kernels need."""
        if tensor.dtype is self.dtype and tensor.stride() == self.strides:
            return tensor
        return self.blank().copy_(tensor)


def store(points: Mapping[Slot, Tensor]) -> None:
    """Write each of ``points`` to its parameter, unless it is that very tensor."""
    targets, sources = [], []
    for slot, point in points.items():
        if slot.rows is not None:
            slot.x.index_copy_(0, slot.rows, point.to(slot.x.dtype))
        elif point is not slot.x:
            targets.append(slot.x)
            sources.append(point)
    if targets:
        foreach_copy_(targets, sources)
