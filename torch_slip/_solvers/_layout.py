"""Joining many parameters into a few tensors, and the backup copy that a step starts from.

On a CPU, fresh memory costs more than the arithmetic on it. So the two buffers of a layout are kept
from step to step there. On any other device they last for one step only.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._sets._region import STACKED
from .._torch import flatten_tensors, foreach_copy_, unflatten_tensors
from .._vector import elements
from ._slots import Slot, store

SMALL = 1 << 16
"""Up to this many elements, starting an operation costs more than a copy into a joint tensor."""

TensorOf = Callable[[Slot], Tensor]


class _Buffer(NamedTuple):
    """Memory for a group of slots, ``whole`` and as ``views`` in their shapes."""

    whole: Tensor
    views: list[Tensor]


class Layout:
    """``slots`` as a few tensors, its *parts*, so that one kernel serves hundreds of them.

    Small slots of one kind are concatenated and viewed in ``shape``. With ``STACKED``, only those
    of one shape are, along a new first dimension. A large slot is a part by itself, and so is
    every slot if ``shape`` is None.
    """

    def __init__(self, slots: Iterable[Slot], shape: tuple[int, ...] | None = (-1,)) -> None:
        groups: dict[Hashable, list[Slot]] = {}
        for slot in slots:
            alone = shape is None or slot.param.numel() > SMALL
            key = slot.kind, slot.x.shape if shape == STACKED else None
            groups.setdefault(slot if alone else key, []).append(slot)
        self.groups, self._shape = list(groups.values()), shape
        self.size = sum(elements(slot.param) for group in self.groups for slot in group)
        """How many real numbers the slots have, over all ranks."""
        self._stored = [[slot.x for slot in group] for group in self.groups]
        self._buffers: dict[tuple[str, int], _Buffer] = {}

    def _shape_of(self, group: list[Slot]) -> tuple[int, ...]:
        return self._shape or (len(group), *group[0].x.shape)

    def _buffer(self, purpose: str, place: int, dtype: torch.dtype) -> _Buffer:
        if kept := self._buffers.get((purpose, place)):
            return kept
        first, *others = stored = self._stored[place]
        if others:
            flat = first.new_empty(sum(map(Tensor.numel, stored)), dtype=dtype)
            buffer = _Buffer(
                flat.view(self._shape_of(self.groups[place])), unflatten_tensors(flat, stored)
            )
        else:
            whole = torch.empty_like(self.groups[place][0].read(), dtype=dtype)
            buffer = _Buffer(whole, [whole])
        if first.is_cpu and self.groups[place][0].rows is None:
            self._buffers[purpose, place] = buffer
        return buffer

    def scratch(self) -> list[Tensor]:
        """Parts to write to, in the working dtype. ``gather`` uses the same memory."""
        return [self._buffer("scratch", i, g[0].dtype).whole for i, g in enumerate(self.groups)]

    def join(self, tensor_of: TensorOf) -> list[Tensor]:
        """One tensor for each slot, joined into parts. A lone one is not copied."""
        return [self.join_group(group, tensor_of) for group in self.groups]

    def join_group(self, group: list[Slot], tensor_of: TensorOf) -> Tensor:
        """The part of ``join`` that belongs to one of ``groups``."""
        if len(group) == 1:
            return _working(tensor_of(group[0]), group)
        return _working(
            flatten_tensors(list(map(tensor_of, group))).view(self._shape_of(group)), group
        )

    def gather(self, tensor_of: TensorOf) -> list[Tensor]:
        """A faster ``join``, whose result lasts only until the scratch is next used."""
        parts = []
        for place, group in enumerate(self.groups):
            if len(group) > 1 and group[0].x.is_cpu:
                whole, views = self._buffer("scratch", place, group[0].dtype)
                foreach_copy_(views, list(map(tensor_of, group)))
                parts.append(whole)
            else:
                parts.append(self.join_group(group, tensor_of))
        return parts

    def split(self, parts: Sequence[Tensor]) -> dict[Slot, Tensor]:
        """The inverse of ``join``, as views."""
        found: dict[Slot, Tensor] = {}
        for place, (group, part) in enumerate(zip(self.groups, parts)):
            found.update(zip(group, self._views(place, part) if len(group) > 1 else [part]))
        return found

    def _views(self, place: int, part: Tensor) -> list[Tensor]:
        if (scratch := self._buffers.get(("scratch", place))) and scratch.whole is part:
            return scratch.views
        return unflatten_tensors(part.reshape(-1), self._stored[place])

    def write(self, parts: Sequence[Tensor]) -> None:
        """Store ``parts`` in the parameters. This may overwrite the scratch."""
        for place, (group, stored, part) in enumerate(zip(self.groups, self._stored, parts)):
            if len(group) == 1:
                store({group[0]: part})
                continue
            # The views of the scratch cost nothing, unlike new ones.
            if (scratch := self._buffers.get(("scratch", place))) and scratch.whole is not part:
                part = scratch.whole.copy_(part)
            foreach_copy_(stored, self._views(place, part))

    def rounded(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """``parts`` with the very values that storing them would give, in the working dtype."""
        return [
            _working(part if part.dtype is group[0].x.dtype else part.to(group[0].x.dtype), group)
            for group, part in zip(self.groups, parts)
        ]

    def copy(self) -> list[_Buffer]:
        """A copy of the stored parameters, which lasts until the next one."""
        buffers = []
        for place, (group, stored) in enumerate(zip(self.groups, self._stored)):
            buffers.append(buffer := self._buffer("start", place, stored[0].dtype))
            foreach_copy_(buffer.views, stored if group[0].rows is None else [group[0].read()])
        return buffers


def _working(part: Tensor, group: list[Slot]) -> Tensor:
    return part if part.dtype is group[0].dtype else part.to(group[0].dtype)


class Snapshot(dict[Slot, Tensor]):
    """A read-only copy of the slots of ``layouts``. No slot may be in two of them."""

    def __init__(self, layouts: Iterable[Layout]) -> None:
        self._parts: dict[Layout, list[Tensor]] = {}
        for layout in layouts:
            buffers = layout.copy()
            self._parts[layout] = [buffer.whole for buffer in buffers]
            for group, buffer in zip(layout.groups, buffers):
                self.update(zip(group, buffer.views))

    def joined(self, layout: Layout) -> list[Tensor]:
        """The parts of any ``layout``, in the working dtype."""
        if layout in self._parts:
            return list(map(_working, self._parts[layout], layout.groups))
        return layout.join(self.__getitem__)
