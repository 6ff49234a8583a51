"""Constraints written as Python callables and differentiated by autograd."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._shards import is_distributed, refuse_gathered_copies, shards_of
from .._vector import WIDE, largest, rounding
from ..errors import ConstraintError
from ._arguments import Bound, interval, require_broadcast
from ._autograd import Derivatives, Sides
from ._probe import eagerly, refusing_stateful_modules
from ._protocol import Block, Constraint, Linear, Scope


class Between(Constraint):
    """lower < fn() < upper elementwise, with one evaluation and one gradient of ``fn``.

    A bound is a number or a tensor that broadcasts to the output; ``None`` or an infinity leaves
    a side open. ``lower`` and ``upper`` may be assigned or edited in place between steps.

    >>> w = torch.nn.Parameter(torch.zeros(3))
    >>> constraints = [Between(lambda: w.mean(), -0.1, 0.1)]
    """

    def __init__(self, fn: Callable[[], Tensor], lower: Bound = None, upper: Bound = None) -> None:
        require_plain_callable(fn, "The function of Between")
        self._fn, self.lower, self.upper = fn, lower, upper
        self._bounds("Between")

    def _bounds(self, label: str) -> tuple[Tensor, Tensor]:
        lower, upper = interval(self.lower, self.upper, label)
        if (lower == upper).any():
            raise ConstraintError(
                f"{label} has equal bounds, which leave no interior. Leave a gap between them, "
                "or use LinearEquality if the function is linear."
            )
        return lower, upper

    def limits(self) -> list[Any]:
        return [self.lower, self.upper]

    def bind(self, label: str, scope: Scope) -> list[Block]:
        return [Function(label, self._fn, scope, self._bounds(label))]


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
    try:
        signature = inspect.signature(fn.forward if isinstance(fn, torch.nn.Module) else fn)
    except ValueError:
        return
    try:
        signature.bind()
    except TypeError as error:
        raise ConstraintError(
            f"{label} needs the arguments {signature}, but is called with none. "
            "Close over them: lambda: fn(model)."
        ) from error


class Function(Block):
    """The rows of a callable. ``params`` are those that its latest gradient reached."""

    opaque = True

    def __init__(
        self,
        label: str,
        fn: Callable[[], Tensor],
        scope: Scope,
        bounds: tuple[Tensor, Tensor] | None,
    ) -> None:
        super().__init__(label, [], scope)
        self._fn, self._scope = fn, scope
        self.shape: torch.Size | None = None
        output = self.probe()
        self.shape, self._output_dtype, self.device = output.shape, output.dtype, output.device
        for bound in bounds or ():
            require_broadcast(bound, output.shape, "a bound", label)
        self._sides = Sides(output, bounds)
        self.size, self.outputs = self._sides.size, self._sides.outputs
        self.outline, self.width = [list(output.shape)], self._sides.width
        self._derivatives = Derivatives(label, scope, self._sides)
        with eagerly():
            self.linearize()

    def probe(self) -> Tensor:
        """The output, after making sure that it is finite and depends on the parameters alone."""
        with eagerly(), refusing_stateful_modules(self.label), torch.enable_grad():
            first, second = self._output().detach().clone(), self._output().detach()
        if not first.isfinite().all():
            raise ConstraintError(
                f"{self.label} is not finite at the current parameters: it returns "
                f"{first[~first.isfinite()][0].item()}. Look for a log, a root or a division at 0, "
                "or an empty group, and start where the constraint is defined."
            )
        gap = float(largest((first - second).abs()))
        # Some GPU kernels add in a different order on each call.
        if not gap <= (0 if first.is_cpu else 16 * rounding(first.dtype) * first.abs().max()):
            raise ConstraintError(
                f"{self.label} is random: two calls at the same parameters differ by {gap:.3g}, so "
                "no step can be checked. Switch off dropout with model.eval() inside the "
                "constraint, and draw a new batch between steps, not inside it."
            )
        return first

    def _checked_call(self) -> Tensor:
        torch.clear_autocast_cache()
        try:
            output = self._fn()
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
                "Return the same rows on every call, with a negative constant for an unused one."
            )
        if not output.numel():
            raise ConstraintError(
                f"{self.label} returned an empty tensor. Return at least one row."
            )
        if self._scope.ranks.sharded:
            refuse_gathered_copies(output, self._scope.params, self.label)
        return output

    def _output(self) -> Tensor:
        """The callable's output, with the same value on every rank."""
        ranks = self._scope.ranks
        output: Any = ranks.together(self._checked_call, self.label)
        if is_distributed(output):
            output = output.full_tensor()
        if ranks.group is None:
            return output
        if self.shape is None and ranks.differ(output.numel()):
            raise ConstraintError(f"{self.label} must return the same shape on every rank.")
        own = output.detach()
        if ranks.averages and not ranks.sharded:
            return output - own + ranks.mean(own)
        high, low = ranks.max(torch.stack([own, -own]))
        gap = (high + low).nan_to_num(0.0, posinf=0.0)
        if (gap > 16 * rounding(own.dtype) * torch.maximum(high, low)).any():
            raise ConstraintError(
                f"{self.label} differs between ranks by {float(gap.max()):.3g}, so it reads "
                "rank-local data. Give every rank the same rows, or, on unsharded parameters, "
                'pass across_ranks="mean" to constrain the mean over the ranks.'
            )
        return output - own + high

    def value(self) -> Tensor:
        with torch.enable_grad():  # The callable may take gradients itself, of its inputs say.
            return self._sides.value(self._output())

    def linearize(self) -> Linear:
        with torch.enable_grad():
            if self.outputs > 1:  # A compiled backward pass runs only once.
                with eagerly():
                    linear = self._derivatives.of(self._output())
            else:
                linear = self._derivatives.of(self._output())
        if not linear.params:
            self._require_dependence()
        if list(map(id, linear.params)) != list(map(id, self.params)):
            self.params, self.shards = linear.params, shards_of(linear.params, self.label)
            self.rounding = max(
                map(rounding, [self._output_dtype, *(p.dtype for p in self.params)])
            )
        return linear

    def _require_dependence(self) -> None:
        """Accept a callable that nothing moves only if it reads parameters frozen for now."""
        frozen = [p for p in self._scope.params if not p.requires_grad and p.is_floating_point()]
        try:
            for param in frozen:
                param.requires_grad_(True)
            with eagerly(), torch.enable_grad():
                output = self._output().sum()
                reached = output.requires_grad and any(
                    gradient is not None
                    for gradient in torch.autograd.grad(
                        output,
                        [p for p in self._scope.params if p.requires_grad],
                        allow_unused=True,
                    )
                )
        finally:
            for param in frozen:
                param.requires_grad_(False)
        if self._scope.ranks.worst([float(reached)])[0]:
            return
        if not output.requires_grad:
            raise ConstraintError(
                f"{self.label} returned a detached tensor: it depends on no optimized parameter "
                "that autograd can see. Remove .detach(), .data, torch.tensor() and no_grad, and "
                "replace hard counts with smooth functions."
            )
        raise ConstraintError(
            f"{self.label} depends on no optimized parameter. Make it read the tensors that the "
            "optimizer holds; a lambda in a copied optimizer still reads the original model."
        )

    def floor(self, linear: Linear) -> Tensor:
        floor = self.rounding * (linear.magnitude() + self._sides.offset_size)
        return floor if self.width is None else torch.minimum(floor, self.width / 16)

    def multipliers(self, rows: Tensor) -> Tensor:
        return self._sides.unpack(rows.to(WIDE))
