"""Checks on the arguments of the built-in constraints."""

from __future__ import annotations

import math
import pickle
from collections.abc import Hashable, Iterable
from typing import Any

import torch
from torch import Tensor

from .._distributed._shards import is_distributed
from .._host import lacks_float64
from .._torch import local, version
from .._vector import WIDE
from ..errors import ConstraintError

Bound = float | Tensor | None


def one_tensor(tensor: Any, owner: str, real: bool = True) -> Tensor:
    """``tensor``, if it is a floating-point tensor, and ``real`` if it has to be."""
    if not isinstance(tensor, Tensor):
        raise ConstraintError(
            f"{owner} needs a tensor, but got {type(tensor).__name__}. "
            "Pass one such as layer.weight."
        )
    if tensor.is_complex() and real:
        raise ConstraintError(
            f"{owner} needs real tensors, not {tensor.dtype}. Complex ones work under L2Ball, "
            "MaxNorm, UnitNorm, SpectralNorm, Orthonormal and callables. Write the limit as a "
            "callable of x.real, x.imag or x.abs()."
        )
    if not local(tensor).is_floating_point():
        raise ConstraintError(f"{owner} needs floating-point tensors, not {tensor.dtype}.")
    return tensor


def tensor_list(tensors: Tensor | Iterable[Tensor], owner: str, real: bool = True) -> list[Tensor]:
    """One tensor or an iterable of tensors, as a list that is not empty."""
    given = tensors if isinstance(tensors, Iterable) and not torch.is_tensor(tensors) else [tensors]
    found = [one_tensor(tensor, owner, real) for tensor in given]
    if not found:
        raise ConstraintError(
            f"{owner} got no tensors. A generator can be read only once: call "
            "model.parameters() again."
        )
    return found


def positive(number: Any, name: str, owner: str) -> float:
    """``number`` as a float, if it is finite and above zero."""
    try:
        value = float(number.detach() if isinstance(number, Tensor) else number)
    except (TypeError, ValueError, RuntimeError):
        value = math.nan
    if not 0 < value < math.inf:
        raise ConstraintError(
            f"{owner} needs one finite number above 0 as {name}, but got {number!r}."
        )
    return value


def dimension(dim: int, tensor: Tensor, owner: str) -> int:
    """``dim`` counted from the front of ``tensor``."""
    if not isinstance(dim, int) or not -tensor.dim() <= dim < tensor.dim():
        raise ConstraintError(
            f"{owner} got dim={dim!r} for a tensor of shape {tuple(tensor.shape)}. "
            "Choose one of its dimensions."
        )
    return dim % tensor.dim()


def constant(value: Any, name: str, owner: str) -> Tensor:
    """A number, a nested list, an array or a tensor, as a tensor outside autograd."""
    try:
        if not hasattr(value, "dtype"):
            return torch.tensor(value, dtype=WIDE, device="cpu")
        tensor = value.detach() if torch.is_tensor(value) else torch.as_tensor(value, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise ConstraintError(
            f"{owner} needs {name} as numbers or a tensor, but got {type(value).__name__}."
        ) from error
    if tensor.is_complex():
        raise ConstraintError(f"{owner} needs {name} as real numbers, not {tensor.dtype}.")
    tensor = tensor.cpu() if lacks_float64(tensor) else tensor
    return tensor if tensor.is_floating_point() else tensor.to(WIDE)


def require_broadcast(value: Tensor, shape: torch.Size, name: str, owner: str) -> None:
    """Refuse a ``value`` that does not broadcast to ``shape``."""
    pairs = zip(reversed(value.shape), reversed(shape))
    if value.dim() > len(shape) or any(given not in (1, needed) for given, needed in pairs):
        raise ConstraintError(
            f"{owner} has {name} of shape {tuple(value.shape)}, which does not broadcast to "
            f"{tuple(shape)}. Give a number or a tensor of a matching shape."
        )


def interval(lower: Bound, upper: Bound, owner: str) -> tuple[Tensor, Tensor]:
    """Both bounds as tensors, infinite where absent, with lower <= upper."""
    if lower is None and upper is None:
        raise ConstraintError(f"{owner} has no bound. Give lower, upper or both.")
    low = constant(-math.inf if lower is None else lower, "lower", owner)
    high = constant(math.inf if upper is None else upper, "upper", owner)
    try:
        torch.broadcast_shapes(low.shape, high.shape)
    except RuntimeError as error:
        raise ConstraintError(
            f"{owner} has bounds of shapes {tuple(low.shape)} and {tuple(high.shape)}, which do "
            "not broadcast. Give them matching shapes."
        ) from error
    if not ((low <= high).all() and (low < math.inf).all() and (high > -math.inf).all()):
        raise ConstraintError(
            f"{owner} is empty: it needs lower <= upper everywhere, with no NaN, but got "
            f"lower={lower} and upper={upper}. Correct the bounds."
        )
    return low, high


def fingerprint_of(*values: Any) -> Hashable:
    """A value that changes when one of ``values`` is replaced or edited in place."""
    return tuple(map(_fingerprint, values))


def _fingerprint(value: Any) -> Hashable:
    if value is None or isinstance(value, int | float):
        return value
    return _Identity(value)


class _Identity:
    """Compares by identity and version, and keeps the object alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self.content = None
        if isinstance(value, Tensor):
            if value.requires_grad:  # A fused optimizer would not increment its version.
                self.content = local(value).detach().clone()
            self.version: Any = None if value.is_inference() else version(value)
        else:  # Lists and NumPy's or SciPy's arrays have no version counter, so compare contents.
            self.version = value.tobytes() if hasattr(value, "tobytes") else pickle.dumps(value)

    def __eq__(self, other: Any) -> bool:
        same = isinstance(other, _Identity) and other.value is self.value
        if not (same and other.version == self.version):
            return False
        if self.content is None or other.content is None:
            return self.content is other.content
        return torch.equal(self.content, other.content)

    def __repr__(self) -> str:
        """What ranks compare: the number, if the value is a single one."""
        single = getattr(self.value, "shape", None) == () and not is_distributed(self.value)
        return repr(self.value.item()) if single else "array"

    def __hash__(self) -> int:
        return id(self.value)
