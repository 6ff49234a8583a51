"""Sharded parameters (FSDP2): each process works on its own part and adds up partial sums."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._torch import is_distributed, local, shard
from .._vector import WIDE, Term, real_shape, sum_of
from ..errors import ConstraintError

LONGEST_ROW = 8192
"""PyTorch's norm needs no temporary, but its rounding error is too large beyond this length."""


def local_like(tensor: Any, param: Any) -> Tensor:
    """The part of ``tensor`` (a gradient, say) that matches this process's part of ``param``."""
    if type(tensor) is Tensor and not tensor.is_complex():
        return tensor
    if is_distributed(tensor):
        if tensor.placements != param.placements:
            tensor = tensor.redistribute(placements=param.placements)
        tensor = tensor.to_local()
    return local(tensor)


def distributed_like(part: Tensor, param: Any) -> Tensor:
    """The inverse of ``local``: ``part`` as a tensor that is laid out as ``param`` is."""
    if param.is_complex():
        part = torch.view_as_complex(part if part.stride(-1) == 1 else part.contiguous())
    if not is_distributed(param):
        return part
    from torch.distributed.tensor import DTensor

    mesh, placements = param.device_mesh, param.placements
    if part.device.type != mesh.device_type:  # It is offloaded, and from_local would upload it.
        whole = torch.empty_like(param, dtype=part.dtype, requires_grad=False)
        shard(whole).copy_(part)
        return whole
    return DTensor.from_local(part, mesh, placements, shape=param.shape, stride=param.stride())


@dataclass(frozen=True)
class Shards:
    """The processes that share some tensors between them; none, for ordinary tensors."""

    group: Any = None

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum of every process's ``tensor``."""
        return tensor if self.group is None else self._reduce(tensor, dist.ReduceOp.SUM)

    def max(self, tensor: Tensor) -> Tensor:
        """The elementwise maximum of every process's ``tensor``, with NaN counted as infinite."""
        if self.group is None:
            return tensor
        return self._reduce(tensor.nan_to_num(math.inf, math.inf, -math.inf), dist.ReduceOp.MAX)

    def _reduce(self, tensor: Tensor, op: Any) -> Tensor:
        device = tensor.device if tensor.device.type in self._served else self._served[0]
        total = tensor.detach().to(device, memory_format=torch.contiguous_format, copy=True)
        dist.all_reduce(total, op, self.group)
        return total.to(tensor.device)

    @cached_property
    def _served(self) -> list[str]:
        """The kinds of device that the group serves. NCCL takes no shard from a CPU offload."""
        return [pair.partition(":")[0] for pair in dist.get_backend_config(self.group).split(",")]


def _split(tensor: Any, label: str = "A constraint") -> tuple[int, int] | None:
    """The mesh dimension and the tensor dimension along which ``tensor`` is sharded."""
    if not is_distributed(tensor):
        return None
    cuts = [(axis, p) for axis, p in enumerate(tensor.placements) if not p.is_replicate()]
    if len(cuts) > 1 or any(type(p).__name__ != "Shard" for _, p in cuts):
        raise ConstraintError(
            f"{label} reads a parameter with the placements {tensor.placements}, but only one "
            "Shard dimension is supported, as fully_shard makes. Leave that parameter out of "
            "tensor parallelism."
        )
    return (cuts[0][0], cuts[0][1].dim) if cuts else None


def shards_of(tensors: Sequence[Any], label: str) -> Shards:
    """The processes over which all of ``tensors``, read by constraint ``label``, are sharded."""
    cuts = [_split(tensor, label) for tensor in tensors]
    groups = {t.device_mesh.get_group(cut[0]) if cut else None for t, cut in zip(tensors, cuts)}
    if len(groups) > 1:
        raise ConstraintError(
            f"{label} joins sharded tensors with unsharded or differently sharded ones. Shard "
            "them all on one mesh, and build the constraint after calling fully_shard."
        )
    return Shards(*groups)


def graph_of(output: Tensor) -> Iterator[Any]:
    """Each node of the autograd graph behind ``output``."""
    seen, nodes = set(), [output.grad_fn]
    while nodes:
        node = nodes.pop()
        if node is not None and node not in seen:
            seen.add(node)
            nodes += [earlier for earlier, _ in node.next_functions]
            yield node


def refuse_gathered_copies(output: Tensor, params: Sequence[Tensor], label: str) -> None:
    """Refuse an ``output`` computed from a copy that FSDP gathered, which no step would move."""
    known = set(params)
    for node in graph_of(output):
        leaf = getattr(node, "variable", None)
        if isinstance(leaf, torch.nn.Parameter) and not (is_distributed(leaf) or leaf in known):
            raise ConstraintError(
                f"{label} reads an unsharded tensor of shape {tuple(leaf.shape)} that is no "
                "optimized parameter. FSDP leaves such copies in a module after a forward pass: "
                "call reshard() on it before step(). Otherwise, build the constraint after "
                "fully_shard, or detach the tensor if it is a constant."
            )


def window(tensor: Any) -> tuple[int, int, int] | None:
    """The (dimension, start, length) of this process's part of ``tensor``, if it is sharded."""
    cut = _split(tensor)
    if cut is None:
        return None
    axis, dim = cut
    size, mesh = tensor.shape[dim], tensor.device_mesh
    start = min(size, -(-size // mesh.size(axis)) * mesh.get_local_rank(axis))
    return dim, start, local(tensor).shape[dim]


def own_part(whole: Tensor, param: Tensor) -> Tensor:
    """What ``whole``, which broadcasts to ``param``, holds for this process's part of it."""
    if param.is_complex():
        whole = whole.to(param.dtype)
    if is_distributed(whole):
        return local_like(whole, param)
    span = window(param)
    if span is None or whole.dim() == 0:
        return local(whole)
    return local(whole.expand(param.shape).narrow(*span))


def fixed_noise(like: Tensor, seed: int) -> Tensor:
    """Float64 Gaussian noise for this process's part of ``like``. It has its own generator."""
    part, span = local(like), window(like)
    generator = torch.Generator().manual_seed(seed + (span[1] << 20 if span else 0))
    return torch.randn(part.shape, generator=generator, device="cpu").to(part.device, WIDE)


def fixed_signs(like: Tensor, seed: int = 0) -> Tensor:
    """±1 for each element of ``like``, as int8: a hash of its place, made on its own device."""
    bits = torch.arange(like.numel(), dtype=torch.int32, device=like.device).add_(7919 * seed + 1)
    for _ in range(2):
        bits.mul_(0x2C1B3C6D).bitwise_xor_(bits >> 15)
    return bits.mul_(0x297A2D39).lt(0).to(torch.int8).mul_(2).sub_(1).view(like.shape)


class Slices:
    """One number for each slice of a tensor, which spans ``dims``. Every process has them all."""

    def __init__(self, tensor: Tensor, dims: Sequence[int], shards: Shards) -> None:
        self._shape = shape = real_shape(tensor)
        self.dims = dims = (*dims, *range(tensor.dim(), len(shape)))
        self._shards = shards
        self._kept = [1 if d in dims else size for d, size in enumerate(shape)]
        self.count = math.prod(self._kept)
        self.length = math.prod(shape[d] for d in dims)
        span = window(tensor)
        self._span = span if span and span[0] not in dims else None
        self.are_rows = self.dims == tuple(range(len(shape) - len(dims), len(shape)))
        """Whether each slice is contiguous in a contiguous tensor."""

    def stacked(self, count: int) -> Slices:
        """The slices of ``count`` such tensors along a new first dimension, unless it is 1."""
        if count == 1:
            return self
        stack = torch.empty(count, *self._shape, device="meta")
        return Slices(stack, [dim + 1 for dim in self.dims], self._shards)

    def collect(self, part: Tensor) -> Tensor:
        """The flat float64 totals, from this process's share of each."""
        part = part.to(WIDE)
        if self._span:
            whole = part.new_zeros(self._kept)
            own = whole.narrow(*self._span)
            own.copy_(part.reshape(own.shape))
            part = whole
        return self._shards.sum(part.reshape(-1))

    def sum(self, tensor: Tensor, term: Term = torch.positive) -> Tensor:
        """The sum of ``term`` over each slice of this process's ``tensor`` and the other shards."""
        return self.collect(sum_of(term, tensor, self.dims) if self.dims else term(tensor))

    def norms(self, tensor: Tensor, longest: int = LONGEST_ROW) -> Tensor:
        """The norm of each slice, in the dtype of ``tensor``.

        Rows up to the ``longest`` take PyTorch's own norm, whose error grows with their length.
        """
        is_short = self.are_rows and self.dims and self.length <= longest
        if is_short and tensor.is_contiguous() and not self._shards.group:
            norms = torch.linalg.vector_norm(tensor, 2, self.dims)
            return norms if norms.dim() == 1 else norms.view(-1)
        return self.sum(tensor, torch.square).sqrt_().to(tensor.dtype)

    def mean(self, tensor: Tensor, term: Term = torch.positive) -> Tensor:
        """The mean of ``term`` over each slice."""
        return (self.sum(tensor, term) / max(self.length, 1)).to(tensor.dtype)

    def max(self, tensor: Tensor) -> Tensor:
        """The maximum of each slice, shaped to broadcast over this process's ``tensor``."""
        top = tensor.amax(self.dims, keepdim=True) if tensor.numel() else None
        if self._span:
            return tensor if top is None else top
        return self._shards.max(tensor.new_full(self._kept, -math.inf) if top is None else top)

    def unexpand(self, part: Tensor) -> Tensor:
        """The inverse of ``expand``."""
        return self.collect(part) if self._span else part.reshape(-1)

    def expand(self, numbers: Tensor) -> Tensor:
        """One number for each slice, shaped to broadcast over this process's part of them."""
        numbers = numbers.view(self._kept if len(numbers) == self.count else [-1, *self._kept[1:]])
        return numbers.narrow(*self._span) if self._span else numbers
