"""Guards under which a callable is first tried."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from torch import nn

from ..errors import ConstraintError


def eagerly() -> AbstractContextManager[Any]:
    """A context in which compiled models run as plain Python, and nothing is compiled."""
    return torch.compiler.set_stance("force_eager")


@contextmanager
def refusing_stateful_modules(label: str) -> Iterator[None]:
    """Raise before constraint ``label`` runs a module that is random, learns or is sharded."""
    thread = threading.get_ident()

    def check(module: nn.Module, _: Any) -> None:
        reason = _objection(module) if threading.get_ident() == thread else None
        if reason:
            raise ConstraintError(f"{label} runs {type(module).__name__} {reason}")

    handle = nn.modules.module.register_module_forward_pre_hook(check)
    try:
        yield
    finally:
        handle.remove()


def _objection(module: nn.Module) -> str | None:
    remedy = "Call model.eval() inside the constraint and put the mode back afterwards."
    if any(base.__name__ == "FSDPModule" for base in type(module).__mro__):
        return (
            "under FSDP, whose forward pass gives the sharded parameters no gradient. Under "
            "fully_shard, write constraints on the weights alone, or use DDP."
        )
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
