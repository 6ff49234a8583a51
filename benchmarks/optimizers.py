"""The loss that each optimizer reaches under each kind of constraint, over that of the first.

A 64-48-10 tanh network learns scikit-learn's digits for 600 steps at batch 128, with cosine decay.
Each cell is the better of two rates. The script evaluates the constraint itself after every step.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn, optim
from torch.nn.functional import cross_entropy

from torch_slip import Constrained, SLIPAdam, find_feasible
from torch_slip.constraints import Box, L1Ball, L2Ball, MaxNorm, SpectralNorm, UnitNorm

_DATA = load_digits()
IMAGES, LABELS = torch.tensor(_DATA.data / 16).float(), torch.tensor(_DATA.target)

Limit = tuple[list, Callable[[], Tensor]]
"""The constraints, and the script's own measure of them, which must stay below 0."""


def limits(model: nn.Module) -> dict[str, Limit]:
    params, weights = list(model.parameters()), [model[0].weight, model[2].weight]

    def worst(measure: Callable[[Tensor], Tensor]) -> Callable[[], Tensor]:
        return lambda: max(measure(w.double()).max() for w in weights)

    def ball() -> Tensor:
        return sum(p.square().sum() for p in params) - 100

    def confidence() -> Tensor:
        return model(IMAGES[:128]).softmax(1).gather(1, LABELS[:128, None]) - 0.3

    return {
        "none": ([], lambda: torch.tensor(-1)),
        "ball": ([L2Ball(params, 10)], ball),
        "row norms": ([MaxNorm(w, 1) for w in weights], worst(lambda w: w.norm(dim=1) - 1)),
        "spectral norm": (
            [SpectralNorm(w, 2) for w in weights],
            worst(lambda w: torch.linalg.matrix_norm(w, 2) - 2),
        ),
        "box": ([Box(weights, -0.1, 0.1)], worst(lambda w: w.abs() - 0.1)),
        "callable": ([ball], ball),
        "128 outputs": ([confidence], confidence),
        "unit rows": (
            list(map(UnitNorm, weights)),
            worst(lambda w: (w.norm(dim=1) - 1).abs() - 1e-5),
        ),
        "L1 ball": ([L1Ball(w, 40) for w in weights], worst(lambda w: w.abs().sum() - 40)),
    }


def muon(params: list[Tensor], lr: float) -> list[optim.Optimizer]:
    matrices, others = [p for p in params if p.dim() == 2], [p for p in params if p.dim() < 2]
    return [optim.Muon(matrices, lr, weight_decay=0), optim.AdamW(others, lr, weight_decay=0)]


OPTIMIZERS = {
    "SLIPAdam": (None, (0.03, 0.1)),
    "AdamW": (lambda params, lr: optim.AdamW(params, lr, weight_decay=0), (0.03, 0.1)),
    "Adam, no momentum": (lambda params, lr: optim.Adam(params, lr, (0.0, 0.99)), (0.01, 0.03)),
    "SGD": (lambda params, lr: optim.SGD(params, lr, momentum=0.9), (0.1, 0.3)),
    "Muon": (muon, (0.03, 0.1)),
    "Adafactor": (optim.Adafactor, (0.03, 0.1)),
    "NAdam": (optim.NAdam, (0.03, 0.1)),
    "RMSprop": (optim.RMSprop, (0.01, 0.03)),
}
"""Each optimizer with its two rates."""


def train(name: str, limit: str, lr: float, steps: int, seed: int) -> tuple[float, int]:
    """The final loss, and the number of iterates outside."""
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(64, 48), nn.Tanh(), nn.Linear(48, 10))
    params, (constraints, excess), build = (
        [*model.parameters()],
        limits(model)[limit],
        OPTIMIZERS[name][0],
    )
    find_feasible(params, constraints)
    optimizer = (
        Constrained(build(params, lr), constraints) if build else SLIPAdam(params, constraints, lr)
    )
    scheduler, outside = optim.lr_scheduler.CosineAnnealingLR(optimizer, steps), 0
    for _ in range(steps):
        batch = torch.randint(len(LABELS), (128,))
        optimizer.zero_grad()
        cross_entropy(model(IMAGES[batch]), LABELS[batch]).backward()
        optimizer.step()
        scheduler.step()
        with torch.no_grad():
            outside += not excess().max() < 0
    return cross_entropy(model(IMAGES), LABELS).item(), outside


def main() -> None:
    names = list(limits(nn.Sequential(nn.Linear(2, 2), nn.Tanh(), nn.Linear(2, 2))))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--constraints", nargs="+", choices=names, default=names)
    parser.add_argument("--optimizers", nargs="+", choices=OPTIMIZERS, default=list(OPTIMIZERS))
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    columns = ["constraint", *options.optimizers, "iterates outside"]
    print(f"| {' | '.join(columns)} |\n" + "|---" * len(columns) + "|")
    for limit in options.constraints:
        runs = [
            [train(name, limit, lr, options.steps, options.seed) for lr in OPTIMIZERS[name][1]]
            for name in options.optimizers
        ]
        first, *others = (min(own)[0] for own in runs)
        cells = [f"{first:.4f}", *(f"{loss / first:.3f}×" for loss in others)]
        outside = sum(count for own in runs for _, count in own)
        print(f"| {' | '.join([limit, *cells, str(outside)])} |", flush=True)


if __name__ == "__main__":
    main()
