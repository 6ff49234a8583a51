"""A training checkpoint that is whole or absent, and that only its own run can resume."""

import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from ._script import atomic_write
from ._settings import InputError

_REMEDY = "Leave --resume out to start again, or choose another --out."


@dataclass(frozen=True)
class Checkpoint:
    """``parts`` have ``state_dict`` and ``load_state_dict``; ``identity`` tells runs apart."""

    path: Path
    identity: dict[str, Any]
    parts: dict[str, Any]

    def save(self) -> None:
        content = {name: part.state_dict() for name, part in self.parts.items()}
        with atomic_write(self.path) as file:
            torch.save(content | {"identity": self.identity}, file)

    def load(self) -> None:
        try:
            content = torch.load(self.path, map_location="cpu", weights_only=True)
        except (EOFError, LookupError, OSError, RuntimeError, pickle.UnpicklingError) as error:
            raise InputError(f"{self.path} is damaged or not a checkpoint. {_REMEDY}") from error
        if not isinstance(content, dict) or content.keys() != {"identity", *self.parts}:
            raise InputError(f"{self.path} was not written by this script. {_REMEDY}")
        for key, value in self.identity.items():
            if (saved := content["identity"].get(key)) != value:
                raise InputError(
                    f"{self.path} is from a run with {key} = {saved!r}, and this run has "
                    f"{value!r}. Resume with the same settings, or leave --resume out to start "
                    "again."
                )
        for name, part in self.parts.items():
            part.load_state_dict(content[name])
