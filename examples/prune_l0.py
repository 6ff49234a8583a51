"""Prune a network to a budget of weights with L0 gates, beside dual ascent.

pip install ".[train]" scikit-learn
python examples/prune_l0.py [--budget 0.05] [--steps 2000]

The gates are the hard concrete ones of Louizos, Welling and Kingma (arXiv:1712.01312). Dual ascent
on their density, and its restarts, follow Gallego-Posada and others (arXiv:2208.04425).
"""

import argparse
import math
from functools import partial
from pathlib import Path

import torch
from _tuning import Run, Runs, compare, grid, plot, positive, print_table
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn import functional as F

from torch_slip import Constrained, find_feasible

TEMPERATURE, STRETCH = 2 / 3, 0.1  # A gate is drawn from (-0.1, 1.1), and clamped to [0, 1].
HIDDEN, BATCH = 128, 128


class GatedLinear(nn.Linear):
    """Each weight is multiplied by a random gate, and in evaluation by the gate's median."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs)
        self.log_odds = nn.Parameter(0.01 * torch.randn(outputs, inputs))

    def gates(self) -> Tensor:
        noise = torch.rand_like(self.log_odds).logit(1e-6) if self.training else 0
        share = torch.sigmoid((self.log_odds + noise) / TEMPERATURE)
        return (share * (1 + 2 * STRETCH) - STRETCH).clamp(0, 1)

    def chance_open(self) -> Tensor:
        return torch.sigmoid(self.log_odds + TEMPERATURE * math.log(1 + 1 / STRETCH))

    def forward(self, x: Tensor) -> Tensor:
        return F.linear(x, self.weight * self.gates(), self.bias)


def digits() -> list[tuple[Tensor, Tensor]]:
    """Images and labels for training, for validation and for the test."""
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    return [(images[part].float() / 16, labels[part]) for part in order.split([1077, 360, 360])]


def train(
    budget: float,
    steps: int,
    method: str,
    seed: int,
    lr: float,
    gate_lr: float,
    dual_lr: float = 0,
    start_inside: bool = True,
) -> Run:
    (images, labels), validation, test = digits()
    torch.manual_seed(seed)
    layers = GatedLinear(64, HIDDEN), GatedLinear(HIDDEN, 10)
    model = nn.Sequential(layers[0], nn.ReLU(), layers[1])

    def density() -> Tensor:
        """The expected L0 norm as a share of all weights, which is exact and needs no data."""
        return torch.cat([layer.chance_open().flatten() for layer in layers]).mean()

    weights = [p for layer in layers for p in (layer.weight, layer.bias)]
    log_odds = [layer.log_odds for layer in layers]
    optimizer = torch.optim.Adam([{"params": weights}, {"params": log_odds, "lr": gate_lr}], lr)
    limit = {"density": lambda: density() - budget}
    if start_inside:
        find_feasible(log_odds, limit)
    if method == "Constrained":
        optimizer = Constrained(optimizer, limit)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

    run, multiplier = Run(), 0.0
    for step in range(1, steps + 1):
        batch = torch.randint(len(labels), (BATCH,))
        optimizer.zero_grad()
        loss = F.cross_entropy(model.train()(images[batch]), labels[batch])
        if method != "Constrained":
            excess = density() - budget
            multiplier = max(multiplier + dual_lr * excess.item(), 0)
            if method == "dual ascent with restarts" and excess < 0:
                multiplier = 0
            loss = loss + multiplier * excess
        loss.backward()
        optimizer.step()
        scheduler.step()
        with torch.no_grad():
            run.values[step] = density().item()
            if step % 50 == 0 or step == steps:
                run.validation = F.cross_entropy(model.eval()(validation[0]), validation[1]).item()
                run.losses[step] = run.validation

    logits, gates = model(test[0]), torch.cat([layer.gates().flatten() for layer in layers])
    run.columns = {
        "test loss": F.cross_entropy(logits, test[1]).item(),
        "test accuracy, %": 100 * (logits.argmax(1) == test[1]).float().mean().item(),
        "last density, %": 100 * run.last_value,
        "weights kept, %": 100 * (gates > 0).float().mean().item(),
        "steps outside, %": 100 * sum(value > budget for value in run.values.values()) / steps,
    }
    return run


def main(argv: list[str] | None = None) -> Runs:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--budget", type=positive(float), default=0.05, help="the share of weights to keep")
    add("--steps", type=positive(int), default=2000)
    add("--lr", type=positive(float), nargs="+", default=[0.003, 0.01, 0.03])
    add("--gate-lr", type=positive(float), nargs="+", default=[0.03, 0.1, 0.3])
    add("--dual-lr", type=positive(float), nargs="+", default=[0.1, 0.3, 1, 3, 10])
    add("--seeds", type=positive(int), default=3)
    add("--plot", type=Path, default=Path("runs/prune_l0.png"))
    args = parser.parse_args(argv)

    rates = {"lr": args.lr, "gate_lr": args.gate_lr}
    dual = grid(**rates, dual_lr=args.dual_lr, start_inside=[False, True])
    methods = {"Constrained": grid(**rates), "dual ascent": dual, "dual ascent with restarts": dual}
    allowed = 1.01 * args.budget  # Dual ascent may come to the budget from above.
    _, results = compare(partial(train, args.budget, args.steps), methods, allowed, args.seeds)
    print_table(results)
    plot(results, "expected density", args.budget, args.plot, loss_scale="log")
    return results


if __name__ == "__main__":
    main()
