"""Train under callables of many kinds with one set of defaults, and check every iterate.

    python benchmarks/callables.py [--tasks pinn filter ...] [--seeds 0 1 2] [--adult FOLDER]

Each run is ``SLIPAdam`` with a cosine decay, from ``find_feasible``.
"""

from __future__ import annotations

import argparse
import statistics
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from _digits import Digits
from _grids import Mesh, Terrain
from torch import Tensor, nn
from torch.nn.functional import conv1d, cross_entropy

from torch_slip.constraints import Between
from torch_slip.datasets import load_mushrooms

sys.path += [str(Path(__file__).parents[1] / name) for name in ("examples", "experiments")]
from _adult import load_adult  # noqa: E402
from _penalty import train  # noqa: E402
from monotone import Monotone  # noqa: E402
from pinn import Poisson  # noqa: E402


class Classifier:
    """A loss on batches of 256 rows."""

    model: nn.Module
    x: Tensor
    y: Tensor

    def loss(self) -> Tensor:
        rows = torch.randint(len(self.y), (256,))
        return cross_entropy(self.model(self.x[rows]), self.y[rows])

    def measure(self) -> float:
        return cross_entropy(self.model(self.x), self.y).item()


class Ball(Classifier):
    """The paper's network on mushrooms, with ‖w‖² < 10 as a callable."""

    def __init__(self, seed: int) -> None:
        torch.manual_seed(seed)
        self.x, self.y = load_mushrooms()
        self.model = nn.Sequential(nn.Linear(112, 512), nn.Tanh(), nn.Linear(512, 2))

    def excess(self) -> Tensor:
        return sum(p.square().sum() for p in self.model.parameters()) - 10

    def constraints(self) -> list:
        return [self.excess]


class Parity(Classifier):
    """Adult, with the parity gap on the first 4,096 rows within ±0.02."""

    def __init__(self, seed: int, source: Path | None) -> None:
        adult = load_adult(source, torch.device("cpu"))
        self.x, self.y, male = adult.train.features, adult.train.labels, adult.train_male[:4096]
        self._contrast = torch.where(male, 1 / male.sum(), -1 / (~male).sum())
        torch.manual_seed(seed)
        hidden = nn.Linear(self.x.shape[1], 64), nn.ReLU(), nn.Linear(64, 32), nn.ReLU()
        self.model = nn.Sequential(*hidden, nn.Linear(32, 2))

    def gap(self) -> Tensor:
        return self._contrast @ self.model(self.x[:4096]).softmax(1)[:, 1]

    def excess(self) -> Tensor:
        return self.gap().abs() - 0.02

    def constraints(self) -> list:
        return [Between(self.gap, -0.02, 0.02)]


class Filter:
    """Eight taps of squared norm within 1e-6 of 1, with the least output on coloured noise."""

    def __init__(self, seed: int) -> None:
        torch.manual_seed(seed)
        signal = conv1d(torch.randn(1, 1, 2002), torch.tensor([[[0.4, 0.8, 1.0]]]))[0, 0]
        self._windows, self.model = signal.unfold(0, 8, 1), nn.Linear(8, 1, bias=False)
        self._best = torch.linalg.eigvalsh(self._windows.T @ self._windows / len(self._windows))[0]

    def loss(self) -> Tensor:
        return self.model(self._windows).square().mean()

    def energy(self) -> Tensor:
        return self.model.weight.square().sum()

    def excess(self) -> Tensor:
        return (self.energy().double() - 1).abs() - 1e-6

    def constraints(self) -> list:
        return [Between(self.energy, 1 - 1e-6, 1 + 1e-6)]

    def measure(self) -> float:
        """The loss over the optimum."""
        return (self.loss() / self._best).item()


class Autocast:
    """A regression whose mean square output on other rows is below 1, run in some ``dtype``."""

    def __init__(self, seed: int, dtype: torch.dtype) -> None:
        torch.manual_seed(seed)
        self._x, self._dtype = torch.randn(128, 16), dtype
        self._y, self._rows = 2 * self._x[:, :1] + self._x[:, 1:2] ** 2 + 2, torch.randn(32, 16)
        self.model = nn.Sequential(nn.Linear(16, 32), nn.Tanh(), nn.Linear(32, 1))

    def _run(self, x: Tensor) -> Tensor:
        with torch.autocast("cpu", torch.bfloat16, enabled=self._dtype is torch.bfloat16):
            return self.model(x).float()

    def loss(self) -> Tensor:
        return (self._run(self._x) - self._y).square().mean()

    def excess(self) -> Tensor:
        return self._run(self._rows).square().mean() - 1

    def constraints(self) -> list:
        return [self.excess]

    def measure(self) -> float:
        return self.loss().item()


def tasks(adult: Path | None) -> dict[str, tuple[Callable[[int], Any], int, float]]:
    """For each name, the task of a seed, the steps and the rate."""
    return {
        "ball": (Ball, 1000, 0.01),
        "parity": (lambda seed: Parity(seed, adult), 1000, 0.01),
        "classes": (lambda seed: Digits(10, 0.6, (128,), seed), 1000, 0.01),
        "samples": (lambda seed: Digits(512, 0.6, (128,), seed), 1000, 0.01),
        "monotone": (lambda seed: Monotone(64, seed + 2), 300, 0.01),
        "pinn": (Poisson, 500, 0.01),
        "terrain": (Terrain, 300, 0.02),
        "mesh": (Mesh, 300, 0.05),
        "filter": (Filter, 500, 0.05),
        "float32": (lambda seed: Autocast(seed, torch.float32), 800, 1e-3),
        "bfloat16": (lambda seed: Autocast(seed, torch.bfloat16), 800, 1e-3),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tasks", nargs="+", choices=tasks(None), default=list(tasks(None)))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--adult", type=Path, help="adult.data and adult.test (default: download)")
    options = parser.parse_args()
    torch.set_num_threads(1)
    print("| task | steps | result | each seed | iterates outside |\n" + "|---" * 5 + "|")
    for name in options.tasks:
        build, steps, lr = tasks(options.adult)[name]
        ends, outside = [], 0
        for seed in options.seeds:
            task = build(seed)
            measure, task.measure = task.measure, lambda: 0.0  # Only the last one is wanted.
            outside += sum(excess >= 0 for _, excess in train(task, steps, lr))
            ends.append(measure())
        each = ", ".join(f"{end:.4f}" for end in ends)
        print(
            f"| {name} | {steps} | {statistics.mean(ends):.4f} | {each} | {outside} |", flush=True
        )


if __name__ == "__main__":
    main()
