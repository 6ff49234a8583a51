"""The checks under which a callable is first tried."""

from __future__ import annotations

import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._distributed._shards import graph_of
from .._torch import DropoutLayer
from ..errors import ConstraintError
from ._effects import Buffers
from ._fully_sharded import is_fully_sharded

_HOOK_NOTICE = re.compile(r"Using `torch\.compile\(module\)` when there are global hooks")


def eagerly() -> AbstractContextManager[Any]:
    """A context in which compiled models run as plain Python, and nothing is compiled."""
    return torch.compiler.set_stance("force_eager")


def without_cudnn(fn: Callable[[], Tensor]) -> Tensor:
    """Call ``fn`` on PyTorch's own kernels, which can differentiate an RNN in evaluation mode."""
    enabled = torch.backends.cudnn.enabled
    try:
        torch.backends.cudnn.enabled = False
        return fn()
    finally:
        torch.backends.cudnn.enabled = enabled


def random_states(device: torch.device) -> list[list[int]]:
    """The states of the default generators of the CPU and of ``device``."""
    states = [torch.get_rng_state()]
    if device.type in ("cuda", "xpu", "mps"):
        states.append(torch.get_device_module(device).get_rng_state(device))
    return [state.tolist() for state in states]


class OpCounter(TorchFunctionMode):
    """Collects the ``dtypes`` of floating-point results, and counts their ``elements``."""

    def __init__(self) -> None:
        self.dtypes: set[torch.dtype] = set()
        self.elements = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for part in result if isinstance(result, tuple) else [result]:
            if isinstance(part, Tensor) and part.is_floating_point():
                self.dtypes.add(part.dtype)
                self.elements += part.numel()
        return result


def uses_a_decomposition(output: Tensor) -> bool:
    """Whether ``output`` was computed through an SVD or an eigendecomposition."""
    return any(re.match("Linalg(Svd|Eig)", node.name()) for node in graph_of(output))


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


@contextmanager
def refusing_stateful_modules(label: str, statistical: bool = False) -> Iterator[Buffers]:
    """Raise if constraint ``label`` runs a module that is random, sharded or updates buffers.

    A ``statistical`` constraint may run the first two.
    """
    buffers = Buffers(label)

    def check(module: nn.Module) -> None:
        if reason := _objection(module, statistical):
            raise ConstraintError(f"{label} runs {type(module).__name__} {reason}")
        buffers.save(module)

    try:
        with watching_modules(check):
            yield buffers
    finally:
        buffers.require_unchanged()


def _objection(module: nn.Module, statistical: bool) -> str | None:
    if is_fully_sharded(module) and not statistical:
        return (
            "under FSDP, whose forward pass gives the sharded parameters no gradient. Under "
            "fully_shard, write constraints on the weights alone, use Expected, or use DDP."
        )
    if isinstance(module, nn.parallel.DistributedDataParallel):
        return "itself, which does not support autograd.grad. Call model.module in the constraint."
    if isinstance(module, DropoutLayer) and module.training and module.p > 0 and not statistical:
        return (
            "in training mode, so dropout makes it random and no step can be checked. Switch it "
            "off as model.eval() does: inside the constraint, run the model under `with "
            "eval_mode(model):`, from torch_slip.constraints."
        )
    return None
