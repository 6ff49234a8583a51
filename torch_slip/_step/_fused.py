"""The base optimizers of ``SLIP`` and ``SLIPAdam``, on PyTorch's own fused kernels.

Unlike PyTorch's classes, they keep float32 moments for parameters in half precision, and round
such a parameter only once, after the correction.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._distributed._ranks import Ranks
from .._distributed._shards import distributed_like
from .._sets._scaling import Scaling
from .._solvers._protocol import Gradients
from .._solvers._slots import Group, Slot, Traits, rate
from .._torch import foreach_add_, fused_adamw_, fused_sgd_, local
from ._base import Base, Operation, adam_scaling, sgd_scaling, sgd_traits


def create_state(slot: Slot, name: str) -> Tensor:
    """The tensor ``slot.state[name]``, as zeros if it is new, in the layout that kernels need."""
    given = None if slot.state.get(name) is None else local(slot.state[name])
    part = slot.blank().zero_() if given is None else slot.conform(given.to(slot.x.device))
    if part is not given:
        slot.state[name] = distributed_like(part, slot.param)
    return local(slot.state[name])


class Fused(Base):
    """An optimizer that keeps its moments in ``state``, under the names that PyTorch uses."""

    steps_in_parts = True

    def __init__(self, state: dict[Tensor, dict[str, Any]]) -> None:
        self.state = state

    @abstractmethod
    def _moment_names(self, group: Group) -> list[str]: ...

    @abstractmethod
    def _kernels(
        self, slots: list[Slot], targets: list[Tensor], gradients: list[Tensor], decay: float
    ) -> list[Operation]:
        """The calls that update the moments, and add the step to the ``targets``."""

    def slot(self, param: Tensor, group: Group) -> Slot:
        slot = Slot(param, group, self.traits(group), self.state[param])
        slot.updates = int(slot.state.get("step", slot.state.get("momentum_buffer") is not None))
        slot.moments = [create_state(slot, name) for name in self._moment_names(group)]
        return slot

    def signature(self, group: Group) -> list[Any]:
        states = list(map(self.state.get, group["params"]))
        found = [*map(id, states), *map(bool, states)]
        for name in *self._moment_names(group), "force_0":
            found += [id(state.get(name)) for state in states if state]
        return found

    def step(
        self, start: Mapping[Slot, Tensor], gradients: Gradients, ranks: Ranks
    ) -> dict[Slot, Tensor]:
        targets = self._targets(start)
        for operation in self._updates(targets, gradients):
            operation()
        return {s: y if s.rows is None else s.read().to(s.dtype) for s, y in targets.items()}

    def operations(self, slots: list[Slot], gradients: Gradients) -> list[Operation]:
        targets = self._targets(slots)
        stores = [partial(slot.x.copy_, y) for slot, y in targets.items() if y is not slot.x]
        return self._updates(targets, gradients) + stores

    @staticmethod
    def _targets(slots: Iterable[Slot]) -> dict[Slot, Tensor]:
        """The parameters, or copies of those whose dtype or strides the kernels cannot take."""
        return {s: s.x if s.is_native or s.has_sparse_step() else s.conform(s.x) for s in slots}

    def _updates(self, targets: dict[Slot, Tensor], gradients: Gradients) -> list[Operation]:
        kinds: dict[Hashable, list[Slot]] = {}
        for slot in targets:
            if slot in gradients:
                kind = slot.kind, slot.updates > 0, slot.param.grad is None
                kinds.setdefault(kind, []).append(slot)
        operations = []
        for slots in kinds.values():
            # As in PyTorch, a parameter that the loss gave no gradient does not decay.
            decay = 0.0 if slots[0].param.grad is None else float(slots[0].group["weight_decay"])
            own = [targets[slot] for slot in slots], [gradients[slot] for slot in slots]
            operations += self._kernels(slots, *own, decay)
        return operations


def _dense(slots: list[Slot], gradients: list[Tensor]) -> list[Tensor]:
    return [slot.conform(g.to_dense() if g.is_sparse else g) for slot, g in zip(slots, gradients)]


def _moments(slots: list[Slot]) -> list[list[Tensor]]:
    return list(map(list, zip(*(slot.moments for slot in slots))))


class SGD(Fused):
    """``torch.optim.SGD``."""

    def traits(self, group: Group) -> Traits:
        return sgd_traits(group)

    def _moment_names(self, group: Group) -> list[str]:
        return ["momentum_buffer"] if group["momentum"] else []

    def slot(self, param: Tensor, group: Group) -> Slot:
        slot = super().slot(param, group)
        slot.state["step"] = slot.updates
        return slot

    def scaling(self, slot: Slot) -> Scaling:
        return sgd_scaling(slot)

    def _kernels(
        self, slots: list[Slot], targets: list[Tensor], gradients: list[Tensor], decay: float
    ) -> list[Operation]:
        first, group = slots[0], slots[0].group
        if not (group["momentum"] or decay):
            gradients = list(map(Slot.as_sparse, slots, gradients))
            return [partial(foreach_add_, targets, gradients, alpha=-rate(group))]
        kernel = partial(
            fused_sgd_,
            *(targets, _dense(slots, gradients), *(_moments(slots) or [[]])),
            weight_decay=decay,
            momentum=float(group["momentum"]),
            lr=rate(group),
            dampening=float(group["dampening"]) if first.updates else 0.0,  # As in PyTorch.
            nesterov=group["nesterov"],
            maximize=False,
            is_first_step=False,
        )
        for slot in slots if group["momentum"] else ():
            slot.state["step"] = slot.updates = slot.updates + 1
        return [kernel]


class AdamW(Fused):
    """``torch.optim.AdamW``."""

    def traits(self, group: Group) -> Traits:
        return Traits(elementwise=True)

    def _moment_names(self, group: Group) -> list[str]:
        return ["exp_avg", "exp_avg_sq"] + ["max_exp_avg_sq"] * group["amsgrad"]

    def slot(self, param: Tensor, group: Group) -> Slot:
        slot = super().slot(param, group)
        slot.state["step"] = torch.full((), slot.updates, dtype=torch.float32, device=slot.x.device)
        return slot

    def scaling(self, slot: Slot) -> Scaling:
        return adam_scaling(slot, slot.moments[-1])

    def _kernels(
        self, slots: list[Slot], targets: list[Tensor], gradients: list[Tensor], decay: float
    ) -> list[Operation]:
        group, counts = slots[0].group, [slot.state["step"] for slot in slots]
        first, second, *highest = _moments(slots)
        kernel = partial(
            fused_adamw_,
            *(targets, _dense(slots, gradients), first, second, sum(highest, []), counts),
            lr=rate(group),
            beta1=float(group["betas"][0]),
            beta2=float(group["betas"][1]),
            weight_decay=decay,
            eps=float(group["eps"]),
            amsgrad=group["amsgrad"],
            maximize=False,
        )
        for slot in slots:
            slot.updates += 1
        return [partial(foreach_add_, counts, 1), kernel]
