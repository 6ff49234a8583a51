"""The autograd and autocast state in which constraints are evaluated and steps are taken."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import TypeVar

import torch
from torch import Tensor

from ._host import host_for

T = TypeVar("T")

_AUTOCAST_DEVICES = ("cpu", "cuda", "xpu", "mps")


def without_autograd(action: Callable[[], T], params: Iterable[Tensor] = ()) -> T:
    """Run ``action`` with gradients, autocast and inference mode off, whatever the caller has on.

    Autocast caches its copies of the weights, so under it a check after an update would see the
    old point. The cache is cleared at the end too, for the caller's next forward pass. Float64
    works within ``action`` even if the device of ``params`` has none.
    """
    recording = torch.is_grad_enabled()
    try:
        with host_for(params):
            result = _without_modes(action)
        torch.set_grad_enabled(recording)
    except BaseException:  # An interrupt inside a finally block would leave the gradients off.
        torch.set_grad_enabled(recording)
        raise
    return result


def _without_modes(action: Callable[[], T]) -> T:
    casting = list(filter(torch.is_autocast_enabled, _AUTOCAST_DEVICES))
    try:
        if not (casting or torch.is_inference_mode_enabled()):
            torch.set_grad_enabled(False)
            return action()
        with ExitStack() as stack:
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
            for device in casting:
                stack.enter_context(torch.autocast(device, enabled=False))
            return action()
    finally:
        torch.clear_autocast_cache()
