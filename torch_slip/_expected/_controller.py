"""The solver for ``Expected``."""

from __future__ import annotations

from typing import Any

from .._solvers._protocol import Solver, Start, Step
from .._solvers._slots import Slot


class Controller(Solver):
    """Pushes ``slots`` so that the ``averages`` stay inside their bounds."""

    def __init__(self, averages: list[Any], slots: list[Slot]) -> None:
        super().__init__([], slots)

    def begin(self, step: Step) -> Start:
        raise NotImplementedError
