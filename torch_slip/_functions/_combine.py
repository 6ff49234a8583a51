"""A function of means, such as a ratio, made linear in one batch's means: the delta method."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._vector import WIDE, working_dtype
from ..errors import ConstraintError

Combine = Callable[[Tensor], Tensor]

_TINY = 1e-12


def _combined(combine: Combine, means: Tensor, label: str) -> Tensor:
    """``combine(means)``, once it is known to be a floating-point tensor."""
    try:
        output = combine(means)
    except Exception as error:
        error.add_note(f"Raised by combine= of {label}, on means of shape {tuple(means.shape)}.")
        raise
    if not (isinstance(output, Tensor) and output.is_floating_point() and output.numel()):
        raise ConstraintError(
            f"combine= of {label} must return one floating-point tensor, but returned {output!r}. "
            "Write, for example, combine=lambda means: means[0] / means[1]."
        )
    return output


class Tangent:
    """``combine`` to first order about ``center``, or the identity if there is no ``combine``.

    The mean of a ratio over batches is biased, but the mean of its tangent is the tangent at the
    mean. So a batch's value under the tangent can be averaged like any other.

    All tensors are flat, in float64 on the CPU. ``combine`` itself gets one in the shape and
    on the device of ``like``. An output that is not finite at the center, such as 0/0, is NaN.
    ``presence`` is the share of batches in which each mean is not NaN.
    """

    def __init__(
        self,
        combine: Combine | None,
        center: Tensor,
        like: Tensor,
        label: str,
        presence: Tensor | float = 1.0,
    ) -> None:
        self._presence = presence
        self._center, self._is_identity = center, combine is None
        self.shape, self.value = like.shape, center
        if combine is None:
            return
        means = center.to(working_dtype(like.dtype)).to(like.device).view(like.shape)
        value = _combined(combine, means.clone(), label)
        self.shape, self.value = value.shape, flat(value).nan_to_num(math.nan, math.nan, math.nan)
        with torch.enable_grad():
            if self.value.isnan().any():  # The gradient of one 0/0 would spoil those of the rest.
                means = means.masked_fill(means == 0, _TINY)
            self._means = means.detach().requires_grad_()
            self._output = _combined(combine, self._means.clone(), label).flatten()
            if not self._output.requires_grad:
                raise ConstraintError(
                    f"combine= of {label} must be differentiable in the means. Write it with "
                    "PyTorch's operations, and join several outputs with torch.stack."
                )
            # Jᵀw is linear in w, and its own backward pass gives Jv with no matrix formed.
            self._weights = torch.zeros_like(self._output, requires_grad=True)
            (self._pulled,) = torch.autograd.grad(
                self._output, self._means, self._weights, create_graph=True
            )

    def __call__(self, means: Tensor) -> Tensor:
        """The outputs for one batch's ``means``. A mean that is NaN counts as the center."""
        if self._is_identity:
            return means
        offset = ((means - self._center) / self._presence).nan_to_num(0.0)
        return self.value + _backward(self._pulled, self._weights, offset)

    def pull_back(self, weights: Tensor) -> Tensor:
        """The weights of the means that amount to these ``weights`` of the outputs."""
        if self._is_identity:
            return weights
        pulled = _backward(self._output, self._means, weights) / self._presence
        return pulled.nan_to_num(0.0, 0.0, 0.0)


def _backward(output: Tensor, source: Tensor, weights: Tensor) -> Tensor:
    seed = weights.to(output.dtype).to(output.device).view(output.shape)
    return flat(torch.autograd.grad(output, source, seed, retain_graph=True)[0])


def flat(tensor: Tensor) -> Tensor:
    """A flat copy in float64 on the CPU. Some devices have no float64."""
    return tensor.detach().cpu().to(WIDE, copy=True).flatten()
