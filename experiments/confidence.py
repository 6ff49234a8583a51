"""SLIP beside its peers on scikit-learn's digits, with a bound on each class's confidence.

    python experiments/confidence.py [--tune | --timing]

For each of the ten classes, the mean probability that the network gives to the true class must
stay below the bound. A fifth of the samples is held out. Writes table.md, result.json and
training.png to --out.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from _averages import AverageSettings, AverageTask, Limit
from _classify import Data, split
from _common import checked_device, read_settings, require, run_script, setting
from _compare import compare
from torch import Tensor, nn

CLASSES = 10


@dataclass(frozen=True)
class Settings(AverageSettings):
    bound: float = setting("the bound on each class's mean probability", above=0, below=1)
    hidden: int = setting("the width of the hidden layer", at_least=1)


def load_digits(device: torch.device) -> tuple[Data, Data]:
    digits = require("sklearn.datasets", "peers").load_digits()
    pixels, labels = torch.as_tensor(digits.data).float() / 16, torch.as_tensor(digits.target)
    return split(Data(pixels, labels.long()).to(device))


def confidences(logits: Tensor, labels: Tensor, groups: Tensor) -> Tensor:
    members = nn.functional.one_hot(groups, CLASSES)
    return (logits.softmax(dim=1) * members).sum(dim=0) / members.sum(dim=0)


def make_task(data: tuple[Data, Data], settings: Settings, seed: int) -> AverageTask:
    torch.manual_seed(seed)
    hidden = settings.hidden
    model = nn.Sequential(nn.Linear(64, hidden), nn.Tanh(), nn.Linear(hidden, CLASSES))
    groups, limit = (data[0].labels, data[1].labels), Limit("confidence", confidences)
    return AverageTask(model.to(settings.device), data, groups, limit, settings, seed)


def main(argv: Sequence[str] | None = None) -> None:
    settings = read_settings(Settings, "confidence", __doc__, argv)
    data = load_digits(checked_device(settings.device))
    compare(lambda seed: make_task(data, settings, seed), settings)


if __name__ == "__main__":
    run_script(main)
