"""The checkpoint format: what ``state_dict()`` adds to PyTorch's own layout.

It adds two entries to every param group, the only place that all of PyTorch's loaders carry
whole: ``format_version``, and ``slip_state``, which in the first group is a JSON document with the
constraints' kinds and shapes and the stepper's state. A string passes ``weights_only=True``, is
cast to no dtype, and does not depend on the number of ranks. The formats differ only in what
the solvers remember, which each block reads in ``resume``.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

from torch import Tensor

from ._distributed._shards import local
from .errors import CheckpointError

FORMAT_VERSION = 3
PLACEHOLDERS = {"format_version": FORMAT_VERSION, "slip_state": ""}
"""Live groups have these too, because ``torch.distributed.checkpoint`` loads only known keys."""

DAMAGED = "The checkpoint's slip_state is damaged. Load an earlier checkpoint."


def pack(state_dict: dict[str, Any], document: dict[str, Any]) -> None:
    """Add ``document`` to ``state_dict``."""
    state_dict["param_groups"][0]["slip_state"] = json.dumps(document)


def unpack(state_dict: dict[str, Any]) -> dict[str, Any]:
    """The document in ``state_dict``; empty for a checkpoint of ``SGD`` or ``AdamW``."""
    if not state_dict.get("param_groups") or "state" not in state_dict:
        raise CheckpointError(
            "This is not an optimizer's checkpoint: it lacks 'state' or 'param_groups'. "
            "Pass what optimizer.state_dict() returned."
        )
    group = state_dict["param_groups"][0]
    version = group.get("format_version", FORMAT_VERSION)
    if version not in range(1, FORMAT_VERSION + 1):
        raise CheckpointError(
            f"The checkpoint has format version {version}, but this release reads versions up "
            f"to {FORMAT_VERSION} and no newer one. Upgrade torch_slip."
        )
    if not group.get("slip_state"):
        return {}
    try:
        document = json.loads(group["slip_state"])
        return {
            "method": document["method"],
            "constraints": [[kind, shapes] for kind, shapes in document["constraints"]],
            "stepper": document["stepper"],
        }
    except (KeyError, TypeError, ValueError) as error:
        raise CheckpointError(DAMAGED) from error


def misfit(state: dict[str, Any], param: Tensor, shaped: Callable[[str], bool]) -> str | None:
    """Words for a ``shaped`` entry of ``state`` that lacks the shape of ``param``, if there is one.

    The fused kernels do not compare shapes, and would write past the end of a short moment.
    """
    for name, value in state.items():
        if isinstance(value, Tensor) and shaped(name):
            found, needed = tuple(local(value).shape), tuple(local(param).shape)
            if found != needed:
                return f"{name} has shape {found}, but its parameter has shape {needed}"
    return None


def require_same_parameters(
    state_dict: dict[str, Any], groups: list[dict[str, Any]], shaped: Callable[[str], bool]
) -> None:
    """Refuse a checkpoint whose groups or moments do not fit the parameters in ``groups``."""
    saved, own = ([len(g["params"]) for g in side] for side in (state_dict["param_groups"], groups))
    reason = None if saved == own else f"its groups hold {saved} tensors, not {own}"
    for saved_group, group in zip(state_dict["param_groups"], groups):
        for key, param in zip(saved_group["params"], group["params"]):
            reason = reason or misfit(state_dict["state"].get(key, {}), param, shaped)
    if reason:
        raise CheckpointError(
            f"The checkpoint is for other parameters: {reason}. Build the optimizer on the same "
            "model, with the same groups in the same order."
        )


def require_decoupled_decay(groups: list[dict[str, Any]]) -> None:
    """Refuse a checkpoint of ``Adam`` whose weight decay would turn into that of ``AdamW``."""
    for group in groups:
        if group.get("decoupled_weight_decay") is False and group.get("weight_decay"):
            raise CheckpointError(
                f"The checkpoint is of Adam with weight_decay={group['weight_decay']}, which joins "
                "the gradient, but SLIPAdam decays as AdamW does. Set weight_decay to 0 in its "
                "param_groups, and add ½·weight_decay·‖w‖² to the loss."
            )


def require_same_method(saved: str, own: str) -> None:
    """Refuse a checkpoint of another optimizer or rule."""
    if saved != own:
        raise CheckpointError(
            f"The checkpoint was written by {saved}, but this is {own}. Build the same optimizer, "
            "or load the model's weights alone."
        )


def require_same_constraints(saved: list[list[Any]], own: list[list[Any]]) -> None:
    """Refuse other kinds or shapes of constraints. A shape of None is not known yet."""
    reason = None
    if len(saved) != len(own):
        reason = f"it has {len(saved)} constraints and this optimizer has {len(own)}"
    for index, ((kind, shape), (own_kind, own_shape)) in enumerate(zip(saved, own)):
        if kind != own_kind:
            reason = reason or f"its constraint {index} is a {kind}, not a {own_kind}"
        elif None not in (shape, own_shape) and shape != own_shape:
            reason = reason or f"its constraint {index} has the shapes {shape}, not {own_shape}"
    if reason:
        raise CheckpointError(
            f"The checkpoint is for other constraints: {reason}. Build the optimizer with the same "
            "constraints in the same order, or load the model's weights alone."
        )
