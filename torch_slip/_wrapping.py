"""Which optimizers ``Constrained`` can wrap, and their states as one."""

from __future__ import annotations

import inspect
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping, MutableMapping
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ._optimizer import FeasibleOptimizer


def wrappable(given: Any) -> list[Optimizer]:
    """``given`` as a list of optimizers, if all of them can be constrained."""
    optimizers = (
        list(given) if isinstance(given, Iterable) and not torch.is_tensor(given) else [given]
    )
    if not optimizers or not all(isinstance(own, Optimizer) for own in optimizers):
        found = next((type(o).__name__ for o in optimizers if not isinstance(o, Optimizer)), "none")
        raise ValueError(
            f"Constrained needs a torch.optim.Optimizer or a list of them, but got {found}. Build "
            "the optimizer first: Constrained(torch.optim.AdamW(model.parameters()), constraints)."
        )
    for own in optimizers:
        if objection := _objection(own):
            raise ValueError(f"{type(own).__name__} cannot be wrapped: {objection}")
    require_disjoint(optimizers)
    return optimizers


def _objection(optimizer: Optimizer) -> str | None:
    names = {kind.__name__ for kind in type(optimizer).__mro__}
    if isinstance(optimizer, FeasibleOptimizer):
        return "it is constrained already. Put all the constraints in one list."
    if names & {"AcceleratedOptimizer", "LightningOptimizer"}:
        return "a trainer has prepared it. Wrap your optimizer first, and hand over the result."
    closure = inspect.signature(type(optimizer).step).parameters.get("closure")
    if closure is not None and closure.default is closure.empty:
        return (
            "it evaluates the loss at points of its own, which nothing checks. Use "
            "torch_slip.minimize in place of LBFGS, or an optimizer that only reads .grad."
        )
    options = [*vars(optimizer).items(), *optimizer.defaults.items()]
    if "CPUOffloadOptimizer" in names or any(
        "master" in name and isinstance(value, bool) and value for name, value in options
    ):
        return (
            "it steps master weights of its own, which would overwrite each correction. Turn them "
            "off, or keep the parameters in float32 and use autocast."
        )
    if hasattr(optimizer, "eval") and hasattr(optimizer, "train"):
        return (
            "like a schedule-free optimizer, its eval() moves the weights to a point that nothing "
            "checks. Use an ordinary optimizer with a scheduler."
        )
    if optimizer.defaults.get("differentiable"):
        return "every step is checked on the host. Leave out differentiable=True."
    return None


def require_disjoint(optimizers: list[Optimizer]) -> None:
    owners: dict[Tensor, int] = {}
    for place, own in enumerate(optimizers):
        for param in (param for group in own.param_groups for param in group["params"]):
            if owners.setdefault(param, place) != place:
                raise ValueError(
                    f"A parameter of shape {tuple(param.shape)} is held by two optimizers, "
                    f"{type(optimizers[owners[param]]).__name__} and {type(own).__name__}, and "
                    "would take two steps. Give each parameter to one of them."
                )


class JointState(MutableMapping[Tensor, Any]):
    """Several optimizers' states as one. An entry is written where it already is."""

    def __init__(self, optimizers: list[Optimizer], own: dict[Tensor, Any]) -> None:
        self._optimizers = optimizers
        self._states: list[Any] = [*(optimizer.state for optimizer in optimizers), own]

    def __setitem__(self, param: Tensor, entries: Any) -> None:
        del self[param]
        for optimizer in self._optimizers:
            if any(p is param for group in optimizer.param_groups for p in group["params"]):
                optimizer.state[param] = entries

    def __delitem__(self, param: Tensor) -> None:
        for state in self._states:
            state.pop(param, None)

    def __getitem__(self, param: Tensor) -> Any:
        found = [state[param] for state in self._states if _has(state, param)]
        return found[0] if len(found) == 1 else _Entries(*found)

    def __contains__(self, param: Any) -> bool:
        return any(_has(state, param) for state in self._states)

    def __iter__(self) -> Iterator[Tensor]:
        return iter(dict.fromkeys(p for state in self._states for p in state if _has(state, p)))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __bool__(self) -> bool:
        return any(self._states)


def _has(state: Mapping[Tensor, Any], param: Any) -> bool:
    return param in state and not (isinstance(state[param], dict) and not state[param])


class _Entries(ChainMap[str, Any]):
    def __setitem__(self, name: str, value: Any) -> None:
        next((own for own in self.maps if name in own), self.maps[0])[name] = value

    def clear(self) -> None:
        for own in self.maps:
            own.clear()
