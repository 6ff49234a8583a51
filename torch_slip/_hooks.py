"""PyTorch's wrapper around ``step()``, entered only when someone is listening.

It runs the step hooks and opens a profiler range, and the range alone costs as much as a whole
step of ``SGD`` on a small model.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any

from torch.optim import Optimizer


def hooked_on_demand(step: Callable[..., Any]) -> Callable[..., Any]:
    """``Optimizer.profile_hook_step``. If PyTorch renames a registry, the wrapper always runs."""
    hooked = Optimizer.profile_hook_step(step)
    optim, profiler = sys.modules[Optimizer.__module__], sys.modules["torch.autograd.profiler"]

    @wraps(step)
    def choose(self: Optimizer, *args: Any, **kwargs: Any) -> Any:
        listening = (
            getattr(self, "_optimizer_step_pre_hooks", True)
            or getattr(self, "_optimizer_step_post_hooks", True)
            or getattr(optim, "_global_optimizer_pre_hooks", True)
            or getattr(optim, "_global_optimizer_post_hooks", True)
            or getattr(profiler, "_is_profiler_enabled", True)
        )
        return (hooked if listening else step)(self, *args, **kwargs)

    return choose
