"""Calling the user's function: checks on what it returns, its modes, and agreement of the ranks."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .._distributed._shards import refuse_gathered_copies
from .._sets._protocol import Scope
from .._torch import is_distributed
from .._vector import WIDE, rounding
from ..errors import ConstraintError
from ._effects import Buffers, refuse_reentrant_checkpoint, without_gradient_hooks
from ._eval_mode import is_switched_off, switched_off
from ._fully_sharded import FullySharded
from ._probe import refusing_stateful_modules, watching_modules, without_cudnn

_ROUNDOFFS = 16
"""Values count as the same if they differ by at most this many rounding errors."""


class Caller:
    """Calls ``fn``, the function of constraint ``label``. Gradients must be on."""

    def __init__(self, label: str, fn: Callable[[], Tensor], scope: Scope) -> None:
        self.label, self._fn, self._scope = label, fn, scope
        self.latest: Tensor | None = None
        self.shape: torch.Size | None = None
        self.roundoff: Tensor | None = None
        """The rounding error of each element of the flat output, once it has been measured."""
        self.fully_sharded = FullySharded()
        self._switched_off: list[nn.Module] = []
        self._avoids_cudnn, self._buffers = False, Buffers(label)
        self._devices = {param.device for param in scope.movable}
        """The parameters' devices, to which the output of an offloaded model is moved."""

    def own(self) -> Tensor:
        """This rank's output."""
        return self._together(self._guarded_call)

    def _together(self, call: Callable[[], Tensor]) -> Tensor:
        output: Any = self._scope.ranks.together(call, self.label)
        return output.full_tensor() if is_distributed(output) else output

    def agreed(self) -> Tensor:
        """The output, with the same value on every rank."""
        output = self._agreed()
        self.latest = output.detach()
        return output

    def _agreed(self) -> Tensor:
        ranks, output = self._scope.ranks, self.own()
        if ranks.group is None:
            return output
        own = output.detach()
        if ranks.averages and not ranks.sharded:
            return output - own + ranks.mean(own)
        high, low = ranks.max(torch.stack([own, -own]))
        gap = (high + low).nan_to_num(0.0, posinf=0.0)
        if (gap > self.tolerance(torch.maximum(high, low))).any():
            raise ConstraintError(
                f"{self.label} differs between ranks by {float(gap.max()):.3g}, so it reads "
                "rank-local data. Give every rank the same samples, or, on unsharded parameters, "
                'pass across_ranks="mean" to constrain the mean over the ranks.'
            )
        return output - own + high

    def tolerance(self, size: Tensor) -> Tensor:
        """How far two outputs of about this ``size`` may differ through rounding."""
        least = rounding(size.dtype) * size.abs().to(WIDE)
        return _ROUNDOFFS * (
            least if self.roundoff is None else least.maximum(self.roundoff.view(size.shape))
        )

    def twice(self) -> tuple[Tensor, Tensor]:
        """This rank's output from two calls, which may use no dropout and update no buffer."""
        first, second = self.watched(), self.own().detach()
        if self.shape is None and self._scope.ranks.differ(first.numel()):
            raise ConstraintError(f"{self.label} must return the same shape on every rank.")
        self.shape = first.shape
        return first, second

    def watched(self, statistical: bool = False) -> Tensor:
        """The first of those calls. It notes the modules' modes, for the backward pass."""
        in_eval_mode: dict[nn.Module, bool] = {}

        def note(module: nn.Module) -> None:
            if statistical:
                self.fully_sharded.note(module)
            if is_switched_off(module):
                in_eval_mode[module] = module.training

        def call() -> Tensor:
            guard = refusing_stateful_modules(self.label, statistical)
            with guard as self._buffers, watching_modules(note):
                output = self._checked_call()
            refuse_reentrant_checkpoint(output, self.label)
            return output

        output = self._together(call).detach().clone()
        self._switched_off = list(in_eval_mode)
        recurrent = (
            m for m, training in in_eval_mode.items() if isinstance(m, nn.RNNBase) and not training
        )
        self._avoids_cudnn = any(p.is_cuda for module in recurrent for p in module.parameters())
        return output

    def backward_modes(self) -> AbstractContextManager[None]:
        """No gradient hooks, and the modes of the forward pass, which checkpointing runs again."""
        now_training = [module for module in self._switched_off if not is_switched_off(module)]
        unhooked = without_gradient_hooks(self._scope.movable)
        return _both(switched_off(now_training), unhooked) if now_training else unhooked

    def _guarded_call(self) -> Tensor:
        """The call, with a check on the buffers, which a module may start to update later."""
        writes, output = self._buffers.writes(), self._checked_call()
        if writes != self._buffers.writes():
            raise self._buffers.refusal("a module's buffers, and has now done so once")
        return output

    def _checked_call(self) -> Tensor:
        torch.clear_autocast_cache()
        try:
            output = without_cudnn(self._fn) if self._avoids_cudnn else self._fn()
        except Exception as error:
            error.add_note(f"Raised by {self.label}. The parameters are as they were.")
            raise
        if not isinstance(output, Tensor) or not output.is_floating_point():
            kind = f"{output.dtype} tensor" if torch.is_tensor(output) else type(output).__name__
            raise ConstraintError(
                f"{self.label} returned a {kind}, but must return one floating-point tensor that "
                "is below 0 when it holds. Return `value - limit`, with no comparison, .item() or "
                "float(), and join several with torch.stack."
            )
        if self.shape is not None and output.shape != self.shape:
            raise ConstraintError(
                f"{self.label} changed shape from {tuple(self.shape)} to {tuple(output.shape)}. "
                "Return the same shape on every call, with a negative constant in unused outputs."
            )
        if not output.numel():
            raise ConstraintError(
                f"{self.label} returned an empty tensor. Return at least one output."
            )
        if self._scope.ranks.sharded and not self.fully_sharded:
            refuse_gathered_copies(output, self._scope.params, self.label)
        return output.to(next(iter(self._devices))) if len(self._devices) == 1 else output


@contextmanager
def _both(
    outer: AbstractContextManager[None], inner: AbstractContextManager[None]
) -> Iterator[None]:
    with outer, inner:
        yield
