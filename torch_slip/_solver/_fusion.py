"""``compile=True``: the step's pure functions of tensors, fused by ``torch.compile``."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextvars import ContextVar, copy_context
from functools import cache, wraps
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._vector import WIDE

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

_FUSING = ContextVar("fusing", default=False)
_failures: list[str] = []


def fusing(action: Callable[[], T]) -> T:
    """Run ``action`` with every ``fusable`` function compiled."""
    context = copy_context()
    context.run(_FUSING.set, True)
    return context.run(action)


def fusable(function: F) -> F:
    """Mark a function that writes at most to its last argument, and has floats only as operands.

    When it is compiled they become tensors, so that a new rate, μ or θ compiles nothing anew.
    """

    @cache
    def compiled() -> Callable[..., Any]:
        return torch.compile(function, dynamic=True)

    @wraps(function)
    def choose(*arguments: Any) -> Any:
        if torch.compiler.is_compiling() or _failures or not _FUSING.get():
            return function(*arguments)
        try:
            return compiled()(*map(_as_tensors, arguments))
        except RuntimeError as error:
            result = function(*arguments)  # An error that is not the compiler's comes again here.
            _failures.append(str(error).strip().partition("\n")[0])
            warnings.warn(
                f"compile=True has no effect, because torch.compile failed: {_failures[0]} "
                "The steps run as usual. Install a C++ compiler, or leave the option out.",
                stacklevel=2,
            )
            return result

    return choose  # type: ignore[return-value]


def plus(x: Tensor, y: Tensor, factor: Tensor | float, out: Tensor | None) -> Tensor:
    """x + factor·y in one pass, compiled or not, and in ``out`` unless that is None."""
    if torch.compiler.is_compiling():
        return x + factor * y if out is None else out.copy_(x + factor * y)
    if isinstance(factor, Tensor):
        return torch.addcmul(x, y, factor, out=out)
    return torch.add(x, y, alpha=factor, out=out)


def _as_tensors(argument: Any) -> Any:
    if isinstance(argument, float):
        return torch.full((), argument, dtype=WIDE, device="cpu")
    if isinstance(argument, Tensor):
        return argument.detach()
    if hasattr(argument, "_make"):  # A named tuple.
        return argument._make(map(_as_tensors, argument))
    return argument
