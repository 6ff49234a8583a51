"""Time a whole training step under each constraint, over the same step without one.

The methods take turns in one process, in short bursts, and each ratio is one of medians over
single steps. Run it on an idle machine: python benchmarks/speed.py
"""

from __future__ import annotations

import argparse
import statistics
import time

import _workloads
import torch
from _workloads import Run, Step

LIMITS = ("L2Ball", "callable", "Box", "MaxNorm")
WORKLOADS = {"mushrooms": (_workloads.mushrooms, 100, 10), "10M": (_workloads.large, 18, 2)}
"""The builder, the steps of warm-up and the steps in a burst."""


def interleave(steps: list[Step], warm_up: int, burst: int, rounds: int) -> list[float]:
    """The median seconds of each of ``steps``."""
    for step in steps:
        for _ in range(warm_up):
            step()
    seconds: list[list[float]] = [[] for _ in steps]
    for _ in range(rounds):
        for step, own in zip(steps, seconds):
            for _ in range(burst):
                start = time.perf_counter()
                step()
                own.append(time.perf_counter() - start)
    return list(map(statistics.median, seconds))


def measure(name: str, adam: bool, limit: str, rounds: int) -> str:
    """One row of the table."""
    build, warm_up, burst = WORKLOADS[name]
    workload = build()
    plain, ours, peer = (Run(workload, adam, limit) for _ in range(3))
    rival = {"Box": "clamp_", "MaxNorm": "renorm_"}.get(limit, "Cooper")
    steps = [plain.plain(), ours.slip(), peer.cooper() if rival == "Cooper" else peer.projected()]
    base, own, theirs = interleave(steps, warm_up, burst, rounds)
    cells = [name, "AdamW" if adam else "SGD", limit, f"{base * 1e3:.2f}", f"{own / base:.2f}×"]
    cells += [f"{theirs / base:.2f}× {rival}", f"{ours.usage():.4f}"]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--bases", nargs="+", choices=["SGD", "AdamW"], default=["SGD", "AdamW"])
    parser.add_argument("--constraints", nargs="+", choices=LIMITS, default=LIMITS)
    parser.add_argument("--rounds", type=int, default=21)
    options = parser.parse_args()
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    print(
        "| model | base | constraint | plain step, ms | torch_slip | peer | share of limit used |"
    )
    print("|---" * 7 + "|")
    for name in options.models:
        for base in options.bases:
            for limit in options.constraints:
                print(measure(name, base == "AdamW", limit, options.rounds), flush=True)


if __name__ == "__main__":
    main()
