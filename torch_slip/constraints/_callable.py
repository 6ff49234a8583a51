"""Constraints written as Python callables and differentiated by autograd."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._functions._function import EqualFunction, Function
from .._sets._arguments import Bound, constant, interval, positive
from .._sets._protocol import Block, Constraint, Scope
from ..errors import ConstraintError


class Between(Constraint):
    """lower < fn() < upper elementwise, with one evaluation and one gradient of ``fn``.

    Args:
        fn: Takes no argument, and computes a tensor from the parameters on each call.
        lower: A number, or a tensor that broadcasts to the output. None or an infinity leaves the
            side open. It may be changed between steps.
        upper: Likewise.

    >>> w = torch.nn.Parameter(torch.zeros(3))
    >>> constraints = [Between(lambda: w.mean(), -0.1, 0.1)]
    """

    runs_the_model = True

    def __init__(self, fn: Callable[[], Tensor], lower: Bound = None, upper: Bound = None) -> None:
        require_plain_callable(fn, "The function of Between")
        self._fn, self.lower, self.upper = fn, lower, upper
        self._bounds("Between")

    def _bounds(self, label: str) -> tuple[Tensor, Tensor]:
        lower, upper = interval(self.lower, self.upper, label)
        if (lower == upper).any():
            raise ConstraintError(
                f"{label} has equal bounds, which leave no interior. Leave a gap between them, "
                "or use Equal, or LinearEquality if the function is linear."
            )
        return lower, upper

    def limits(self) -> list[Any]:
        return [self.lower, self.upper]

    def bind(self, label: str, scope: Scope) -> list[Block]:
        return [Function(label, self._fn, scope, self._bounds(label))]


class Equal(Constraint):
    """|fn() − target| <= tolerance elementwise, for any differentiable ``fn``.

    Args:
        fn: Takes no argument, and computes a tensor from the parameters on each call.
        target: A number, or a tensor that broadcasts to the output. It may be changed between
            steps.
        tolerance: By default, twice the measured rounding error of ``fn``. It may be changed
            between steps.

    >>> w = torch.nn.Parameter(torch.ones(3))
    >>> constraints = [Equal(lambda: w.square().sum(), 3)]
    """

    runs_the_model = True

    def __init__(
        self,
        fn: Callable[[], Tensor],
        target: float | Tensor = 0,
        *,
        tolerance: float | None = None,
    ) -> None:
        require_plain_callable(fn, "The function of Equal")
        self._fn, self.target, self.tolerance = fn, target, tolerance
        self._checked("Equal")

    def _checked(self, label: str) -> tuple[Tensor, float | None]:
        target = constant(self.target, "target", label)
        if not target.isfinite().all():
            raise ConstraintError(f"{label} has a NaN or an infinity in its target. Correct it.")
        given = self.tolerance
        return target, None if given is None else positive(given, "tolerance", label)

    def limits(self) -> list[Any]:
        return [self.target, self.tolerance]

    def bind(self, label: str, scope: Scope) -> list[Block]:
        target, tolerance = self._checked(label)
        bounds = target.new_full((), -math.inf), target
        return [EqualFunction(label, self._fn, scope, bounds, tolerance)]


class Negative(Constraint):
    """fn() < 0 elementwise: what a bare callable in the list of constraints means."""

    def __init__(self, fn: Callable[[], Tensor]) -> None:
        self._fn = fn

    def bind(self, label: str, scope: Scope) -> list[Block]:
        return [Function(label, self._fn, scope, None)]


def require_plain_callable(fn: Any, label: str) -> None:
    """Refuse anything that cannot be called without arguments."""
    if not callable(fn):
        raise ConstraintError(
            f"{label} is a {type(fn).__name__}, but must be a callable. Wrap the expression so "
            "that it can be evaluated again: lambda: w.square().sum() - 1."
        )
    if needed := needed_arguments(fn.forward if isinstance(fn, torch.nn.Module) else fn):
        raise ConstraintError(
            f"{label} needs the arguments {needed}, but is called with none. "
            "Close over them: lambda: fn(model)."
        )


def needed_arguments(fn: Any) -> inspect.Signature | None:
    """The signature of ``fn``, if it is known to need arguments."""
    try:
        (signature := inspect.signature(fn)).bind()
    except TypeError:
        return signature
    except ValueError:  # Some built-in functions have no signature.
        pass
    return None
