"""SLIP beside its peers on UCI Adult, with a bound on the demographic-parity gap.

    python experiments/fairness.py [--data FOLDER_OR_ZIP] [--tune | --timing]
    python experiments/fairness.py --config configs/fairness_decisions.toml

The gap is the mean predicted probability of a high income for men, less that for women. By default
it is bounded on all training samples, of which each step sees its own minibatch. With
--reference-rows it is bounded exactly, on that many samples. Writes table.md, result.json and
training.png to --out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import torch
from _adult import Adult, load_adult
from _averages import AverageSettings, AverageTask, Limit, Statistic
from _classify import minibatches, predict
from _common import InputError, checked_device, read_settings, run_script, setting
from _compare import compare
from _task import Task
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from torch_slip.constraints import Between

REFERENCE_ROWS = 4096  # with fresh_rows alone
SHARPNESS = 4  # of the sigmoid whose gradient stands in for that of a decision


@dataclass(frozen=True)
class Settings(AverageSettings):
    limit: Literal["parity", "decisions", "positives"] = setting(
        "what is bounded: the gap in probabilities, the gap in decisions, or the loss on high "
        "incomes while that on the others is minimised"
    )
    bound: float = setting("the largest value allowed; for a gap, of either sign", above=0, below=1)
    hidden: tuple[int, ...] = setting("the widths of the hidden layers", at_least=1)
    reference_rows: int | None = setting(
        "bound the gap exactly on this many training samples", default=None, at_least=2
    )
    fresh_rows: bool = setting("draw new reference samples at every step")
    data: Path | None = setting(
        "a folder or zip file with adult.data and adult.test (default: download from UCI)",
        default=None,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.reference_rows or self.fresh_rows) and self.limit != "parity":
            raise InputError("reference rows need --limit parity. Leave one of the two out.")


def contrast(male: Tensor) -> Tensor:
    """Weights whose dot product with a score is its mean for men less its mean for women."""
    return torch.where(male, 1 / male.sum(), -1 / (~male).sum())


def probability(logits: Tensor) -> Tensor:
    return (logits[:, 1] - logits[:, 0]).sigmoid()


def gap(logits: Tensor, labels: Tensor, male: Tensor) -> Tensor:
    score = probability(logits)
    return score[male].mean() - score[~male].mean()


def gap_of_decisions(logits: Tensor, labels: Tensor, male: Tensor) -> Tensor:
    """Its value counts the decisions, and its gradient is that of a sigmoid."""
    smooth = probability(SHARPNESS * logits)
    score = (smooth > 0.5) + (smooth - smooth.detach())
    return score[male].mean() - score[~male].mean()


def loss_on(label: int) -> Statistic:
    def loss(logits: Tensor, labels: Tensor, male: Tensor) -> Tensor:
        return cross_entropy(logits, labels, reduction="none")[labels == label].mean()

    return loss


LIMITS = {
    "parity": Limit("absolute gap", gap, two_sided=True),
    "decisions": Limit("absolute gap", gap_of_decisions, two_sided=True),
    "positives": Limit("loss on positives", loss_on(1)),
}


def network(adult: Adult, settings: Settings, seed: int) -> nn.Module:
    torch.manual_seed(seed)
    widths = [adult.train.features.shape[1], *settings.hidden]
    layers = [m for pair in zip(widths, widths[1:]) for m in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers, nn.Linear(widths[-1], 2)).to(settings.device)


def make_task(adult: Adult, settings: Settings, seed: int) -> Task:
    if settings.reference_rows or settings.fresh_rows:
        return Parity(adult, settings, seed)
    data, groups = (adult.train, adult.held_out), (adult.train_male, adult.held_out_male)
    options = {"objective": loss_on(0)} if settings.limit == "positives" else {}
    model = network(adult, settings, seed)
    return AverageTask(model, data, groups, LIMITS[settings.limit], settings, seed, **options)


class Parity(Task):
    """The gap on reference samples of its own, which SLIP keeps exactly."""

    quantity = "absolute gap"

    def __init__(self, adult: Adult, settings: Settings, seed: int) -> None:
        model, data = network(adult, settings, seed), (adult.train, adult.held_out)
        super().__init__(model, data, settings.bound, settings.batch_size, seed)
        self._adult, self._fresh = adult, settings.fresh_rows
        # Another seed than the minibatches have, so that the two shuffles are unrelated.
        rows = settings.reference_rows or REFERENCE_ROWS
        self._draws = minibatches(len(adult.train_male), rows, seed + 2**31)
        self._draw_reference()

    def _draw_reference(self) -> None:
        rows = next(self._draws)
        male = self._adult.train_male[rows]
        if male.all() or not male.any():
            raise InputError(
                f"the {len(rows)} reference rows are all of one sex. Raise --reference-rows."
            )
        self._reference, self._contrast = self.train.features[rows], contrast(male)

    def next_loss(self) -> Tensor:
        if self._fresh:
            self._draw_reference()
        return super().next_loss()

    def gap(self) -> Tensor:
        return self._contrast @ probability(self.model(self._reference))

    def constraints(self) -> list[Any]:
        return [Between(self.gap, -self.bound, self.bound)]

    def violations(self) -> Tensor:
        gap = self.gap()
        return torch.stack([-gap, gap]) - self.bound

    @torch.no_grad()
    def measure(self) -> float:
        return abs(self.gap().item())

    def final_measure(self) -> float:
        """Fresh samples stand for the whole training set, so the run is judged on that."""
        return abs(self.scores()["gap, all training rows"]) if self._fresh else self.measure()

    def scores(self) -> dict[str, float]:
        train = probability(predict(self.model, self.train.features))
        held_out = probability(predict(self.model, self.held_out.features))
        held_out_contrast = contrast(self._adult.held_out_male)
        return super().scores() | {
            "gap, all training rows": float(contrast(self._adult.train_male) @ train),
            "gap, held-out rows": float(held_out_contrast @ held_out),
            "gap of held-out decisions": float(held_out_contrast @ (held_out > 0.5).float()),
        }


def main(argv: Sequence[str] | None = None) -> None:
    settings = read_settings(Settings, "fairness", __doc__, argv)
    adult = load_adult(settings.data, checked_device(settings.device))
    compare(lambda seed: make_task(adult, settings, seed), settings)


if __name__ == "__main__":
    run_script(main)
