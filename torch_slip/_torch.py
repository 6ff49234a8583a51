"""Every private name of PyTorch that this package uses. tests/test_private_torch.py pins each."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn.modules.dropout import _DropoutNd as DropoutLayer
from torch.utils._python_dispatch import TorchDispatchMode

__all__ = ["DropoutLayer", "TorchDispatchMode"]

# On CUDA each is one kernel, if the tensors share a dtype and the lists match in their strides.
foreach_add, foreach_add_ = torch._foreach_add, torch._foreach_add_
foreach_sub, foreach_mul, foreach_div = torch._foreach_sub, torch._foreach_mul, torch._foreach_div
foreach_copy_, foreach_norm = torch._foreach_copy_, torch._foreach_norm

# Many tensors as one vector, and that vector as views in the shapes of given tensors.
flatten_tensors = torch._C._nn.flatten_dense_tensors  # type: ignore[attr-defined]
unflatten_tensors = torch._C._nn.unflatten_dense_tensors  # type: ignore[attr-defined]

# These assume matching strides, and do not increment a tensor's version counter.
fused_adamw_, fused_sgd_ = torch._fused_adamw_, torch._fused_sgd_


def is_distributed(tensor: Tensor) -> bool:
    """Whether ``tensor`` is a ``DTensor``, told without importing that slow module."""
    return hasattr(tensor, "_local_tensor")


def shard(tensor: Tensor) -> Tensor:
    """The part of ``tensor`` that this process stores."""
    return getattr(tensor, "_local_tensor", tensor)


def local(tensor: Tensor) -> Tensor:
    """That part in real numbers, which is all that solvers see: a complex number is a pair."""
    part = getattr(tensor, "_local_tensor", tensor)
    return torch.view_as_real(part.resolve_conj()) if part.is_complex() else part


def version(tensor: Tensor) -> int:
    """A count that grows when ``tensor`` is edited in place, other than through ``.data``."""
    part = shard(tensor)  # A shard keeps a count of its own.
    return tensor._version if part is tensor else tensor._version + part._version


def gradient_hooks(tensor: Tensor) -> dict[int, Any] | None:
    """The table of ``tensor.register_hook``, which autograd reads anew in each backward pass."""
    return tensor._backward_hooks


def forget_workers(loader: Any) -> None:
    """Make the copy of a ``DataLoader`` start persistent workers of its own."""
    loader._iterator = None


def storage_id(tensor: Tensor) -> int:
    """A number that is the same for tensors that share memory, even empty ones."""
    return tensor.untyped_storage()._cdata


def sparse_values(tensor: Tensor) -> Tensor:
    """The stored values of a sparse tensor, without the cost of coalescing it."""
    return tensor._values()


def sparse_rows(tensor: Tensor) -> Tensor:
    """The row of each of ``sparse_values``, with repeats."""
    return tensor._indices()[0]
