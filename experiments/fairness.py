"""SLIP beside its peers on UCI Adult, with a bound on the demographic-parity gap.

    python experiments/fairness.py [--data FOLDER_OR_ZIP] [--tune | --timing]
    python experiments/fairness.py --config configs/fairness_fresh.toml

The gap is the mean predicted probability of a high income for men, less that for women, on a set
of reference rows. Writes table.md, result.json and training.png to --out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from _adult import Adult, load_adult
from _classify import minibatches, predict
from _common import InputError, checked_device, read_settings, run_script, setting
from _compare import Comparison, compare
from _task import Task
from torch import Tensor, nn

from torch_slip.constraints import Between


@dataclass(frozen=True)
class Settings(Comparison):
    bound: float = setting("the largest gap allowed, of either sign", above=0, below=1)
    hidden: tuple[int, ...] = setting("the widths of the hidden layers", at_least=1)
    reference_rows: int = setting("the training rows on which the gap is bounded", at_least=2)
    fresh_rows: bool = setting("draw new reference rows at every step")
    data: Path | None = setting(
        "a folder or zip file with adult.data and adult.test (default: download from UCI)",
        default=None,
    )


def contrast(male: Tensor) -> Tensor:
    """Weights whose dot product with a score is its mean for men less its mean for women."""
    return torch.where(male, 1 / male.sum(), -1 / (~male).sum())


def probability(logits: Tensor) -> Tensor:
    return (logits[:, 1] - logits[:, 0]).sigmoid()


class Parity(Task):
    quantity = "absolute gap"

    def __init__(self, adult: Adult, settings: Settings, seed: int) -> None:
        torch.manual_seed(seed)
        widths = [adult.train.features.shape[1], *settings.hidden]
        layers = [m for pair in zip(widths, widths[1:]) for m in (nn.Linear(*pair), nn.ReLU())]
        model = nn.Sequential(*layers, nn.Linear(widths[-1], 2)).to(settings.device)
        data = (adult.train, adult.held_out)
        super().__init__(model, data, settings.bound, settings.batch_size, seed)
        self._adult, self._fresh = adult, settings.fresh_rows
        # Another seed than the minibatches have, so that the two shuffles are unrelated.
        self._draws = minibatches(len(adult.train_male), settings.reference_rows, seed + 2**31)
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
        """Fresh rows stand for the whole training set, so the run is judged on that."""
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
    compare(lambda seed: Parity(adult, settings, seed), settings)


if __name__ == "__main__":
    run_script(main)
