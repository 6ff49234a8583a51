"""State that has one number for each output, and goes in and out of a solver's memory by name."""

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
    """Each field is a flat float64 tensor on the CPU that starts at 0, and is part of checkpoints.

    A field is replaced and never written to, so that a step that fails leaves the memory as it was.
    """

    @classmethod
    def recalled(cls, known: Mapping[str, Any], size: int) -> Self:
        return cls(*(recall(known, field.name, size, CPU) for field in fields(cls)))
