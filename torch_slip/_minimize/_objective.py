"""The user's objective: checked, counted, and differentiated without touching ``.grad``."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._functions._effects import refuse_reentrant_checkpoint, without_gradient_hooks
from .._torch import local
from .._vector import Vector, rounding


class Objective:
    """Evaluates ``fn`` at the stored ``params``. ``gradient`` belongs to the latest ``value``."""

    def __init__(self, fn: Callable[[], Tensor], params: list[Tensor]) -> None:
        self._fn, self._params = fn, params
        self.evaluations = self.gradient_evaluations = 0
        self.rounding = max(rounding(p.dtype) for p in params)

    def first_value(self) -> float:
        """The value, after making sure that it is finite and depends on the parameters alone."""
        first, second = self.value(), self.value()
        refuse_reentrant_checkpoint(self._output, "The objective")
        if not math.isfinite(first):
            raise ValueError(
                f"The objective is {first} at the first feasible point. Start where it is finite, "
                "or add constraints that keep the parameters in its domain."
            )
        # Some GPU kernels add in a different order on each call.
        if not abs(first - second) <= 16 * self.rounding * abs(first):
            raise ValueError(
                f"The objective is random: two calls at the same parameters gave {first:.9g} and "
                f"{second:.9g}. Fix the batch and call model.eval(), or train with SLIP or "
                "SLIPAdam, which take noisy gradients."
            )
        return second

    def value(self) -> float:
        """f, which may be NaN or infinite."""
        self.evaluations += 1
        with torch.enable_grad():
            output = self._fn()
        if not (isinstance(output, Tensor) and output.is_floating_point() and output.numel() == 1):
            kind = type(output).__name__
            if isinstance(output, Tensor):
                kind = f"{output.dtype} tensor of shape {tuple(output.shape)}"
            raise ValueError(
                f"The objective returned a {kind}, but must return a floating-point tensor with "
                "one element. Reduce it with .sum() or .mean(), and leave out .item() and float()."
            )
        self._output = output
        self.rounding = max(self.rounding, rounding(output.dtype))
        return float(output.detach())

    def gradient(self) -> Vector:
        """∇f, with zeros for the parameters that f does not read."""
        self.gradient_evaluations += 1
        found: tuple[Tensor | None, ...] = (None,) * len(self._params)
        if self._output.requires_grad:
            try:
                with without_gradient_hooks(self._params):
                    found = torch.autograd.grad(self._output, self._params, allow_unused=True)
            except RuntimeError as error:
                error.add_note(
                    "minimize differentiates the objective itself. Compute the loss afresh in "
                    "each call, and return it without calling backward()."
                )
                raise
        if self.gradient_evaluations == 1 and all(part is None for part in found):
            raise ValueError(
                "The objective depends on none of params, as far as autograd can see. Remove "
                ".detach(), .item(), torch.tensor() and no_grad from it, and pass the tensors "
                "that it reads. To satisfy the constraints alone, call find_feasible."
            )
        return Vector(
            local(torch.zeros_like(param) if part is None else part.to_dense())
            for part, param in zip(found, self._params)
        )
