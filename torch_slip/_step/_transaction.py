"""The writes of one step, which either all take effect or are all undone."""

from __future__ import annotations

from operator import call
from typing import Any

import torch

from .._solvers._layout import Snapshot
from .._solvers._slots import store
from ._base import Operation


class Transaction:
    """Puts back ``start`` if the step fails."""

    def __init__(self, start: Snapshot) -> None:
        self.start = start
        self._last_calls: list[Operation] = []
        self._finished: list[Any] = []

    def finish_with(self, calls: list[Operation]) -> None:
        """Run ``calls``, which move parameters that have no backup, so cannot be undone."""
        self._last_calls = calls
        self._finish()

    def _finish(self) -> None:
        # One call into C runs them all and counts them, so no interrupt comes in between.
        self._finished.extend(map(call, self._last_calls[len(self._finished) :]))

    @torch.no_grad()  # An interrupt in a callable may have left the gradients on.
    def put_back(self) -> None:
        """Store the start again, bit for bit."""
        store(self.start)

    def unwind(self, error: BaseException) -> None:
        """After ``error``, go back to the start, or finish the step if it cannot be undone."""
        if self._finished:
            self._finish()
            return
        self.put_back()
        if not all(slot.traits.plain for slot in self.start):
            error.add_note(
                "The parameters are as they were, but the optimizer's moments may already hold "
                "this step's gradient. Training can go on."
            )
