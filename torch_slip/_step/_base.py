"""The base optimizers, on PyTorch's own fused kernels: their moments, step and scaling W."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._shards import Shards, distributed_like, local
from .._vector import WIDE
from ._schedule import SHARE
from ._slot import Group, Slot

Operation = Callable[[], Any]

_LEAST_RATE = 1e-18  # Below it, the squares of a step underflow in float32.
_SOFTENING = 0.1


def rate(group: Group) -> float:
    """The learning rate of a group as a number."""
    lr = float(group["lr"])
    return lr if lr >= _LEAST_RATE else 0.0


class Base(ABC):
    """An unconstrained optimizer that keeps its moments in ``state`` under PyTorch's own names."""

    barrier_share = SHARE
    """μ₁, summed over the rows, as a share of the first step's decrease."""

    def __init__(self, state: dict[Tensor, dict[str, Any]]) -> None:
        self.state = state

    @abstractmethod
    def prepare(self, slot: Slot) -> None:
        """Create the state of ``slot`` where it is missing, and lay it out for the kernels."""

    @abstractmethod
    def remembers(self, group: Group) -> bool:
        """Whether a step of ``group`` depends on earlier gradients."""

    @abstractmethod
    def operations(self, slots: list[Slot], decay: float, alarm: Tensor | None) -> list[Operation]:
        """The calls that update the moments and add the step to each ``y``.

        ``slots`` share a group, a device and a dtype. An ``alarm`` of 1 leaves the moments alone.
        """

    @abstractmethod
    def count(self, slots: Sequence[Slot], taken: bool) -> None:
        """Record that the ``operations`` of ``slots`` ran, and whether the alarm let them work."""

    @abstractmethod
    def inverse_scaling(self, slot: Slot, out: Tensor | None = None) -> Tensor | float:
        """1/W after the update: the force that makes a steady step of unit length."""

    @abstractmethod
    def energy(self, slot: Slot) -> Tensor:
        """The squared length of a first step in the norm of 1/W, per unit of learning rate."""

    @abstractmethod
    def deferred_scaling(self, slot: Slot) -> Callable[[], Tensor | float]:
        """``inverse_scaling`` for a report that may be asked for after the rate has changed."""

    def softened_scalings(self, slots: list[Slot], shards: Shards) -> list[Tensor | float]:
        """``inverse_scaling`` of each slot, for constraints whose curvature is not known."""
        return [self.inverse_scaling(slot) for slot in slots]

    def uniform_scaling(self, group: Group) -> float | None:
        """W, if it is the same for every element."""
        return None

    def is_plain(self, group: Group) -> bool:
        """Whether the step is a multiple of the gradient."""
        return False

    def _buffer(self, slot: Slot, name: str) -> None:
        state = self.state[slot.param]
        given = state.get(name)
        part = slot.blank().zero_() if given is None else local(given).to(slot.x.device)
        if given is None or slot.conform(part) is not local(given):
            state[name] = distributed_like(slot.conform(part), slot.param)

    def _buffers(self, slots: list[Slot], name: str) -> list[Tensor]:
        return [local(self.state[slot.param][name]) for slot in slots]


class SGD(Base):
    """``torch.optim.SGD``."""

    def prepare(self, slot: Slot) -> None:
        state = self.state[slot.param]
        state["step"] = int(state.get("step", state.get("momentum_buffer") is not None))
        if slot.group["momentum"]:
            self._buffer(slot, "momentum_buffer")

    def remembers(self, group: Group) -> bool:
        return group["momentum"] != 0

    def is_plain(self, group: Group) -> bool:
        return not (group["momentum"] or group["weight_decay"])

    def operations(self, slots: list[Slot], decay: float, alarm: Tensor | None) -> list[Operation]:
        group = slots[0].group
        if not (group["momentum"] or decay):
            ys, grads = [s.y for s in slots], [s.grad for s in slots]
            return [partial(torch._foreach_add_, ys, grads, alpha=-slots[0].sign * rate(group))]
        batches: dict[float, list[Slot]] = {}
        for slot in slots:  # The first gradient enters the buffer undamped.
            damped = group["dampening"] and self.state[slot.param]["step"]
            batches.setdefault(group["dampening"] if damped else 0.0, []).append(slot)
        return [
            partial(
                torch._fused_sgd_,
                [s.y for s in batch],
                [s.grad for s in batch],
                self._buffers(batch, "momentum_buffer") if group["momentum"] else [],
                weight_decay=decay,
                momentum=group["momentum"],
                lr=rate(group),
                dampening=dampening,
                nesterov=group["nesterov"],
                maximize=group["maximize"],
                is_first_step=False,
                found_inf=alarm,
            )
            for dampening, batch in batches.items()
        ]

    def count(self, slots: Sequence[Slot], taken: bool) -> None:
        for slot in slots:
            if taken and slot.group["momentum"]:
                self.state[slot.param]["step"] += 1

    def inverse_scaling(self, slot: Slot, out: Tensor | None = None) -> float:
        return 1 / self.uniform_scaling(slot.group)

    def deferred_scaling(self, slot: Slot) -> Callable[[], float]:
        return partial(float, self.inverse_scaling(slot))

    def uniform_scaling(self, group: Group) -> float:
        return rate(group) * self._gain(group)

    def energy(self, slot: Slot) -> Tensor:
        return torch.linalg.vector_norm(slot.grad).to(WIDE).square() / self._gain(slot.group)

    @staticmethod
    def _gain(group: Group) -> float:
        """What the momentum buffer makes of a constant gradient."""
        if not group["momentum"]:
            return 1.0
        return max(1 - group["dampening"], 1e-3) / max(1 - group["momentum"], 1e-3)


class AdamW(Base):
    """``torch.optim.AdamW``."""

    # Adam turns any force above its eps into a full step. A stronger barrier would erase the
    # weights that the loss does not reach, such as unseen embedding rows, far from any boundary.
    barrier_share = 1e-9

    def prepare(self, slot: Slot) -> None:
        state = self.state[slot.param]
        slot.updates = int(state.get("step", 0))
        state["step"] = torch.full((), slot.updates, dtype=torch.float32, device=slot.x.device)
        for name in ["exp_avg", "exp_avg_sq"] + ["max_exp_avg_sq"] * slot.group["amsgrad"]:
            self._buffer(slot, name)

    def remembers(self, group: Group) -> bool:
        return True

    def operations(self, slots: list[Slot], decay: float, alarm: Tensor | None) -> list[Operation]:
        group, steps = slots[0].group, self._buffers(slots, "step")
        update = partial(
            torch._fused_adamw_,
            [s.y for s in slots],
            [s.grad for s in slots],
            self._buffers(slots, "exp_avg"),
            self._buffers(slots, "exp_avg_sq"),
            self._buffers(slots, "max_exp_avg_sq") if group["amsgrad"] else [],
            steps,
            lr=rate(group),
            beta1=float(group["betas"][0]),
            beta2=float(group["betas"][1]),
            weight_decay=decay,
            eps=group["eps"],
            amsgrad=group["amsgrad"],
            maximize=group["maximize"],
            found_inf=alarm,
        )
        return [partial(torch._foreach_add_, steps, 1), update]

    def count(self, slots: Sequence[Slot], taken: bool) -> None:
        for slot in slots:
            if taken:
                slot.updates += 1
            else:
                self.state[slot.param]["step"].fill_(slot.updates)

    def inverse_scaling(self, slot: Slot, out: Tensor | None = None) -> Tensor:
        return self._inverse_scaling(slot, rate(slot.group), slot.updates + 1, out)

    def deferred_scaling(self, slot: Slot) -> Callable[[], Tensor]:
        return partial(self._inverse_scaling, slot, rate(slot.group), slot.updates + 1, None)

    def softened_scalings(self, slots: list[Slot], shards: Shards) -> list[Tensor | float]:
        """Each √v is raised by a share of their mean; the results are the slots' ``scaling``.

        W only spreads a change of the multipliers over the elements, so any W has the same fixed
        points. Adam's own is lr/eps where the loss has had no gradient, and would throw those
        elements far beyond the reach of any model of the constraint.
        """
        roots, count = [self._root(slot, slot.scaling) for slot in slots], 0
        for slot in slots:
            count += slot.param.numel()
        total = shards.sum(torch.stack(list(map(torch.sum, roots))).sum())
        offsets: dict[tuple[float, ...], Tensor] = {}
        for slot, root in zip(slots, roots):
            lr = rate(slot.group)
            factor, least = 1 / (lr * _correction(slot, slot.updates + 1)), slot.group["eps"] / lr
            if (factor, least) not in offsets:
                offsets[factor, least] = total.mul(_SOFTENING * factor / max(count, 1)).add_(least)
            torch.add(offsets[factor, least], root, alpha=factor, out=root)
        return list(roots)

    def _root(self, slot: Slot, out: Tensor | None) -> Tensor:
        name = "max_exp_avg_sq" if slot.group["amsgrad"] else "exp_avg_sq"
        return torch.sqrt(local(self.state[slot.param][name]), out=out)

    def _inverse_scaling(self, slot: Slot, lr: float, updates: int, out: Tensor | None) -> Tensor:
        root = self._root(slot, out)
        offset = root.new_full((), slot.group["eps"] / lr)
        return torch.add(offset, root, alpha=1 / (lr * _correction(slot, updates)), out=root)

    def energy(self, slot: Slot) -> Tensor:
        return torch.linalg.vector_norm(slot.grad, 1).to(WIDE)


def _correction(slot: Slot, updates: int) -> float:
    """The bias of √v after so many ``updates``."""
    return math.sqrt(1 - float(slot.group["betas"][1]) ** updates)
