"""The Gram matrix across steps: when it is measured again, and how far it is trusted."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._distributed._shards import Shards
from ..._sets._protocol import recall
from .._protocol import Step
from ._gram import MOST_ROWS, Gram, dense_gram, is_separable, separable_gram
from ._multipliers import Change
from ._outputs import Outputs

_ALL_ROWS = 64
"""Beyond this many outputs, only those near a bound are in the matrix."""

_NEAR = 10.0
"""An output is near if this many steps like the present one would take it to a bound."""

_HURRY, _LEAST_WAIT = 8, 4
"""A matrix that misleads is measured eight times as often, but waits at least four steps or half
its usual time. Measuring a small one more often than that saves no corrections."""

_AT_ONCE = 64
"""After a failed trial, one that costs at most this many passes is measured again at once."""

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-6, 1e-8, 1.0
_UNDONE = 0.1
"""The damping may leave undone this share of what the matrix gets wrong."""

_SEPARABLE_PERIOD = 64


class _Forecast(NamedTuple):
    """What a correction by ``e`` from ``value`` was expected to do, and its true squared length."""

    value: Tensor
    e: Tensor
    effect: Tensor
    undone: Tensor
    diagonal: Tensor
    length: Tensor


class Steering:
    """One step's use of the matrix, which is kept per unit of learning rate.

    A matrix that costs n backward passes is kept for n steps, so that it adds one pass to each.
    """

    def __init__(
        self,
        known: dict[str, Any],
        step: Step,
        weights: list[Any],
        rate: float,
        shards: Shards,
        count: int,
    ) -> None:
        self._step, self._weights, self._rate, self._shards = step, weights, rate, shards
        device, known = step.ranks.device, known if known.get("outputs") == count else {}
        self._measured, self._due, self._cost = known.get("gram_steps", (0, 0, 0))
        self._separable: bool | None = known.get("separable")
        self._count, self._gram = count, None
        if "gram" in known:
            rows = torch.as_tensor(known["gram_rows"], device=device)
            self._gram = Gram.of(known["gram"].to(device), rows, count)
        self.damping, self._response = recall(known, "tuning", 2, device).unbind()
        if not known:
            self.damping, self._response = self.damping + _FIRST_DAMPING, self._response + 1
        self.misled = torch.zeros_like(self.damping)
        """Above 0 if the last correction was far longer than the matrix foretold."""

    def gram(self, at: Outputs, slack: Tensor, moved: Tensor, z: Tensor) -> Gram:
        """The matrix, measured ``at`` a point if that is due. The rest tells which rows matter."""
        number, count = self._step.number, self._count
        if number >= self._due and self._separable is not False:
            self._separable = count > 1 and is_separable(at, self._step.ranks)
            self._due = number + min(number, _SEPARABLE_PERIOD) if self._separable else number
        if number >= self._due or self._separable:
            weights = [weight / self._rate for weight in self._weights]
            if self._separable:
                return separable_gram(at, weights, self._shards).times(self._response)
            rows = list(range(count)) if count <= _ALL_ROWS else self._near(slack, moved, z)
            self._gram, self._cost = dense_gram(at, rows, weights, self._shards), at.cost(rows)
            self._measured, self._due = number, number + min(self._cost, number)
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
        (e, undone), effect = change, gram.apply(change.e)
        ratio = e.dot(effect + undone) / (self._response * length)
        share = torch.stack([ratio, (most / length).sqrt()]).nan_to_num(0.0, 1.0).amin().clamp(0, 1)
        self.misled = 0.5 - ratio.nan_to_num(1.0, 1.0)
        scaled = (share * vector for vector in (e, effect, undone))
        self._forecast = _Forecast(value, *scaled, gram.diagonal, share.square() * length)  # type: ignore[call-arg]
        return share, value - self._forecast.effect

    def compare(self, value: Tensor, beside_sets: bool) -> None:
        """Learn from the ``value`` that the last correction led to.

        The damping follows the matrix's error, as in the method of Levenberg and Marquardt.
        Built-in sets hold back a part of each correction, which the response follows.
        """
        before, e, effect, undone, diagonal, length = self._forecast
        scale = torch.where((e != 0) & (diagonal > 0), diagonal.rsqrt(), 0.0)
        wrong, left = (torch.stack([before - value - effect, undone]) * scale).norm(dim=1)
        factor = (_UNDONE * wrong / left).nan_to_num(1.0, 1.0).pow(0.25).clamp(0.5, 2)
        self.damping = (self.damping * factor).clamp(_LEAST_DAMPING, _MOST_DAMPING)
        if beside_sets:
            seen = (e.dot(before - value) / length).nan_to_num(1.0, 1.0, 1.0).clamp(0.01, 1)
            self._response = self._response.lerp(seen, 0.5)

    def doubt(self) -> None:
        """Measure the matrix again soon."""
        if not self._separable:
            wait = max(self._cost // _HURRY, min(self._cost // 2, _LEAST_WAIT))
            self._due = min(self._due, self._measured + 1 + wait)

    def reject(self) -> None:
        """Corrections have failed. Measure the matrix again now, if that is affordable."""
        if self._cost <= _AT_ONCE:
            self._due = self._step.number
        self.doubt()

    def memory(self) -> dict[str, Any]:
        """What the next step needs."""
        memory = {
            "outputs": self._count,
            "separable": self._separable,
            "gram_steps": [self._measured, self._due, self._cost],
            "tuning": torch.stack([self.damping, self._response]),
        }
        if self._gram is not None:
            memory |= {"gram": self._gram.matrix, "gram_rows": self._gram.rows}
        return memory
