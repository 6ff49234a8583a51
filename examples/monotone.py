"""Fit a network that must rise with its second input, beside a penalty at several weights.

    python examples/monotone.py [--steps 300] [--out runs/monotone.png]

The data are x₁² + x₂², which falls where x₂ < 0. The slope is held above 0 at 256 points.
"""

import argparse
from pathlib import Path

import torch
from _penalty import compare
from torch import Tensor, nn


class Monotone:
    measure_name, violation_name = "mean squared error", "steepest fall"

    def __init__(self, points: int = 256, seed: int = 2) -> None:
        torch.manual_seed(0)
        self.x = torch.rand(2000, 2) * 2 - 1
        self.y, self.points = self.x.square().sum(1), self.x[:points]
        torch.manual_seed(seed)
        self.model = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 1))

    def loss(self) -> Tensor:
        rows = torch.randint(len(self.x), (64,))
        return (self.model(self.x[rows])[:, 0] - self.y[rows]).square().mean()

    def fall(self) -> Tensor:
        """The negative slope in the second input at each point."""
        points = self.points.clone().requires_grad_()
        return -torch.autograd.grad(self.model(points).sum(), points, create_graph=True)[0][:, 1]

    def constraints(self) -> list:
        return [self.fall]

    def excess(self) -> Tensor:
        return self.fall()

    def penalty(self) -> Tensor:
        return self.fall().relu().mean()

    def measure(self) -> float:
        return (self.model(self.x)[:, 0] - self.y).square().mean().item()


def main(arguments: list[str] | None = None) -> dict:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--out", type=Path, default=Path("runs/monotone.png"))
    options = parser.parse_args(arguments)
    return compare(Monotone, (0.3, 1, 3, 10, 30), options.steps, options.out)


if __name__ == "__main__":
    main()
