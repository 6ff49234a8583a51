"""Tasks that bound an average over all training samples, of which a step sees one minibatch."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from _classify import Data, predict
from _common import setting
from _compare import Comparison
from _task import Task
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from torch_slip.constraints import Expected

Statistic = Callable[[Tensor, Tensor, Tensor], Tensor]  # of the logits, labels and groups


@dataclass(frozen=True)
class AverageSettings(Comparison):
    judge_every: int = setting("steps between evaluations on all training samples", at_least=1)
    share_logits: bool = setting("let the peers take their constraint from the loss's forward pass")


class Limit(NamedTuple):
    """``statistic`` has to stay below the task's bound; in absolute value if ``two_sided``."""

    quantity: str
    statistic: Statistic
    two_sided: bool = False


class AverageTask(Task):
    """Minimises the mean of ``objective`` under ``limit``. Both read the same minibatch."""

    grace = 0.05

    def __init__(
        self,
        model: nn.Module,
        data: tuple[Data, Data],
        groups: tuple[Tensor, Tensor],
        limit: Limit,
        settings: Any,
        seed: int,
        objective: Statistic = lambda logits, labels, _: cross_entropy(logits, labels),
    ) -> None:
        super().__init__(model, data, settings.bound, settings.batch_size, seed)
        self.quantity, self.judge_every = limit.quantity, settings.judge_every
        self._groups, self._limit, self._objective = groups, limit, objective
        self._share_logits = settings.share_logits
        self._look_at(slice(settings.batch_size))

    def _look_at(self, rows: Tensor | slice) -> None:
        self._features, labels = self.train.subset(rows)
        self._targets = labels, self._groups[0][rows]
        self._logits = self.model(self._features)

    def next_loss(self) -> Tensor:
        self._look_at(next(self._batches))
        return self._objective(self._logits, *self._targets)

    def _on_the_batch(self) -> Tensor:
        return self._limit.statistic(self.model(self._features), *self._targets)

    def constraints(self) -> list[Any]:
        lower = -self.bound if self._limit.two_sided else None
        return [Expected(self._on_the_batch, lower, self.bound)]

    def violations(self) -> Tensor:
        shared = self._share_logits
        value = (
            self._limit.statistic(self._logits, *self._targets) if shared else self._on_the_batch()
        )
        sides = torch.stack([-value, value]) if self._limit.two_sided else value
        return (sides.flatten() - self.bound).nan_to_num(0.0)  # an absent group moves no multiplier

    def _on_all_rows(self, held_out: bool) -> tuple[float, float]:
        """The objective and the bounded quantity."""
        data = self.held_out if held_out else self.train
        arguments = predict(self.model, data.features).double(), data.labels, self._groups[held_out]
        value = self._limit.statistic(*arguments)
        worst = (value.abs() if self._limit.two_sided else value).max()
        return self._objective(*arguments).item(), worst.item()

    def measure(self) -> float:
        return self._on_all_rows(held_out=False)[1]

    def scores(self) -> dict[str, float]:
        loss, value = self._on_all_rows(held_out=True)
        return super().scores() | {
            "training loss": self._on_all_rows(held_out=False)[0],
            "held-out loss": loss,
            f"held-out {self.quantity}": value,
        }
