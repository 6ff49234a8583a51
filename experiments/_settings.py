"""The settings of an experiment, with their defaults in this clone's ``configs`` folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

from torch_slip._trainer import _settings
from torch_slip._trainer._settings import InputError, setting, unknown_name

__all__ = ["CONFIGS", "InputError", "read_settings", "setting", "unknown_name"]

CONFIGS = Path(__file__).resolve().parents[1] / "configs"

T = TypeVar("T")


def read_settings(
    schema: type[T], name: str, description: str | None, argv: Sequence[str] | None = None
) -> T:
    """Fill the dataclass from ``configs/<name>.toml``, then ``--config``, then the other flags."""
    return _settings.read_settings(schema, name, description, argv, CONFIGS)
