"""Time a whole step under rows on a network's outputs over Cooper's, or measure its memory.

    python benchmarks/rows.py [--cases 10 512 ...] [--memory]

The network is 64-256-256-10 with tanh, on digits at batch 256 and rate 1e-3, with true-class
probabilities below 0.3. Beside a built-in set, Cooper's step ends with a projection on that set.
"""

from __future__ import annotations

import argparse
import multiprocessing
import statistics
import time
from concurrent.futures import ProcessPoolExecutor

import torch
from _digits import Digits
from _workloads import Step, cooper_step, optimizer_step
from scaling import peak_megabytes
from speed import interleave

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


def memory(rows: int, steps: int) -> str:
    """The rise of the peak beyond that of a plain backward pass through loss and callable."""
    task, _ = task_of(str(rows))
    for _ in range(3):
        (task.loss() + task.excess().sum()).backward()
    step, before, start, outside = ours(task, []), peak_megabytes(), time.perf_counter(), 0
    for _ in range(steps):
        step()
        outside += task.excess().max().item() >= 0
    each = (time.perf_counter() - start) / steps
    cells = f"{peak_megabytes() - before:.0f} | {each:.2f} | {task.measure():.3f} | {outside}"
    return f"| {rows} | {cells} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--rounds", type=int, default=20)
    parser.add_argument("--memory", action="store_true", help="of 1,000 and 10,000 rows")
    parser.add_argument("--steps", type=int, default=40, help="for --memory")
    options = parser.parse_args()
    torch.set_num_threads(1)
    if options.memory:
        print("| rows | MB | seconds a step | loss | iterates outside |\n" + "|---" * 5 + "|")
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(
            1, context, torch.set_num_threads, (1,), max_tasks_per_child=1
        ) as pool:
            for rows in (1000, 10000):
                print(pool.submit(memory, rows, options.steps).result(), flush=True)
        return
    print("| rows | Cooper, ms | median | mean | largest value |\n" + "|---" * 5 + "|")
    for case in options.cases:
        print(timing(case, options.rounds), flush=True)


if __name__ == "__main__":
    main()
