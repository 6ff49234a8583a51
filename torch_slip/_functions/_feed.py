"""The batches of an ``Expected``: one a step, over and over, from a place that can be resumed."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

from torch import Tensor

from ..errors import ConstraintError
from ._draws import Draws


def require_batches(batches: Any, owner: str) -> None:
    """Refuse what is not an iterable of batches, such as one tensor of rows."""
    iterable = isinstance(batches, Iterable) or hasattr(batches, "__getitem__")
    if not iterable or isinstance(batches, Mapping | str | Tensor):
        raise ConstraintError(
            f"{owner} needs an iterable of batches, but got a {type(batches).__name__}. Pass a "
            "DataLoader, or a list such as rows.split(256)."
        )


class Feed:
    """Hands out the same batch until ``advance`` is called.

    Attributes:
        position: How many batches of the present pass lie before that one.
    """

    def __init__(self, batches: Iterable[Any]) -> None:
        self.batches, self.position = batches, 0
        self._pass: Iterator[Any] | None = None
        self._held: list[Any] = []

    def current(self, label: str) -> Any:
        if not self._held:
            self._held = list(islice(self._pass or (), 1))
        if not self._held:
            self._pass, self.position = iter(self.batches), 0
            self._held = list(islice(self._pass, 1))
        if not self._held:
            raise ConstraintError(
                f"The batches of {label} are empty, or are an iterator that has run out. Pass "
                "something that can be started again, such as a list or a DataLoader."
            )
        return self._held[0]

    def advance(self) -> None:
        self.position, self._held = self.position + len(self._held), []

    def seek(self, position: int) -> None:
        """Go to where a checkpoint was. An iterator cannot, and is taken as it stands."""
        if position == self.position and self._pass is not None:
            return
        if not isinstance(self.batches, Iterator):
            with Draws().replayed():  # A DataLoader draws a seed for each pass.
                self._pass, self._held = iter(self.batches), []
                next(islice(self._pass, position, position), None)
        self.position = position

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"position": 0, "_pass": None, "_held": []}
