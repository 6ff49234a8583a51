"""The interface of the base optimizer: the unconstrained one, whose step the solvers correct."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._distributed._ranks import Ranks
from .._sets._scaling import Scaling
from .._solvers._protocol import Gradients
from .._solvers._slots import Group, Slot, Traits, rate

Operation = Callable[[], Any]


class Base(ABC):
    """An optimizer that steps in place, and can estimate its effective learning rate W."""

    state: dict[Tensor, dict[str, Any]]
    """The optimizer state of each parameter, which ``Slot.state`` refers to."""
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
    def signature(self, group: Group) -> list[Any]:
        """Values that change whenever the slots of ``group`` must be made anew."""

    @abstractmethod
    def step(
        self, start: Mapping[Slot, Tensor], gradients: Gradients, ranks: Ranks
    ) -> dict[Slot, Tensor]:
        """Step the slots of ``start``, and return their new values in the working dtype."""

    @abstractmethod
    def scaling(self, slot: Slot) -> Scaling:
        """W for the step that was just taken."""

    def operations(self, slots: list[Slot], gradients: Gradients) -> list[Operation]:
        """Calls that step ``slots`` in place. They run no Python, so cannot be interrupted."""
        raise NotImplementedError

    def pending_reads(self) -> list[Tensor]:
        """Tensors that the last step measured, to be read to the host with the next checks."""
        return []

    def receive(self, numbers: list[float]) -> None:  # noqa: B027
        """Take the values of ``pending_reads``, once they have been read."""

    def extra_state(self) -> dict[str, Any]:
        """What a resumed run needs beside the optimizer's state, as values that JSON can hold."""
        return {}

    def load_extra_state(self, extra_state: dict[str, Any]) -> None:  # noqa: B027
        """The inverse of ``extra_state``."""


def sgd_traits(group: Group) -> Traits:
    """The traits of ``torch.optim.SGD`` with the options of ``group``."""
    plain = not group["momentum"]
    return Traits(
        plain, adaptive=False, elementwise=True, sparse=plain and not group["weight_decay"]
    )


def sgd_scaling(slot: Slot) -> Scaling:
    """W for SGD: the learning rate, times the gain of the momentum on a constant gradient."""
    group, gain = slot.group, 1.0
    if group["momentum"]:
        gain = max(1 - float(group["dampening"]), 1e-3) / max(1 - float(group["momentum"]), 1e-3)
    return Scaling(rate(group) * gain)


def adam_scaling(slot: Slot, second: Tensor) -> Scaling:
    """W for Adam: lr/(√v̂ + ε), where ``second`` is ``exp_avg_sq``."""
    group = slot.group
    bias = math.sqrt(1 - float(group["betas"][1]) ** max(slot.updates, 1))
    return Scaling(rate(group) * bias, second, max(float(group["eps"]) * bias, 1e-20))


def trial_rate(slot: Slot, gradient: Tensor) -> Tensor | float:
    """The factor on ``gradient`` that gives roughly the optimizer's step, without momentum."""
    if slot.traits.adaptive and gradient.numel():
        peak = torch.stack(gradient.aminmax()).abs().amax().to(slot.dtype)
        return -rate(slot.group) / (peak + 1e-8)
    return -rate(slot.group)
