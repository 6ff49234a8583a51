"""SLIP beside its peers on the mushrooms network, with a bound on |w|^2 that limits the loss.

    python experiments/mushrooms_ball.py [--tune | --timing]

A fifth of the samples is held out. Writes table.md, result.json and training.png to --out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from _classify import Data, split
from _common import checked_device, read_settings, run_script, setting
from _compare import Comparison, compare
from _mushrooms_model import check_memory, load_data, network, squared_norm
from _task import PROJECTION_RADIUS, START_RADIUS, ProjectableTask
from torch import Tensor

from torch_slip.constraints import L2Ball


@dataclass(frozen=True)
class Settings(Comparison):
    bound: float = setting("the bound on |w|^2, over all weights and biases", above=0)
    hidden: int = setting("the width of the hidden layer", at_least=1)
    data: Path | None = setting("a LIBSVM file in place of the packaged data", default=None)
    max_gigabytes: float = setting("the most memory that a run may need", default=8.0, above=0)


class Ball(ProjectableTask):
    quantity = "squared norm"

    def __init__(self, data: Data, settings: Settings, seed: int) -> None:
        model = network(data, settings.hidden, seed).to(settings.device)
        super().__init__(model, split(data), settings.bound, settings.batch_size, seed)
        self._weights = list(model.parameters())
        self.project(START_RADIUS)

    def constraints(self) -> list[Any]:
        return [L2Ball(self._weights, math.sqrt(self.bound))]

    def violations(self) -> Tensor:
        return (self._squared_norm() - self.bound).reshape(1)

    @torch.no_grad()
    def project(self, radius: float = PROJECTION_RADIUS) -> None:
        factor = (radius * (self.bound / self._squared_norm()).sqrt()).clamp(max=1)
        for weight in self._weights:
            weight.mul_(factor)

    def measure(self) -> float:
        return squared_norm(self.model)

    def _squared_norm(self) -> Tensor:
        return torch.stack([weight.square().sum() for weight in self._weights]).sum()


def main(argv: Sequence[str] | None = None) -> None:
    settings = read_settings(Settings, "mushrooms_ball", __doc__, argv)
    data = load_data(settings.data, settings.max_gigabytes)
    check_memory(data, settings.hidden, settings.batch_size, settings.max_gigabytes)
    data = data.to(checked_device(settings.device))
    compare(lambda seed: Ball(data, settings, seed), settings)


if __name__ == "__main__":
    run_script(main)
