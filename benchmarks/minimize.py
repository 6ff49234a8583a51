"""Time minimize beside SLSQP on 100 variables under a callable with 1,225 outputs.

    python benchmarks/minimize.py [--seeds 0 1 2]

Fifty turbines on a square site must stay 200 m apart, and lose the least to each other's wakes.
Both solvers start from the same random layout and get 150 steps. SLSQP gets a Jacobian written by
hand and variables of order 1; minimize gets metres and autograd.
"""

from __future__ import annotations

import argparse
import time

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torch_slip import minimize
from torch_slip.constraints import Box

COUNT, SIDE, GAP, STEPS = 50, 1500.0, 200.0, 150
FIRST, SECOND = torch.triu_indices(COUNT, COUNT, 1)


def wake_loss(x: Tensor) -> Tensor:
    """The share of power lost, over eight directions of the wind."""
    angle = torch.arange(8, dtype=x.dtype) * torch.pi / 4 + 0.2
    offsets = x[:, None] - x
    down = offsets @ torch.stack([angle.cos(), angle.sin()])
    across = offsets @ torch.stack([-angle.sin(), angle.cos()])
    width = 30 + 0.05 * torch.nn.functional.softplus(down, 0.1)
    deficit = (down / 10 - 3).sigmoid() * (30 / width) ** 2 * (-0.5 * (across / width) ** 2).exp()
    deficit = deficit / 2 * (1 - torch.eye(COUNT))[..., None]
    speed = 1 - (deficit.square().sum(1) + 1e-8).sqrt()
    return 1 - (speed**3 @ (1.5 * angle.cos()).softmax(0)).mean()


def squared_gaps(x: Tensor) -> Tensor:
    return (x[FIRST] - x[SECOND]).square().sum(1)


def ours(start: Tensor) -> tuple[Tensor, int]:
    x = start.clone().requires_grad_()
    constraints = [Box(x, 0, SIDE), lambda: GAP**2 - squared_gaps(x)]
    return x, minimize(lambda: wake_loss(x), [x], constraints, STEPS).steps


def slsqp(start: Tensor) -> tuple[Tensor, int]:
    def layout(v: np.ndarray) -> Tensor:
        return torch.tensor(v).view(COUNT, 2)

    def objective(v: np.ndarray) -> tuple[float, np.ndarray]:
        x = layout(v).requires_grad_()
        loss = 100 * wake_loss(GAP * x)
        return loss.item(), torch.autograd.grad(loss, x)[0].flatten().numpy()

    def jacobian(v: np.ndarray) -> np.ndarray:
        x, rows = layout(v), torch.arange(len(FIRST))
        table = x.new_zeros(len(rows), COUNT, 2)
        table[rows, FIRST] = 2 * (x[FIRST] - x[SECOND])
        table[rows, SECOND] = -table[rows, FIRST]
        return table.flatten(1).numpy()

    apart = {"type": "ineq", "fun": lambda v: squared_gaps(layout(v)).numpy() - 1, "jac": jacobian}
    result = scipy.optimize.minimize(
        objective,
        start.flatten().numpy() / GAP,
        jac=True,
        method="SLSQP",
        bounds=[(0, SIDE / GAP)] * 2 * COUNT,
        constraints=apart,
        options={"maxiter": STEPS},
    )
    return GAP * layout(result.x), result.nit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    seeds = parser.parse_args().seeds
    torch.set_num_threads(1)
    warm = torch.ones(1, requires_grad=True)  # The first call imports parts of torch.
    minimize(lambda: warm.square().sum(), warm, lambda: warm - 2)
    print("| seed | solver | loss | least gap | steps | CPU seconds |\n" + "|---" * 6 + "|")
    for seed in seeds:
        torch.manual_seed(seed)
        start = SIDE * torch.rand(COUNT, 2, dtype=torch.float64)
        for name, solver in ("minimize", ours), ("SLSQP", slsqp):
            began = time.process_time()
            x, steps = solver(start)
            seconds, gap = time.process_time() - began, squared_gaps(x).min().sqrt()
            print(f"| {seed} | {name} | {wake_loss(x):.4f} | {gap:.3f} | {steps} | {seconds:.1f} |")


if __name__ == "__main__":
    main()
