"""State that goes in and out of a solver's memory by the names of its fields."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import torch

from .._sets._protocol import recall

CPU = torch.device("cpu")
TINY = 1e-300


@dataclass
class Vectors:
    """Each field has one float64 number for each output, is on the CPU, and starts at 0.

    A field is replaced and never written to, so that a step that fails leaves the memory as it was.
    """

    @classmethod
    def recalled(cls, known: Mapping[str, Any], size: int) -> Self:
        return cls(*(recall(known, field.name, size, CPU) for field in fields(cls)))


@dataclass
class Scalars:
    """Each field is a number, and has a default."""

    @classmethod
    def recalled(cls, known: Mapping[str, Any]) -> Self:
        return cls(**{f.name: known[f.name] for f in fields(cls) if f.name in known})
