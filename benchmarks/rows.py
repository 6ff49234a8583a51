"""Time a whole step under a callable with many outputs over a peer's, or measure its memory.

    python benchmarks/rows.py [--cases 10 512 ...] [--grids] [--memory]

The network is 64-256-256-10 with tanh, on digits at batch 256 and rate 1e-3, with true-class
probabilities below 0.3. Beside a built-in set, Cooper's step ends with a projection on that set.
"""

from __future__ import annotations

import argparse
import multiprocessing
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import torch
from _digits import Digits
from _grids import Mesh, Terrain
from _workloads import Step, cooper_step, optimizer_step
from scaling import peak_megabytes
from speed import interleave
from torch.optim.lr_scheduler import CosineAnnealingLR

from torch_slip import SLIPAdam, find_feasible
from torch_slip.constraints import Box, MaxNorm

CASES = ("1", "8", "9", "10", "512", "1+MaxNorm", "1+Box")


def task_of(case: str) -> tuple[Digits, list]:
    rows, _, beside = case.partition("+")
    task = Digits(int(rows), 0.3, (256, 256))
    params = list(task.model.parameters())
    sets = {"": [], "Box": [Box(params, -0.13, 0.13)]}
    sets["MaxNorm"] = [MaxNorm(p, 0.7) for p in params if p.dim() > 1]
    find_feasible(params, [task.excess, *sets[beside]])
    return task, sets[beside]


def ours(task: Digits, sets: list) -> Step:
    return optimizer_step(SLIPAdam(task.model.parameters(), [task.excess, *sets]), task.loss)


def theirs(task: Digits, case: str) -> Step:
    params = list(task.model.parameters())
    roll = cooper_step(torch.optim.AdamW(params, weight_decay=0), task.loss, task.excess, 0.01)

    def step() -> None:
        roll()
        with torch.no_grad():
            for p in params:
                if case.endswith("Box"):
                    p.clamp_(-0.13, 0.13)
                elif case.endswith("MaxNorm") and p.dim() > 1:
                    p.renorm_(2, 0, 0.7)

    return step


def timing(case: str, rounds: int) -> str:
    """Means are given too, because the Gram matrix is measured in few steps."""
    task, sets = task_of(case)
    peer, own = interleave([theirs(task_of(case)[0], case), ours(task, sets)], 100, 10, rounds)
    median, mean = (of(own) / of(peer) for of in (statistics.median, statistics.mean))
    cells = f"{statistics.median(peer) * 1e3:.1f} | {median:.2f}× | {mean:.2f}×"
    return f"| {case} | {cells} | {task.excess().max().item():.1e} |"


def on_a_grid(build: type[Mesh | Terrain], lr: float, steps: int = 300) -> str:
    """A run with a cosine decay, in turns with Adam on a squared hinge."""
    task, peer = build(), build()
    own = SLIPAdam(task.model.parameters(), task.constraints(), lr=lr)
    adam = torch.optim.Adam(peer.model.parameters(), lr=lr)

    def decaying(optimizer: torch.optim.Optimizer, loss: Callable[[], torch.Tensor]) -> Step:
        step, decay = optimizer_step(optimizer, loss), CosineAnnealingLR(optimizer, steps)
        return lambda: (step(), decay.step())

    def penalised() -> torch.Tensor:
        return peer.loss() + 10 * peer.excess().relu().square().mean()

    runs = [decaying(adam, penalised), decaying(own, task.loss)]
    plain, slip = map(statistics.mean, interleave(runs, 0, 10, steps // 10))
    ends = (f"{t.measure():.4f} | {t.excess().max().item():.1e}" for t in (task, peer))
    return f"| {build.__name__} | {plain * 1e3:.2f} | {slip / plain:.1f}× | {' | '.join(ends)} |"


def memory(rows: int, steps: int) -> str:
    """The rise of the peak beyond that of a plain backward pass through loss and callable."""
    task, _ = task_of(str(rows))
    for _ in range(3):
        (task.loss() + task.excess().sum()).backward()
    step, before, seconds, outside = ours(task, []), peak_megabytes(), [], 0
    for _ in range(steps):
        start = time.process_time()
        step()
        seconds.append(time.process_time() - start)
        outside += task.excess().max().item() >= 0
    median = statistics.median(seconds)
    times = f"{median:.2f} | {seconds[0] / median:.1f}× | {max(seconds[1:]) / median:.1f}×"
    cells = f"{peak_megabytes() - before:.0f} | {times} | {task.measure():.3f} | {outside}"
    return f"| {rows} | {cells} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--rounds", type=int, default=20)
    parser.add_argument("--memory", action="store_true", help="and the slowest step, at 10,000")
    parser.add_argument("--grids", action="store_true", help="beside a penalty")
    parser.add_argument("--steps", type=int, default=40, help="for --memory")
    options = parser.parse_args()
    torch.set_num_threads(1)
    if options.grids:
        print("| task | penalty, ms | ratio | loss | largest value | penalty's loss | and value |")
        print("|---" * 7 + "|", on_a_grid(Terrain, 0.02), on_a_grid(Mesh, 0.05), sep="\n")
        return
    if options.memory:
        print("| outputs | MB | median, s | first | slowest other | loss | iterates outside |")
        print("|---" * 7 + "|")
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(
            1, context, torch.set_num_threads, (1,), max_tasks_per_child=1
        ) as pool:
            for rows in (1000, 10000):
                print(pool.submit(memory, rows, options.steps).result(), flush=True)
        return
    print("| outputs | Cooper, ms | median | mean | largest value |\n" + "|---" * 5 + "|")
    for case in options.cases:
        print(timing(case, options.rounds), flush=True)


if __name__ == "__main__":
    main()
