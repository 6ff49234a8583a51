"""Parameters regrouped into tiles, on which a step does all its arithmetic.

A tile joins small tensors, so that an operation on hundreds of them is one kernel, and cuts up
large ones, so that no temporary is large.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._torch import foreach_copy_, is_distributed, local
from .._vector import working_dtype

T = TypeVar("T")
Group = dict[str, Any]

# A CPU wants a tile to fit its cache. A GPU wants few launches.
_CPU_TILE, _DEVICE_TILE = 1 << 20, 1 << 26
_LEAST_RATE = 1e-18  # Below it, the squares of a step underflow in float32.


def rate(group: Group) -> float:
    """The learning rate of a param group as a number."""
    lr = float(group["lr"])
    return lr if lr >= _LEAST_RATE else 0.0


class Slot:
    """A parameter, its group, and ``x``: the part of it that this process stores."""

    def __init__(self, param: Tensor, group: Group) -> None:
        self.param, self.group, self.x = param, group, local(param).detach()
        self.dtype = working_dtype(param.dtype)
        self.strides = torch.empty_like(self.x, device="meta").stride()
        self.is_dense = self.x.is_contiguous() or self.x.stride() == self.strides
        self._order = None if self.x.is_contiguous() else self.x.dim_order()
        self.updates = 0
        """How many gradients the base optimizer's moments have seen."""
        self.state: dict[str, Any] = {}
        """The parameter's entry in ``optimizer.state``."""

    def blank(self) -> Tensor:
        """A new tensor in the working dtype, laid out as the parameter is."""
        return torch.empty_like(self.x, dtype=self.dtype)

    def conform(self, tensor: Tensor) -> Tensor:
        """``tensor`` in the dtype and layout of ``blank``, which the fused kernels need."""
        if tensor.dtype is self.dtype and tensor.stride() == self.strides:
            return tensor
        return self.blank().copy_(tensor)

    def flatten(self, tensor: Tensor) -> Tensor:
        """A ``tensor`` of the parameter's shape, in the order in which the parameter is stored."""
        return (tensor if self._order is None else tensor.permute(self._order)).flatten()

    def flatten_rows(self, stack: Tensor) -> Tensor:
        """``flatten`` for each tensor of a ``stack``."""
        if self._order is not None:
            stack = stack.permute(0, *(dim + 1 for dim in self._order))
        return stack.reshape(len(stack), self.x.numel())

    def kind(self) -> Hashable:
        """Equal for slots that one kernel of the base optimizer can take together."""
        storage = self.x.dtype, self.x.device, is_distributed(self.param)
        return id(self.group), *storage, self.updates, self.param.grad is None


class Piece(NamedTuple):
    """A ``span`` of a slot's elements or rows; None stands for all of them."""

    slot: Slot
    span: slice | None = None


class Tile:
    """``pieces`` of one kind as a single tensor: a vector if ``flat``, else one piece's shape.

    Attributes:
        stored: The pieces, as views of the parameters.
        start: The point from which this step began, in the working dtype.
        move: The base optimizer's step, for one that has moments.
    """

    def __init__(self, pieces: list[Piece], flat: bool) -> None:
        self.pieces, self._flat = pieces, flat
        self.slot = pieces[0].slot
        """The first slot, which has the kind of them all."""
        self.group, self.dtype = self.slot.group, self.slot.dtype
        self.stored = self.cut(lambda slot: slot.x)
        self._sizes = [part.numel() for part in self.stored]
        self.start = self.blank()
        is_plain = len(pieces) == 1 and self.slot.x.dtype is self.dtype
        self.direct = self.stored[0] if is_plain else None
        """The stored point itself, where it needs neither joining nor rounding."""

    @cached_property
    def move(self) -> Tensor:
        return self.blank()

    def blank(self) -> Tensor:
        """A new tensor of the tile's shape, in the working dtype."""
        if self._flat:
            return self.slot.x.new_empty(sum(self._sizes), dtype=self.dtype)
        return torch.empty_like(self.stored[0], dtype=self.dtype)

    def cut(self, tensor_of: Callable[[Slot], Tensor]) -> list[Tensor]:
        """The pieces of one tensor for each slot."""
        parts = []
        for slot, span in self.pieces:
            tensor = slot.flatten(tensor_of(slot)) if self._flat else tensor_of(slot)
            parts.append(tensor if span is None else tensor[span])
        return parts

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """``parts`` as one tensor in the working dtype. It may be a view: do not write to it."""
        whole = parts[0] if len(parts) == 1 else torch.cat(list(parts))
        return whole if whole.dtype is self.dtype else whole.to(self.dtype)

    def split(self, whole: Tensor) -> list[Tensor]:
        """The inverse of ``join``, as views."""
        return [whole] if len(self.pieces) == 1 else list(whole.split_with_sizes(self._sizes))

    def gather(self, tensors: Mapping[Tensor, Tensor]) -> Tensor:
        """The tile's share of one tensor for each parameter, with zeros for a missing one."""

        def tensor_of(slot: Slot) -> Tensor:
            found = tensors.get(slot.param)
            return torch.zeros_like(slot.x) if found is None else found

        return self.join(self.cut(tensor_of))

    def gather_rows(self, stacks: Mapping[Tensor, Tensor], count: int) -> Tensor:
        """``gather`` for stacks of ``count`` tensors, with each result flat as a row."""
        parts = []
        for (slot, span), size in zip(self.pieces, self._sizes):
            stack = stacks.get(slot.param)
            if stack is None:
                parts.append(self.start.new_zeros(count, size))
                continue
            stack = slot.flatten_rows(stack) if self._flat else stack
            parts.append((stack if span is None else stack[:, span]).reshape(count, size))
        return torch.cat(parts, 1).to(self.dtype)

    def read(self) -> Tensor:
        """The stored point."""
        return self.join(self.stored)

    def store(self, point: Tensor) -> None:
        """Write ``point`` to the parameters."""
        if point.dtype is not self.slot.x.dtype:
            point = point.to(self.slot.x.dtype)
        foreach_copy_(self.stored, self.split(point))

    def write(self, build: Callable[..., Tensor], *arguments: Any) -> None:
        """Store ``build(*arguments, out)``. An ``out`` that is not None spares the copy."""
        point = build(*arguments, self.direct)
        if self.direct is None:
            self.store(point)

    def save(self) -> None:
        """Make the stored point the start."""
        if len(self.stored) > 1 and self.dtype is self.slot.x.dtype:
            torch.cat(self.stored, out=self.start)
        else:
            self.start.copy_(self.read())


def whole_tile(slot: Slot) -> Tile:
    """One tensor in its own shape."""
    return Tile([Piece(slot)], flat=False)


def row_tiles(slot: Slot) -> list[Tile]:
    """One tensor in its own shape, cut between rows if it is large."""
    x, most = slot.x, _capacity(slot)
    if x.numel() <= most or not x.is_contiguous() or is_distributed(slot.param):
        return [whole_tile(slot)]
    rows = max(most // x[0].numel(), 1)
    return [Tile([Piece(slot, slice(i, i + rows))], flat=False) for i in range(0, len(x), rows)]


def flat_tiles(slots: Iterable[Slot]) -> list[Tile]:
    """Any tensors as few vectors, for work that treats all elements alike."""
    tiles: list[Tile] = []
    kinds: dict[Hashable, list[Slot]] = {}
    for slot in slots:
        if slot.is_dense:
            kinds.setdefault(slot.kind(), []).append(slot)
        else:
            tiles.append(whole_tile(slot))
    for alike in kinds.values():
        tiles += [Tile(pieces, flat=True) for pieces in _pack(alike, _capacity(alike[0]))]
    return tiles


def _capacity(slot: Slot) -> int:
    return _CPU_TILE if slot.x.is_cpu else _DEVICE_TILE


def _pack(slots: list[Slot], capacity: int) -> list[list[Piece]]:
    """Lists of pieces with at most ``capacity`` elements. Only a larger tensor is cut."""
    packs: list[list[Piece]] = []
    small: list[Piece] = []
    room = capacity
    for slot in slots:
        size = slot.x.numel()
        if size > capacity:
            packs += [[Piece(slot, slice(i, i + capacity))] for i in range(0, size, capacity)]
            continue
        if size > room:
            packs.append(small)
            small, room = [], capacity
        small.append(Piece(slot))
        room -= size
    return packs + [small] if small else packs


def remembering_the_last(function: Callable[[Tile], T]) -> Callable[[Tile], T]:
    """Keep the result for the latest tile: all there is in a small model, and little in a large."""
    last: dict[Tile, T] = {}

    def remembering(tile: Tile) -> T:
        if tile not in last:
            last.clear()
            last[tile] = function(tile)
        return last[tile]

    return remembering
