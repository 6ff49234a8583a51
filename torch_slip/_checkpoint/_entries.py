"""PyTorch's part of a checkpoint: the options of each group, and the state of each parameter.

Their values may be cast, resharded and edited on the way, so no digest covers them. Instead the
document says in words what kind of thing each entry was, whichever optimizer made it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from .._torch import local, shard
from ..errors import CheckpointError
from ._document import PLACEHOLDERS

_ADAM = {"step", "exp_avg", "exp_avg_sq"}
_NEVER_NEGATIVE = {"step", "exp_avg_sq", "max_exp_avg_sq", "square_avg"}


def _kind(value: Any, param: Tensor | None = None) -> str:
    if isinstance(value, Tensor) and value.dim():
        tensor = "tensor" if value.is_floating_point() or value.is_complex() else "integer tensor"
        if param is not None and value.shape == param.shape:
            return f"{tensor} like its parameter"
        beside = "" if param is None else f" for a parameter of shape {tuple(param.shape)}"
        return f"{tensor} of shape {tuple(value.shape)}{beside}"
    if isinstance(value, Tensor | Real):
        return "number" if _is_finite(value) else "non-finite number"
    if isinstance(value, list | tuple):
        return f"list of {len(value)} ({', '.join(sorted({_kind(v, param) for v in value}))})"
    if isinstance(value, dict):
        return f"dict ({', '.join(sorted(f'{k}: {_kind(v, param)}' for k, v in value.items()))})"
    return type(value).__name__


def _is_finite(value: Any) -> bool:
    if isinstance(value, Tensor):
        value = shard(value)
        if type(value) is not Tensor or value.is_meta:  # A quantized moment answers few questions.
            return True
        return bool((value if value.layout is torch.strided else value.to_dense()).isfinite().all())
    if isinstance(value, dict | list | tuple):
        return all(map(_is_finite, value.values() if isinstance(value, dict) else value))
    return not isinstance(value, float) or math.isfinite(value)


def _kinds(entries: Mapping[Any, Any], param: Tensor | None = None) -> dict[str, str]:
    skipped = "params", "param_names", *PLACEHOLDERS
    return {
        name: _kind(value, param)
        for name, value in entries.items()
        if isinstance(name, str) and name not in skipped and value is not None
    }


def _keys(groups: list[dict[str, Any]]) -> list[Any]:
    return [key for group in groups for key in group["params"]]


def entries_of(packed: dict[str, Any], groups: list[dict[str, Any]]) -> dict[str, Any]:
    """The kind of each entry of ``packed``, a checkpoint of the live ``groups``."""
    pairs = zip(_keys(packed["param_groups"]), _keys(groups))
    return {
        "groups": list(map(_kinds, packed["param_groups"])),
        "state": [_kinds(packed["state"].get(key, {}), param) for key, param in pairs],
        "optimizers": _kind(packed.get("optimizers")),
    }


def require_sound_entries(
    given: dict[str, Any],
    entries: dict[str, Any] | None,
    optimizer: torch.optim.Optimizer,
    shaped: Callable[[str], bool],
) -> None:
    """Refuse a checkpoint that is for other parameters, or that no longer fits its ``entries``.

    Tensors whose name is ``shaped`` need the shape of their parameter.
    """
    saved, own = (
        [len(g["params"]) for g in o] for o in (given["param_groups"], optimizer.param_groups)
    )
    reason = None if saved == own else f"its groups hold {saved} tensors, not {own}"
    pairs = list(zip(_keys(given["param_groups"]), _keys(optimizer.param_groups)))
    for key, param in pairs:
        if isinstance(state := given["state"].get(key), dict):
            reason = reason or shape_mismatch(state, param, shaped)
    if reason:
        raise CheckpointError(
            f"The checkpoint is for other parameters: {reason}. Build the optimizer on the same "
            "model, with the same groups in the same order."
        )
    if reason := next(_faults_of_groups(given, entries, optimizer), None):
        raise CheckpointError(f"The checkpoint is damaged: {reason}. Load an earlier checkpoint.")
    for place, (key, param) in enumerate(pairs):
        kinds = entries["state"][place] if entries else None
        state = given["state"].get(key, None if kinds and param.requires_grad else {})
        for reason in _faults_of_state(state, kinds, param, optimizer.state.get(param), shaped):
            raise CheckpointError(
                f"The checkpoint is damaged, or for another model: in state[{key!r}], {reason}. "
                "Load an earlier checkpoint, or set that state to {} to start it afresh."
            )


def _changes(
    entries: dict[str, Any], kinds: dict[str, str], live: Any, param: Tensor | None = None
) -> Iterator[str]:
    """``torch.distributed.checkpoint`` drops the names that the ``live`` entries lack."""
    for name, kind in kinds.items():
        if name not in entries:
            if not live or name in live:
                yield f"{name} is missing"
        elif (found := _kind(entries[name], param)) != kind:
            yield f"{name} is of the kind '{found}', not '{kind}'"


def _faults_of_groups(
    given: dict[str, Any], entries: dict[str, Any] | None, optimizer: torch.optim.Optimizer
) -> Iterator[str]:
    for index, (saved, live) in enumerate(zip(given["param_groups"], optimizer.param_groups)):
        shared = {name: live[name] for name in live if saved.get(name) is not None}
        kinds = entries["groups"][index] if entries else _kinds(shared)
        yield from (f"in param group {index}, {change}" for change in _changes(saved, kinds, live))
    if entries and "optimizers" in given and _kind(given["optimizers"]) != entries["optimizers"]:
        yield "the entry 'optimizers' has changed"


def _faults_of_state(
    state: Any,
    kinds: dict[str, str] | None,
    param: Tensor,
    live: Any,
    shaped: Callable[[str], bool],
) -> Iterator[str]:
    if not isinstance(state, dict):
        yield "all entries are missing"
    elif state:
        if kinds is None:  # Only PyTorch's names are known.
            adam = shaped("exp_avg") and state.keys() & (_ADAM - {"step"})
            yield from (f"{name} is missing" for name in _ADAM - state.keys() if adam)
            kinds = {"step": "number"} if "step" in state else {}
        yield from _changes(state, kinds, live, param)
        for name, value in state.items():
            is_tensor = isinstance(value, Tensor) or (value is None and name == "momentum_buffer")
            if not isinstance(name, str) or (shaped(name) and not is_tensor):
                yield f"{name} is not a tensor"
            if not _is_finite(value):
                yield f"{name} holds a NaN or an infinity"
            if name in _NEVER_NEGATIVE and _is_negative(value):
                yield f"{name} is negative"


def _is_negative(value: Any) -> bool:
    if type(value := shard(value)) is Tensor and not value.is_meta:
        return bool((local(value) < 0).any())
    return isinstance(value, int | float) and value < 0


def shape_mismatch(
    state: dict[str, Any], param: Tensor, shaped: Callable[[str], bool]
) -> str | None:
    """A message about a ``shaped`` entry of ``state`` that lacks the shape of ``param``, if any.

    The fused kernels do not compare shapes, and would write past the end of a short moment.
    """
    for name, value in state.items():
        if isinstance(value, Tensor) and shaped(name):
            found, needed = tuple(shard(value).shape), tuple(shard(param).shape)
            if found != needed:
                return f"{name} has shape {found}, but its parameter has shape {needed}"
    return None


def require_decoupled_decay(groups: list[dict[str, Any]]) -> None:
    """Refuse a checkpoint of ``Adam`` whose weight decay would turn into that of ``AdamW``."""
    for group in groups:
        if group.get("decoupled_weight_decay") is False and group.get("weight_decay"):
            raise CheckpointError(
                f"The checkpoint is of Adam with weight_decay={group['weight_decay']}, which joins "
                "the gradient, but SLIPAdam decays as AdamW does. Set weight_decay to 0 in its "
                "param_groups, and add ½·weight_decay·‖w‖² to the loss."
            )
