"""A parameter as the solvers see it, and many small ones as a single tensor."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._torch import flatten_tensors, foreach_copy_, is_distributed, local, unflatten_tensors
from .._vector import working_dtype

Group = dict[str, Any]

SMALL = 1 << 16
"""Up to this many elements, starting an operation costs more than a copy into a joint tensor."""

_LEAST_RATE = 1e-18  # Below it, the squares of a step underflow in float32.


def rate(group: Group) -> float:
    """The learning rate of a param group. An optimizer that sets its own counts as having 1."""
    lr = group.get("lr")
    lr = 1.0 if lr is None else float(lr)
    return lr if lr >= _LEAST_RATE else 0.0


class Traits(NamedTuple):
    """What is known of the optimizer of a param group. The defaults are safe for any.

    Attributes:
        plain: Its step is a known number times the gradient, as in SGD without momentum.
        adaptive: Its step does not grow with the gradient, as in Adam.
        elementwise: It scales each element of the gradient on its own, unlike Muon.
        sparse: It moves only the rows that a sparse gradient has.
    """

    plain: bool = False
    adaptive: bool = True
    elementwise: bool = False
    sparse: bool = False


class Slot:
    """A parameter with its group.

    Attributes:
        x: The part of the parameter that this process stores.
        dtype: That of a step's arithmetic, which is float32 for parameters in half precision.
        state: Where tensors of the parameter's shape are kept, so that checkpoints hold them.
        is_native: Whether the fused kernels can take ``x`` as it is.
        moments: This process's part of those of ``SLIP`` or ``SLIPAdam``.
        rows: The only rows that this step may read or move; None for all of them.
        updates: How many gradients the optimizer's moments have seen.
    """

    def __init__(self, param: Tensor, group: Group, traits: Traits, state: dict[str, Any]) -> None:
        self.param, self.group, self.traits, self.state = param, group, traits, state
        self.x, self.dtype = local(param).detach(), working_dtype(param.dtype)
        self.kind = id(group), param.dtype, self.x.device, is_distributed(param)
        self.strides = torch.empty_like(self.x, device="meta").stride()
        self.is_native = self.x.dtype is self.dtype and self.x.stride() == self.strides
        self.moments: list[Tensor] = []
        self.rows: Tensor | None = None
        self.updates = 0

    def has_sparse_step(self) -> bool:
        """Whether the optimizer will move only the rows that the present gradient has."""
        grad = self.param.grad
        return self.traits.sparse and grad is not None and grad.is_sparse and grad.sparse_dim() == 1

    def read(self) -> Tensor:
        """The stored point."""
        return self.x if self.rows is None else self.x.index_select(0, self.rows)

    def as_sparse(self, gradient: Tensor) -> Tensor:
        """A dense ``gradient`` of the ``rows`` alone as a sparse one. Any other stays as it is."""
        if self.rows is None or gradient.is_sparse:
            return gradient
        return torch.sparse_coo_tensor(
            *(self.rows[None], gradient.to(self.x.dtype), self.x.shape),
            device=self.x.device,
            is_coalesced=True,
            check_invariants=False,
        )

    def blank(self) -> Tensor:
        """A new tensor in the working dtype, laid out as the parameter is."""
        return torch.empty_like(self.x, dtype=self.dtype)

    def conform(self, tensor: Tensor) -> Tensor:
        """``tensor`` in the dtype and layout of ``blank``, which the fused kernels need."""
        if tensor.dtype is self.dtype and tensor.stride() == self.strides:
            return tensor
        return self.blank().copy_(tensor)


def store(points: Mapping[Slot, Tensor]) -> None:
    """Write each of ``points`` to its parameter, unless it is that very tensor."""
    targets, sources = [], []
    for slot, point in points.items():
        if slot.rows is not None:
            slot.x.index_copy_(0, slot.rows, point.to(slot.x.dtype))
        elif point is not slot.x:
            targets.append(slot.x)
            sources.append(point)
    if targets:
        foreach_copy_(targets, sources)


class Layout:
    """``slots`` as a short list of tensors, so that one operation serves hundreds of them.

    Small slots of one kind are concatenated and viewed in ``shape``. A large one stands alone and
    is never copied, and so does every slot if ``shape`` is None.
    """

    def __init__(self, slots: Iterable[Slot], shape: tuple[int, ...] | None = (-1,)) -> None:
        groups: dict[Hashable, list[Slot]] = {}
        for slot in slots:
            alone = shape is None or slot.param.numel() > SMALL
            groups.setdefault(slot if alone else slot.kind, []).append(slot)
        self.groups, self._shape = list(groups.values()), shape or ()
        self._stored = [[slot.x for slot in group] for group in self.groups]

    def join(self, tensor_of: Callable[[Slot], Tensor]) -> list[Tensor]:
        """One tensor for each slot, in the working dtype. A lone one is not copied."""
        return [self.join_group(group, tensor_of) for group in self.groups]

    def join_group(self, group: list[Slot], tensor_of: Callable[[Slot], Tensor]) -> Tensor:
        """The part of ``join`` that belongs to one of ``groups``."""
        if len(group) == 1:
            part = tensor_of(group[0])
        else:
            part = flatten_tensors(list(map(tensor_of, group))).view(self._shape)
        return part if part.dtype is group[0].dtype else part.to(group[0].dtype)

    def split(self, parts: Sequence[Tensor]) -> dict[Slot, Tensor]:
        """The inverse of ``join``, as views."""
        found: dict[Slot, Tensor] = {}
        for group, stored, part in zip(self.groups, self._stored, parts):
            pieces = [part] if len(group) == 1 else unflatten_tensors(part.reshape(-1), stored)
            found.update(zip(group, pieces))
        return found

    def rounded(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """``parts`` with the very values that storing them would give, in the working dtype."""
        slots = (group[0] for group in self.groups)
        return [
            part if part.dtype is s.x.dtype is s.dtype else part.to(s.x.dtype).to(s.dtype)
            for s, part in zip(slots, parts)
        ]
