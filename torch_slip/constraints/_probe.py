"""Guards under which a callable is first tried."""

from __future__ import annotations

import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from torch import nn

from ..errors import ConstraintError

_HOOK_NOTICE = re.compile(r"Using `torch\.compile\(module\)` when there are global hooks")


def eagerly() -> AbstractContextManager[Any]:
    """A context in which compiled models run as plain Python, and nothing is compiled."""
    return torch.compiler.set_stance("force_eager")


@contextmanager
def watching_modules(notify: Callable[[nn.Module], None]) -> Iterator[None]:
    """Call ``notify`` before each module that this thread runs."""
    thread = threading.get_ident()

    def hook(module: nn.Module, _: Any) -> None:
        if threading.get_ident() == thread:
            notify(module)

    # catch_warnings() would make Python forget which of the user's warnings it has already shown.
    filters: Any = warnings.filters
    silence = ("ignore", _HOOK_NOTICE, UserWarning, None, 0)
    filters.insert(0, silence)
    handle = None
    try:
        with nn.modules.module.register_module_forward_pre_hook(hook) as handle:
            yield
    finally:
        if handle is not None:  # Again, in case the first removal was interrupted.
            handle.remove()
        if silence in filters:
            filters.remove(silence)


def refusing_stateful_modules(label: str) -> AbstractContextManager[None]:
    """Raise before constraint ``label`` runs a module that is random, learns or is sharded."""

    def check(module: nn.Module) -> None:
        if reason := _objection(module):
            raise ConstraintError(f"{label} runs {type(module).__name__} {reason}")

    return watching_modules(check)


def _objection(module: nn.Module) -> str | None:
    remedy = "Call model.eval() inside the constraint and put the mode back afterwards."
    if any(base.__name__ == "FSDPModule" for base in type(module).__mro__):
        return (
            "under FSDP, whose forward pass gives the sharded parameters no gradient. Under "
            "fully_shard, write constraints on the weights alone, or use DDP."
        )
    if isinstance(module, nn.parallel.DistributedDataParallel):
        return "itself, which does not support autograd.grad. Call model.module in the constraint."
    if not module.training:
        return None
    if isinstance(module, nn.modules.dropout._DropoutNd) and module.p > 0:
        return f"in training mode, so dropout makes it random and no step can be checked. {remedy}"
    if isinstance(module, nn.modules.batchnorm._NormBase) and module.track_running_stats:
        return (
            "in training mode, so each check would change the BatchNorm statistics, and would "
            f"not hold for the model in evaluation mode. {remedy}"
        )
    return None
