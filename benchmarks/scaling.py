"""Time and memory of ``step()`` at one size and at ten times that, in elements n and in rows m.

Each case runs in a process of its own. Memory is the rise of that process's peak, from the moment
when the parameters and gradients exist, so it includes Adam's moments. Linux and macOS only.
"""

from __future__ import annotations

import argparse
import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch
from torch import Tensor

from torch_slip import SLIP, SLIPAdam
from torch_slip.constraints import Between, Box, L2Ball, MaxNorm, Simplex

Shape = tuple[int, int]

CASES: dict[str, tuple[Callable[[Tensor], list[Any]], Shape, Shape]] = {
    "L2Ball, n": (lambda x: [L2Ball(x, 1.01 * x.norm().item())], (1000, 1000), (1000, 10000)),
    "MaxNorm, n": (lambda x: [MaxNorm(x, 1.01 * x[0].norm().item())], (2000, 500), (2000, 5000)),
    "MaxNorm, m": (lambda x: [MaxNorm(x, 1.01 * x[0].norm().item())], (2000, 500), (20000, 500)),
    "Box, m": (lambda x: [Box(x, 0, 1.01 * x.max().item())], (1000, 1000), (10000, 1000)),
    "Simplex, m": (lambda x: [Simplex(x)], (1000, 100), (10000, 100)),
    "L2Ball and Box, m": (
        lambda x: [L2Ball(x, 1.01 * x.norm().item()), Box(x, 0)],
        (100, 1000),
        (1000, 1000),
    ),
    "MaxNorm and Box, m": (
        lambda x: [MaxNorm(x, 1.01 * x[0].norm().item()), Box(x, 0)],
        (100, 1000),
        (1000, 1000),
    ),
    "0 < a + b + c < 1, m": (lambda x: [Between(lambda: x.sum(1), 0, 1.01)], (4096, 3), (40960, 3)),
}
"""The constraints on a matrix whose rows sum to 1, and its two shapes."""


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def run(case: str, shape: Shape, adam: bool, steps: int) -> tuple[list[float], float]:
    """The seconds of each step, under noisy gradients that push outwards, and the memory."""
    x = torch.nn.Parameter(torch.full(shape, 1 / shape[1]))
    x.grad = torch.zeros_like(x)
    before, seconds = peak_megabytes(), []
    optimizer = (SLIPAdam if adam else SLIP)([x], CASES[case][0](x), lr=0.1 / shape[1])
    for _ in range(steps):
        x.grad.uniform_(-2, 1)
        start = time.perf_counter()
        optimizer.step()
        seconds.append(time.perf_counter() - start)
    return seconds, peak_megabytes() - before


def measure(case: str, shape: Shape, adam: bool) -> str:
    """Two cells of the table. A tiny run first pays for PyTorch's lazy imports."""
    run(case, (300, 3), adam, 2)
    seconds, megabytes = run(case, shape, adam, 11)
    return f"{statistics.median(seconds[4:]) * 1e3:.1f} | {megabytes:.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--optimizer", choices=["SLIP", "SLIPAdam"], default="SLIP")
    adam = parser.parse_args().optimizer == "SLIPAdam"
    print("| constraint, and what grows | shape | ms | MB | shape | ms | MB |\n" + "|---" * 7 + "|")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch_slip"])
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for case, (_, *shapes) in CASES.items():
            cells = [
                f"{shape[0]}×{shape[1]} | {pool.submit(measure, case, shape, adam).result()}"
                for shape in shapes
            ]
            print(f"| {case} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
