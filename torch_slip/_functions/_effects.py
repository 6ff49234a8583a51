"""Keeping a callable from changing its model, and the model's hooks from changing its gradient."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._distributed._shards import graph_of
from .._torch import gradient_hooks, local, version
from ..errors import ConstraintError


def without_gradient_hooks(params: Iterable[Tensor]) -> AbstractContextManager[None]:
    """A context in which no ``register_hook`` of ``params`` fires. Those are for the loss."""
    tables = list(filter(None, map(gradient_hooks, params)))
    return _emptied(tables) if tables else nullcontext()


@contextmanager
def _emptied(tables: list[dict[int, Any]]) -> Iterator[None]:
    contents = [dict(table) for table in tables]
    try:
        for table in tables:
            table.clear()
        yield
    finally:
        for table, content in zip(tables, contents):
            table.update(content)


def refuse_reentrant_checkpoint(output: Tensor, label: str) -> None:
    """Refuse an ``output`` whose graph leaves out the parameters of a checkpointed part."""
    if any(node.name() == "CheckpointFunctionBackward" for node in graph_of(output)):
        raise ConstraintError(
            f"{label} runs reentrant activation checkpointing, which hides parameters from its "
            "gradient. Pass use_reentrant=False to checkpoint(), or in Transformers, "
            'gradient_checkpointing_kwargs={"use_reentrant": False}.'
        )


class _Saved(NamedTuple):
    """A buffer as it was before its module ran."""

    module: nn.Module
    name: str
    tensor: Tensor
    copy: Tensor
    version: int

    def is_changed(self) -> bool:
        """A write counts even if it kept the value, which it may not do at other parameters."""
        now = getattr(self.module, self.name, None)
        if version(self.tensor) != self.version:
            return True
        if now is None or now.shape != self.copy.shape:
            return False  # A cache has been built anew, for another size of input.
        if now.layout != torch.strided or now.is_quantized:
            return False
        new, old = local(now).to(self.copy), self.copy
        return not ((new == old) | ((new != new) & (old != old))).all()

    def restore(self) -> None:
        stored = local(self.tensor)
        with torch.no_grad():
            if stored.shape != self.copy.shape:
                stored.resize_(self.copy.shape)
            stored.copy_(self.copy)
        if getattr(self.module, self.name, None) is not self.tensor:
            setattr(self.module, self.name, self.tensor)


class Buffers:
    """The buffers of the modules that constraint ``label`` runs, which it must leave alone."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._seen: set[nn.Module] = set()
        self._saved: list[_Saved] = []
        self._tensors: list[Tensor] = []

    def save(self, root: nn.Module) -> None:
        """Copy the buffers of ``root`` and its children, which hooks miss in a scripted module."""
        for module in () if root in self._seen else root.modules():
            if module not in self._seen:
                self._seen.add(module)
                self._saved += [
                    _Saved(module, name, tensor, local(tensor).detach().clone(), version(tensor))
                    for name, tensor in module.named_buffers(recurse=False)
                    if not (nn.parameter.is_lazy(tensor) or tensor.is_meta or tensor.is_inference())
                ]

    def require_unchanged(self) -> None:
        """Put back those that have changed since ``save``, and raise if any has."""
        saved, self._saved, self._seen = self._saved, [], set()
        self._tensors = [entry.tensor for entry in saved]
        changed = [entry for entry in saved if entry.is_changed()]
        for entry in changed:
            entry.restore()
        if changed:
            module, name = changed[0].module, changed[0].name
            kind = getattr(module, "original_name", type(module).__name__)
            raise self.refusal(f"the buffer {name} of {kind}, which has been put back")

    def writes(self) -> int:
        """A number that grows when one of them is written to. It is cheap enough for each call."""
        return sum(map(version, self._tensors))

    def refusal(self, what: str) -> ConstraintError:
        """The error for a callable that has updated ``what``."""
        return ConstraintError(
            f"{self._label} updates {what}. So each check would change the model, as it would "
            "change BatchNorm statistics in training mode. Switch that off as model.eval() does: "
            "inside the constraint, run the model under `with eval_mode(model):`, from "
            "torch_slip.constraints. Where the mode has no effect, disable a quantizer's observer "
            "inside the constraint, or export the model in evaluation mode."
        )
