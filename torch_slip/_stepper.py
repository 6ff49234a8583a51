"""The interface between the optimizer and its step: the default one, or a rule of the paper."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

from ._info import Info
from ._problem import Problem


class Stepper(Protocol):
    """Takes steps on a problem, and owns the state that goes with the constraints."""

    def step(
        self, problem: Problem, groups: list[dict[str, Any]], restore: Callable[[], None]
    ) -> None:
        """Take one step from the ``.grad`` of the parameters in ``groups``.

        Gradients and autocast are off. ``problem`` is a new object whenever the parameters or the
        constraints have changed. A stepper that finds the start outside calls ``restore``, which
        moves it inside or raises; should the step then fail, the optimizer undoes that move. On
        an exception, the stepper puts back whatever else it wrote.
        """

    def info(self) -> Info:
        """The report on the last step."""

    def state(self) -> dict[str, Any]:
        """Everything that a resumed run needs, as values that JSON can hold."""

    def load(self, state: dict[str, Any]) -> None:
        """Go on from ``state``; an empty one starts afresh."""
