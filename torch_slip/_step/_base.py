"""The base optimizers, on PyTorch's own fused kernels: their moments, step and scaling W."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from .._distributed._shards import distributed_like
from .._solver import BaseStep, Force, Group, Scaling, Slot, Tile, rate, remembering_the_last
from .._torch import foreach_add_, fused_adamw_, fused_sgd_, local

Operation = Callable[[], Any]
Gradients = Mapping[Tensor, Tensor]


class Base(ABC):
    """An unconstrained optimizer that keeps its moments in ``state`` under PyTorch's own names."""

    barrier_share = 1e-3
    """μ₁, summed over the rows, as a share of the first step's decrease."""

    def __init__(self, state: dict[Tensor, dict[str, Any]]) -> None:
        self.state = state
        self._pieces: WeakKeyDictionary[Tile, list[list[Tensor]]] = WeakKeyDictionary()

    @abstractmethod
    def moment_names(self, group: Group) -> list[str]:
        """The moments that a parameter of ``group`` has."""

    @abstractmethod
    def kernel(
        self,
        slots: list[Slot],
        targets: list[Tensor],
        gradients: list[Tensor],
        moments: list[list[Tensor]],
        **options: Any,
    ) -> Operation:
        """The call that updates the ``moments`` and adds the step to the ``targets``."""

    @abstractmethod
    def move(self, tile: Tile, gradient: Callable[[], Tensor], alarm: Tensor | None) -> None:
        """Update the moments of ``tile``, and leave the step in its ``move``."""

    @abstractmethod
    def scaling(self, tile: Tile) -> tuple[float, float]:
        """The factor and the offset of this step's ``Scaling``."""

    def second_moment(self, tile: Tile) -> Tensor | None:
        """The moment that W depends on, if there is one."""
        return None

    @abstractmethod
    def energy(self, tile: Tile, gradient: Tensor) -> Tensor:
        """The squared length of a first step in the norm of 1/W, per unit of learning rate."""

    @abstractmethod
    def first_move(self, group: Group, gradient: Tensor) -> Tensor:
        """About the step that ``gradient`` alone would make."""

    @abstractmethod
    def record(self, slots: Sequence[Slot], taken: bool) -> None:
        """Settle the counts of ``slots`` after a step, by whether their moments have seen it."""

    def counting(self, slots: Sequence[Slot]) -> list[Operation]:
        """What must run once before the kernels of ``slots``."""
        return []

    def prepare(self, slot: Slot, forces: Sequence[str] = ()) -> None:
        """Create the state of ``slot`` where it is missing, and lay it out for the kernels."""
        state = slot.state = self.state[slot.param]
        for name in [*self.moment_names(slot.group), *forces]:
            given = state.get(name)
            part = slot.blank().zero_() if given is None else local(given).to(slot.x.device)
            if given is None or slot.conform(part) is not local(given):
                state[name] = distributed_like(slot.conform(part), slot.param)

    def step(
        self, forces: Mapping[Tile, Force | None], gradients: Gradients, alarm: Tensor | None
    ) -> BaseStep:
        """The step on g + Jᵀz for each tile. An ``alarm`` of 1 leaves the moments alone."""

        def gradient(tile: Tile) -> Tensor:
            total, force = tile.gather(gradients), forces[tile]
            total = -total if tile.group["maximize"] else total
            return total if force is None else force(tile, total)

        @remembering_the_last
        def unscaled(tile: Tile) -> tuple[Tensor, float]:
            if self.moment_names(tile.group):
                return tile.move, 1.0
            return _with_decay(tile, gradient(tile)), -rate(tile.group)

        @remembering_the_last
        def move(tile: Tile) -> Tensor:
            direction, factor = unscaled(tile)
            return direction if factor == 1 else direction * factor

        for tile in forces:
            if self.moment_names(tile.group):
                self.move(tile, partial(gradient, tile), _on(alarm, tile.slot))
        scalings = {tile: self.scaling(tile) for tile in forces}
        return BaseStep(move, lambda t: Scaling(self.second_moment(t), *scalings[t]), unscaled)

    def free_step(
        self, slots: list[Slot], gradients: Gradients, alarm: Tensor | None
    ) -> list[Operation]:
        """The calls that step ``slots``, which are of one kind and in no constraint, in place."""
        first, group = slots[0], slots[0].group
        decay, names = float(group["weight_decay"]), self.moment_names(group)
        # The kernels need a dense tensor of the working dtype, so another one gets a stand-in.
        targets, own = [slot.conform(slot.x) for slot in slots], [gradients[s.param] for s in slots]
        if names or decay or first.x.dtype is not first.dtype:
            update = self.kernel(
                slots,
                targets,
                [slot.conform(g.to_dense() if g.is_sparse else g) for slot, g in zip(slots, own)],
                [[local(self.state[slot.param][name]) for slot in slots] for name in names],
                weight_decay=decay,
                maximize=group["maximize"],
                found_inf=_on(alarm, first),
            )
        else:
            alpha = rate(group) if group["maximize"] else -rate(group)
            update = partial(foreach_add_, targets, own, alpha=alpha)
        stores = [partial(s.x.copy_, y) for s, y in zip(slots, targets) if y is not s.x]
        return [*self.counting(slots), update, *stores]

    def _moments(self, tile: Tile) -> list[list[Tensor]]:
        """The pieces of each moment of ``tile``."""
        if tile not in self._pieces:
            self._pieces[tile] = [
                tile.cut(lambda slot: local(self.state[slot.param][name]))  # noqa: B023
                for name in self.moment_names(tile.group)
            ]
        return self._pieces[tile]

    def _update(self, tile: Tile, gradient: Tensor, alarm: Tensor | None) -> None:
        if gradient.stride() != tile.move.stride():
            gradient = tile.blank().copy_(gradient)
        slots, pieces = (
            [piece.slot for piece in tile.pieces],
            map(tile.split, (tile.move, gradient)),
        )
        options = {"weight_decay": 0.0, "maximize": False, "found_inf": alarm}
        self.kernel(slots, *pieces, self._moments(tile), **options)()  # type: ignore[call-arg,arg-type]


def _on(alarm: Tensor | None, slot: Slot) -> Tensor | None:
    return alarm if alarm is None or alarm.device == slot.x.device else alarm.to(slot.x.device)


def _decay(tile: Tile) -> float:
    """As in PyTorch, a parameter without a gradient does not decay."""
    return 0.0 if tile.slot.param.grad is None else float(tile.group["weight_decay"])


def _with_decay(tile: Tile, gradient: Tensor) -> Tensor:
    return gradient.add(tile.start, alpha=decay) if (decay := _decay(tile)) else gradient


class SGD(Base):
    """``torch.optim.SGD``."""

    def moment_names(self, group: Group) -> list[str]:
        return ["momentum_buffer"] if group["momentum"] else []

    def prepare(self, slot: Slot, forces: Sequence[str] = ()) -> None:
        state = self.state[slot.param]
        state["step"] = slot.updates = int(
            state.get("step", state.get("momentum_buffer") is not None)
        )
        super().prepare(slot, forces)

    def kernel(
        self,
        slots: list[Slot],
        targets: list[Tensor],
        gradients: list[Tensor],
        moments: list[list[Tensor]],
        **options: Any,
    ) -> Operation:
        group = slots[0].group
        return partial(
            fused_sgd_,
            targets,
            gradients,
            moments[0] if moments else [],
            momentum=float(group["momentum"]),
            lr=rate(group),
            dampening=float(group["dampening"]) if slots[0].updates else 0.0,  # As in PyTorch.
            nesterov=group["nesterov"],
            is_first_step=False,
            **options,
        )

    def move(self, tile: Tile, gradient: Callable[[], Tensor], alarm: Tensor | None) -> None:
        tile.move.zero_()
        self._update(tile, _with_decay(tile, gradient()), alarm)

    def record(self, slots: Sequence[Slot], taken: bool) -> None:
        for slot in slots:
            if taken and slot.group["momentum"]:
                self.state[slot.param]["step"] = slot.updates = slot.updates + 1

    def scaling(self, tile: Tile) -> tuple[float, float]:
        return 0.0, 1 / (rate(tile.group) * self._gain(tile.group))

    def energy(self, tile: Tile, gradient: Tensor) -> Tensor:
        return gradient.square().sum() / self._gain(tile.group)

    def first_move(self, group: Group, gradient: Tensor) -> Tensor:
        return gradient * -rate(group)

    @staticmethod
    def _gain(group: Group) -> float:
        """What the momentum buffer makes of a constant gradient."""
        if not group["momentum"]:
            return 1.0
        return max(1 - float(group["dampening"]), 1e-3) / max(1 - float(group["momentum"]), 1e-3)


class AdamW(Base):
    """``torch.optim.AdamW``."""

    # Adam turns any force above its eps into a full step. A stronger barrier would erase the
    # weights that the loss does not reach, such as unseen embedding rows, far from any boundary.
    barrier_share = 1e-9

    def moment_names(self, group: Group) -> list[str]:
        return ["exp_avg", "exp_avg_sq"] + ["max_exp_avg_sq"] * group["amsgrad"]

    def prepare(self, slot: Slot, forces: Sequence[str] = ()) -> None:
        state = self.state[slot.param]
        slot.updates = int(state.get("step", 0))
        state["step"] = torch.full((), slot.updates, dtype=torch.float32, device=slot.x.device)
        super().prepare(slot, forces)

    def _counts(self, slots: Sequence[Slot]) -> list[Tensor]:
        return [self.state[slot.param]["step"] for slot in slots]

    def counting(self, slots: Sequence[Slot]) -> list[Operation]:
        return [partial(foreach_add_, self._counts(slots), 1)] if slots else []

    def kernel(
        self,
        slots: list[Slot],
        targets: list[Tensor],
        gradients: list[Tensor],
        moments: list[list[Tensor]],
        **options: Any,
    ) -> Operation:
        group = slots[0].group
        return partial(
            fused_adamw_,
            targets,
            gradients,
            moments[0],
            moments[1],
            moments[2] if group["amsgrad"] else [],
            self._counts(slots),
            lr=rate(group),
            beta1=float(group["betas"][0]),
            beta2=float(group["betas"][1]),
            eps=float(group["eps"]),
            amsgrad=group["amsgrad"],
            **options,
        )

    def move(self, tile: Tile, gradient: Callable[[], Tensor], alarm: Tensor | None) -> None:
        if decay := _decay(tile):
            torch.mul(tile.start, -rate(tile.group) * decay, out=tile.move)
        else:
            tile.move.zero_()
        self._update(tile, gradient(), alarm)

    def record(self, slots: Sequence[Slot], taken: bool) -> None:
        for slot in slots:
            if taken:
                slot.updates += 1
            else:
                self.state[slot.param]["step"].fill_(slot.updates)

    def scaling(self, tile: Tile) -> tuple[float, float]:
        group, lr = tile.group, rate(tile.group)
        bias = math.sqrt(1 - float(group["betas"][1]) ** (tile.slot.updates + 1))
        return 1 / (lr * bias), float(group["eps"]) / lr

    def second_moment(self, tile: Tile) -> Tensor:
        return tile.join(self._moments(tile)[-1])

    def energy(self, tile: Tile, gradient: Tensor) -> Tensor:
        return gradient.abs().sum()

    def first_move(self, group: Group, gradient: Tensor) -> Tensor:
        largest = gradient.abs().amax() if gradient.numel() else 1.0
        return gradient * (-rate(group) / (largest + float(group["eps"])))
