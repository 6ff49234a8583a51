"""Warnings that point at the user's own line."""

from __future__ import annotations

import inspect
import warnings


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the innermost frame that belongs neither to this package nor to PyTorch."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("torch", "torch_slip"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
