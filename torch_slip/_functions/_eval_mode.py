"""Switching dropout and BatchNorm off inside a callable."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager

from torch import nn

from ..errors import ConstraintError


def eval_mode(*models: nn.Module) -> AbstractContextManager[None]:
    """A context in which ``models`` use no dropout, and BatchNorm uses its running statistics.

    Each module gets its own mode back afterwards. The optimizer switches the same modules off for
    the callable's backward pass, which activation checkpointing needs.

    Args:
        models: The modules that a constraint runs.

    >>> model, inputs = nn.Sequential(nn.Linear(3, 1), nn.Dropout()), torch.ones(4, 3)
    >>> def mean_output():
    ...     with eval_mode(model):
    ...         return model(inputs).mean() - 1
    >>> bool(mean_output() == mean_output()), model.training
    (True, True)
    """
    if not models or not all(isinstance(model, nn.Module) for model in models):
        raise ConstraintError("eval_mode needs one or more modules. Write eval_mode(model).")
    return switched_off(module for model in models for module in model.modules())


def is_switched_off(module: nn.Module) -> bool:
    """Whether ``module`` itself is in evaluation mode, or is as ``eval_mode`` leaves it."""
    return not module.training or (isinstance(module, nn.RNNBase) and not module.dropout)


@contextmanager
def switched_off(modules: Iterable[nn.Module]) -> Iterator[None]:
    """``eval_mode`` for exactly these ``modules``."""
    modes = {module: module.training for module in modules}
    dropouts = {module: module.dropout for module in modes if isinstance(module, nn.RNNBase)}
    try:
        for module in modes:
            # cuDNN has no backward pass for a recurrent layer in evaluation mode.
            module.training = module in dropouts
        for module in dropouts:
            module.dropout = 0.0
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode
        for module, dropout in dropouts.items():
            module.dropout = dropout
