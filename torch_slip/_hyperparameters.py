"""Checks on the numbers in a param group."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor


def _require(name: str, value: Any, low: float, high: float, open_low: bool = False) -> None:
    numeric = isinstance(value, Tensor) and value.numel() == 1
    numeric = numeric or (hasattr(value, "__float__") and not isinstance(value, Tensor))
    if not (numeric and low <= value < high and not (open_low and value == low)):
        least = f"above {low}" if open_low else f"at least {low}"
        most = "finite" if high == math.inf else f"below {high}"
        raise ValueError(f"Invalid {name}: it must be a number, {least} and {most}, not {value!r}.")


def check_rate(group: dict[str, Any]) -> None:
    """Refuse a learning rate that is negative or not finite."""
    _require("learning rate lr", group["lr"], 0, math.inf)


def check_group(group: dict[str, Any]) -> None:
    """Refuse a group's bad hyperparameters and parameters."""
    check_rate(group)
    for name in ("momentum", "dampening", "weight_decay", "eps"):
        if name in group:
            _require(name, group[name], 0, math.inf)
    if "betas" in group:
        if not isinstance(group["betas"], tuple | list) or len(group["betas"]) != 2:
            raise ValueError(f"Invalid betas: they must be two numbers, not {group['betas']!r}.")
        for index, beta in enumerate(group["betas"]):
            _require(f"betas[{index}]", beta, 0, 1)
    if group.get("nesterov") and (group["momentum"] <= 0 or group["dampening"] != 0):
        raise ValueError("nesterov=True needs a momentum above 0 and a dampening of 0.")
    for flag in ("nesterov", "amsgrad", "maximize"):
        if group.get(flag, False) not in (False, True):
            raise ValueError(f"Invalid {flag}: it must be True or False, not {group[flag]!r}.")
    for flag in ("differentiable", "capturable"):
        if group.get(flag):
            raise ValueError(
                f"{flag}=True is not supported, because every step is checked on the host. "
                "Leave it out."
            )
    check_parameters(group)


def check_parameters(group: dict[str, Any]) -> None:
    """Refuse parameters that no step can move."""
    for param in group["params"]:
        if param.requires_grad and param.dtype is torch.complex32:
            raise ValueError(
                "A parameter has dtype torch.complex32, for which PyTorch lacks most operations. "
                "Store it as torch.complex64."
            )


def check_options(mu: float | None, theta: float | None, on_infeasible: str) -> None:
    """Refuse bad values of the options that belong to no group."""
    for name, value in (("mu", mu), ("theta", theta)):
        if value is not None:
            _require(name, value, 0, math.inf, open_low=True)
    if on_infeasible not in ("restore", "raise"):
        raise ValueError(f'on_infeasible must be "restore" or "raise", not {on_infeasible!r}.')
