"""Solve Poisson's equation by a network whose boundary values are held, beside a penalty.

    python examples/pinn.py [--steps 500] [--out runs/pinn.png]

Δu = −2π² sin πx sin πy on the unit square, with u within 0.001 of zero at 40 boundary points.
"""

import argparse
import math
from pathlib import Path

import torch
from _penalty import compare
from torch import Tensor, nn

from torch_slip.constraints import Between

BAND = 1e-3


def solution(points: Tensor) -> Tensor:
    return (math.pi * points).sin().prod(1)


class Poisson:
    measure_name, violation_name = "relative error", "worst boundary value, less 0.001"

    def __init__(self, seed: int = 0) -> None:
        torch.manual_seed(seed)
        layers = nn.Linear(2, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1)
        self.model, self.inside = nn.Sequential(*layers), torch.rand(200, 2)
        t, one = torch.arange(10) / 10, torch.ones(10)
        edges = (t, 0 * one), (one, t), (1 - t, one), (0 * one, 1 - t)
        self.boundary = torch.cat([torch.stack(edge, 1) for edge in edges])

    def loss(self) -> Tensor:
        x = self.inside.clone().requires_grad_()
        (slope,) = torch.autograd.grad(self.model(x).sum(), x, create_graph=True)
        bends = [torch.autograd.grad(slope[:, i].sum(), x, create_graph=True)[0] for i in (0, 1)]
        return (bends[0][:, 0] + bends[1][:, 1] + 2 * math.pi**2 * solution(x)).square().mean()

    def boundary_values(self) -> Tensor:
        return self.model(self.boundary)[:, 0]

    def constraints(self) -> list:
        return [Between(self.boundary_values, -BAND, BAND)]

    def excess(self) -> Tensor:
        return self.boundary_values().abs() - BAND

    def penalty(self) -> Tensor:
        return self.boundary_values().square().mean()

    def measure(self) -> float:
        grid = torch.cartesian_prod(*[torch.linspace(0, 1, 41)] * 2)
        return ((self.model(grid)[:, 0] - solution(grid)).norm() / solution(grid).norm()).item()


def main(arguments: list[str] | None = None) -> dict:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--out", type=Path, default=Path("runs/pinn.png"))
    options = parser.parse_args(arguments)
    return compare(Poisson, (10, 100, 1000, 10000), options.steps, options.out)


if __name__ == "__main__":
    main()
