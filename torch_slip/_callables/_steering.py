"""The Gram matrix across steps: when it is measured again, and how far it is trusted."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._shards import Shards
from .._solver import Step, recall
from ._gram import MOST_ROWS, Gram, dense_gram, is_separable, separable_gram
from ._multipliers import Change
from ._outputs import Outputs

_ALL_ROWS = 64
"""Beyond this many outputs, only those near a bound are in the matrix."""

_NEAR = 10.0
"""An output is near if this many steps like the present one would take it to a bound."""

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-3, 1e-7, 1.0


class Steering:
    """One step's use of the matrix, which is kept per unit of learning rate.

    A matrix of m rows costs m backward passes, so it is kept for m steps, or less if it misleads.
    """

    def __init__(
        self,
        known: dict[str, Any],
        step: Step,
        weights: list[Any],
        rate: float,
        shards: Shards,
        beside_sets: bool,
    ) -> None:
        self._known, self._step, self._weights = known, step, weights
        self._rate, self._shards, device = rate, shards, step.levels.device
        self._measured, self._due, self._separable = known.get("gram_steps", (0, 0, False))
        self._gram: Gram | None = None
        self._beside_sets = beside_sets
        fresh = "tuning" not in known
        self.damping, self._response = recall(known, "tuning", 2, device).unbind()
        if fresh:
            self.damping, self._response = self.damping + _FIRST_DAMPING, self._response + 1
        self.misled = torch.zeros_like(self.damping)
        """Above 0 if the last correction was far longer than the matrix foretold."""

    def gram(self, at: Outputs, slack: Tensor, moved: Tensor, z: Tensor) -> Gram:
        """The matrix, measured ``at`` a point if that is due. The rest tells which rows matter."""
        number, count = self._step.number, len(z)
        if self._gram is None and "gram" in self._known and self._known["outputs"] == count:
            self._gram = _recalled(self._known, count, z.device)
        due = number >= self._due or (self._gram is None and not self._separable)
        if due and count > 1:
            self._separable = (
                is_separable(at, self._step.ranks)
                if self._separable or not self._measured
                else False
            )
            self._due = number + min(number, 256)
        if self._separable:
            self._measured = number
            return separable_gram(at, self._weights, self._shards).times(
                self._response / self._rate
            )
        if due:
            rows = list(range(count)) if count <= _ALL_ROWS else self._near(slack, moved, z)
            weights = [weight / self._rate for weight in self._weights]
            self._gram = dense_gram(at, rows, weights, self._shards)
            self._measured, self._due = number, number + min(len(rows), number)
        assert self._gram is not None
        return self._gram.times(self._response)

    def _near(self, slack: Tensor, moved: Tensor, z: Tensor) -> list[int]:
        """The rows with a multiplier, and then those that are fewest steps from a bound."""
        steps = (slack / (moved + moved.mean() + 1e-300)).masked_fill(z != 0, -1e9)
        steps = self._step.ranks.max(steps)
        count = min(max(int((steps < _NEAR).sum()), _ALL_ROWS), MOST_ROWS)
        return sorted(steps.argsort(stable=True)[:count].tolist())

    def trust(
        self, gram: Gram, value: Tensor, change: Change, length: Tensor, most: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The share of a correction to take, and the outputs to expect.

        Its true squared ``length`` may exceed neither what the matrix foretold nor ``most``.
        """
        e, undone = change
        effect = gram.apply(e)
        foretold = e.dot(effect + undone)
        ratio = foretold / (self._response * length)
        share = torch.stack([ratio, (most / length).sqrt()]).nan_to_num(0.0, 1.0).amin().clamp(0, 1)
        self.misled = (length > 0) * (0.5 - ratio.nan_to_num(1.0))
        self._last = (
            value,
            share * e,
            share * effect,
            share * undone,
            gram.diagonal,
            share.square() * length,
        )
        return share, value - share * effect

    def compare(self, value: Tensor, misled: bool) -> None:
        """Learn from the ``value`` that the last correction led to.

        The damping is moved towards leaving as much undone as the matrix gets wrong. Built-in sets
        hold back a part of each correction, which the response follows.
        """
        before, e, effect, undone, diagonal, length = self._last
        scale = torch.where((e != 0) & (diagonal > 0), diagonal.rsqrt(), 0.0)
        wrong, left = (torch.stack([before - value - effect, undone]) * scale).norm(dim=1)
        factor = (wrong / left).nan_to_num(1.0, 1.0).pow(0.25).clamp(0.5, 2)
        self.damping = (self.damping * factor).clamp(_LEAST_DAMPING, _MOST_DAMPING)
        if self._beside_sets:
            seen = (e.dot(before - value) / length).nan_to_num(1.0, 1.0, 1.0).clamp(0.01, 1)
            self._response = self._response.lerp(seen, 0.5)
        if misled:
            self.doubt()

    def doubt(self) -> None:
        """Measure the matrix again soon, though at no more than eight passes a step."""
        if self._gram is not None and self._gram.rows is not None:
            self._due = min(self._due, self._measured + 1 + len(self._gram.rows) // 8)

    def memory(self) -> dict[str, Any]:
        """What the next step needs."""
        memory = {
            key: self._known[key] for key in ("gram", "gram_rows", "outputs") if key in self._known
        }
        if self._gram is not None:
            diagonal, rows, matrix = self._gram
            memory = {"gram": matrix, "gram_rows": rows, "outputs": len(diagonal)}
        tuning = torch.stack([self.damping, self._response])
        return memory | {
            "gram_steps": [self._measured, self._due, self._separable],
            "tuning": tuning,
        }


def _recalled(known: dict[str, Any], count: int, device: torch.device) -> Gram:
    rows = torch.as_tensor(known["gram_rows"], device=device)
    return Gram.of(known["gram"].to(device), rows, count)
