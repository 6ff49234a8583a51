"""Reading the loss's gradients, which are never written to."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from .._distributed._ranks import Ranks
from .._distributed._shards import local_like
from .._solvers._protocol import Gradients
from .._solvers._slots import Slot
from .._torch import local
from ..errors import GradientError


def gradients_of(slots: Iterable[Slot]) -> Gradients:
    """This process's part of each gradient that exists, negated where the loss is maximized."""
    found = Gradients()
    for slot in slots:
        grad = slot.param.grad
        if grad is None:
            continue
        if grad.layout is not torch.strided and (grad.is_complex() or not grad.is_sparse):
            grad = grad.to_dense()
        if type(grad) is not Tensor or grad.is_complex():
            grad = local_like(grad, slot.param)
        found[slot] = -grad if slot.group.get("maximize") else grad
    return found


def require_finite_gradients(groups: list[dict[str, Any]], ranks: Ranks) -> None:
    """Raise on every rank if a gradient holds a NaN or an infinity on any of them."""
    places = [(g, i) for g, group in enumerate(groups) for i in range(len(group["params"]))]
    flags = []
    for g, i in places:
        grad = groups[g]["params"][i].grad
        if grad is None or not groups[g]["params"][i].requires_grad:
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
