"""Training one of the examples under its constraints and under a penalty, and plotting both."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from torch_slip import SLIPAdam, find_feasible

RATES = (0.01, 0.03)
"""Each method is tried at each of these."""

Curves = list[tuple[float, float]]
"""After each step, the task's measure and its worst constraint value."""


def train(task: Any, steps: int, lr: float, weight: float | None = None) -> Curves:
    """Train with ``SLIPAdam``; or with Adam, if the penalty is given a ``weight``."""
    params = list(task.model.parameters())
    if weight is None:
        find_feasible(params, task.constraints())
        optimizer = SLIPAdam(params, task.constraints(), lr=lr)
    else:
        optimizer = torch.optim.Adam(params, lr=lr)
    schedule, curves = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps), []
    for _ in range(steps):
        optimizer.zero_grad()
        (task.loss() if weight is None else task.loss() + weight * task.penalty()).backward()
        optimizer.step()
        schedule.step()
        curves.append((task.measure(), task.excess().max().item()))
    return curves


def compare(build: Callable[[], Any], weights: Sequence[float], steps: int, out: Path) -> dict:
    """Print every run, and plot the best of each method. Returns those two."""
    runs = {(w, lr): train(build(), steps, lr, w) for w in (None, *weights) for lr in RATES}
    for (weight, lr), curves in runs.items():
        outside = sum(excess >= 0 for _, excess in curves)
        method = "SLIPAdam" if weight is None else f"penalty {weight:g}"
        measure, end = curves[-1]
        print(f"{method:14} lr {lr:<5} {measure:.4f}, ends at {end:+.1e}, {outside} steps outside")

    def rank(key: tuple) -> tuple:
        """A run that ends inside comes before any that does not."""
        return runs[key][-1][1] >= 0, runs[key][-1][0]

    own = min((key for key in runs if key[0] is None), key=rank)
    peer = min((key for key in runs if key[0] is not None), key=rank)
    best = {"SLIPAdam": runs[own], f"Adam, penalty weight {peer[0]:g}": runs[peer]}
    figure, task = Figure(figsize=(9, 3.2), layout="constrained"), build()
    left, right = figure.subplots(1, 2)
    for name, curves in best.items():
        left.semilogy([measure for measure, _ in curves], label=name)
        right.plot([excess for _, excess in curves])
    left.set(xlabel="step", ylabel=task.measure_name)
    left.legend()
    right.set(xlabel="step", ylabel=task.violation_name)
    right.set_yscale("symlog", linthresh=1e-3)
    right.axhline(0, color="black", linewidth=0.8)
    out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(out, dpi=100)
    return best
