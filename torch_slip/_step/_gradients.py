"""Reading the loss's gradients, which are never written to."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._ranks import Ranks
from .._shards import local, local_like
from .._vector import WIDE
from ..errors import GradientError
from ._slot import Slot


def ceiling(dtype: torch.dtype) -> float:
    """The largest gradient whose step can be squared and summed without overflow."""
    return 1e60 if dtype is WIDE else 1e12


def gradient_of(slot: Slot, sparse: bool = False) -> Tensor:
    """The gradient of ``slot`` for the kernels: zero if there is none, dense unless allowed."""
    grad = slot.param.grad
    if grad is None:
        return slot.blank().zero_()
    if type(grad) is Tensor and grad.dtype is slot.dtype and grad.layout is torch.strided:
        return grad if grad.stride() == slot.strides else slot.conform(grad)
    if grad.layout is not torch.strided:
        if sparse and slot.in_place:
            return grad
        grad = grad.to_dense()
    return slot.conform(grad if slot.x is slot.param else local_like(grad, slot.param))


def excess_size(tensors: Sequence[Tensor], device: torch.device) -> Tensor:
    """A number for each of ``tensors``: below 0 if it is finite and within the ``ceiling``."""
    dense, limit, apart = [], math.inf, False
    for tensor in tensors:
        dense.append(tensor._values() if tensor.is_sparse else tensor)
        limit, apart = min(limit, ceiling(tensor.dtype)), apart or tensor.device != device
    norms = torch._foreach_norm(dense)
    return torch.stack([norm.to(device) for norm in norms] if apart else norms).sub_(limit)


def require_finite_gradients(groups: list[dict[str, Any]], ranks: Ranks) -> None:
    """Raise on every rank if a gradient holds a NaN or an infinity on any of them."""
    places = [(g, i) for g, group in enumerate(groups) for i in range(len(group["params"]))]
    flags = []
    for g, i in places:
        grad = groups[g]["params"][i].grad
        if grad is None:
            flags.append(torch.zeros((), dtype=torch.bool, device=ranks.device))
        else:
            values = local(grad) if grad.layout is torch.strided else grad.to_dense()
            flags.append(~values.isfinite().all().to(ranks.device))
    for (g, i), bad in zip(places, ranks.read(torch.stack(flags))):
        if bad:
            group = groups[g]
            name = group["param_names"][i] if "param_names" in group else f"{i} of group {g}"
            raise GradientError(
                f"The gradient of parameter {name}, of shape {tuple(group['params'][i].shape)}, is "
                "not finite: it holds a NaN or an infinity. Nothing was changed. Skip this batch, "
                "lower the learning rate, or use a GradScaler in float16."
            )
