"""Differentiating a function that runs a model under ``fully_shard``.

Such a model computes with gathered copies of its parameters, so ``autograd.grad`` finds nothing for
the sharded ones. Only ``backward`` makes FSDP average the gradients and write them to ``.grad``.
"""

from __future__ import annotations

from typing import Any

from torch import Tensor, nn


def is_fully_sharded(module: nn.Module) -> bool:
    """Whether ``fully_shard`` has wrapped ``module``, told without importing that slow package."""
    return any(base.__name__ == "FSDPModule" for base in type(module).__mro__)


class FullySharded(dict[Any, None]):
    """The modules under ``fully_shard`` that a function has run, in that order."""

    def note(self, module: nn.Module) -> None:
        if is_fully_sharded(module):
            self[module] = None

    def reshard(self) -> None:
        """Drop the gathered copies, which would hide a change of the parameters."""
        for module in self:
            module.reshard()

    def parameters(self) -> list[Tensor]:
        self.reshard()
        return [param for module in self for param in module.parameters()]

    def gradients(self, output: Tensor, seed: Tensor, params: list[Tensor]) -> list[Tensor | None]:
        """As ``autograd.grad``. The ``.grad`` of the modules and of ``params`` are put back."""
        saved = {param: param.grad for param in (*params, *self.parameters())}
        try:
            for param in saved:
                param.grad = None
            output.backward(seed)
            return [param.grad for param in params]
        finally:
            self.reshard()
            for param, grad in saved.items():
                param.grad = grad
