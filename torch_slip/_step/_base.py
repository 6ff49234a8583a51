"""What the step needs of the unconstrained optimizer underneath it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from .._distributed._ranks import Ranks
from .._sets._scaling import Scaling
from .._solvers._protocol import Gradients
from .._solvers._slots import Group, Slot, Traits, rate

Operation = Callable[[], Any]


class Base(ABC):
    """An optimizer that steps in place, and tells about what it makes of a gradient."""

    state: dict[Tensor, dict[str, Any]]
    """Holds the ``state`` of each slot."""
    steps_in_parts = False
    """Whether some parameters can take their step later than others, through ``operations``."""

    @abstractmethod
    def traits(self, group: Group) -> Traits:
        """What is known of the step of ``group``."""

    @abstractmethod
    def slot(self, param: Tensor, group: Group) -> Slot:
        """The slot of ``param``, with its state created where it is missing."""

    def slots(self, groups: list[Group]) -> dict[Tensor, Slot]:
        """The slots of all trainable parameters, which replace any earlier ones."""
        return {
            p: self.slot(p, group) for group in groups for p in group["params"] if p.requires_grad
        }

    @abstractmethod
    def premises(self, group: Group) -> list[Any]:
        """All that the slots of ``group`` take for granted of the optimizer and its state."""

    @abstractmethod
    def step(
        self, start: Mapping[Slot, Tensor], gradients: Gradients, ranks: Ranks
    ) -> dict[Slot, Tensor]:
        """Step the slots of ``start``, and return where each one ends, in its working dtype."""

    @abstractmethod
    def scaling(self, slot: Slot) -> Scaling:
        """W for the step that was just taken."""

    def operations(self, slots: list[Slot], gradients: Gradients) -> list[Operation]:
        """The calls that step ``slots`` and store the result, none of which runs Python code."""
        raise NotImplementedError

    def unread(self) -> list[Tensor]:
        """What the last step has measured, for the next read of the host to bring along."""
        return []

    def take(self, numbers: list[float]) -> None:  # noqa: B027
        """Receive the numbers of ``unread``."""

    def remembered(self) -> dict[str, Any]:
        """What a resumed run needs beside the optimizer's state, as values that JSON can hold."""
        return {}

    def resume(self, remembered: dict[str, Any]) -> None:  # noqa: B027
        """The inverse of ``remembered``."""


def sgd_traits(group: Group) -> Traits:
    """Those of ``torch.optim.SGD``."""
    plain = not group["momentum"]
    return Traits(
        plain, adaptive=False, elementwise=True, sparse=plain and not group["weight_decay"]
    )


def sgd_scaling(slot: Slot) -> Scaling:
    """The rate, times what the momentum buffer makes of a constant gradient."""
    group, gain = slot.group, 1.0
    if group["momentum"]:
        gain = max(1 - float(group["dampening"]), 1e-3) / max(1 - float(group["momentum"]), 1e-3)
    return Scaling(rate(group) * gain)


def adam_scaling(slot: Slot, second: Tensor) -> Scaling:
    """lr/(√v̂ + ε), from the ``second`` moment."""
    group = slot.group
    bias = math.sqrt(1 - float(group["betas"][1]) ** max(slot.updates, 1))
    return Scaling(rate(group) * bias, second, max(float(group["eps"]) * bias, 1e-20))


def first_move(slot: Slot, gradient: Tensor) -> Tensor:
    """About the step that ``gradient`` alone would make."""
    if slot.traits.adaptive and gradient.numel():
        gradient = gradient / (gradient.abs().amax() + 1e-8)
    return gradient * -rate(slot.group)
