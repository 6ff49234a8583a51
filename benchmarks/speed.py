"""Time a whole training step under each constraint, over the same step without one.

For Adam, that plain step is the one of ``AdamW(fused=True)``, the fastest that PyTorch has.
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
WORKLOADS = {
    "mushrooms": (_workloads.mushrooms, 100, 10),
    "10M": (_workloads.large, 18, 2),
    "deep": (_workloads.deep, 40, 5),
}
"""The builder, the steps of warm-up and the steps in a burst."""


def interleave(steps: list[Step], warm_up: int, burst: int, rounds: int) -> list[list[float]]:
    """The seconds that each of ``steps`` took each time."""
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
    return seconds


def measure(name: str, adam: bool, limit: str, rounds: int, compiled: bool) -> str:
    """One row of the table."""
    build, warm_up, burst = WORKLOADS[name]
    workload = build()
    plain, ours, peer, fused, fast = (Run(workload, adam, limit) for _ in range(5))
    rival = {"Box": "clamp_", "MaxNorm": "renorm_"}.get(limit, "Cooper")
    steps = {"plain": plain.plain(), "ours": ours.slip()}
    steps["peer"] = peer.cooper() if rival == "Cooper" else peer.projected()
    if adam:
        steps["fused"] = fused.plain(fused=True)
    if compiled:
        steps["compiled"] = fast.slip(compile=True)
    seconds = interleave(list(steps.values()), warm_up, burst, rounds)
    took = dict(zip(steps, map(statistics.median, seconds)))
    fastest = took.get("fused", took["plain"])
    cells = [name, "AdamW" if adam else "SGD", limit, f"{fastest * 1e3:.2f}"]
    for method in ("plain", "ours", "compiled", "peer"):
        cells.append(f"{took[method] / fastest:.2f}×" if method in took else "")
    cells[-1] += f" {rival}"
    cells.append(f"{ours.usage():.4f}")
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--bases", nargs="+", choices=["SGD", "AdamW"], default=["SGD", "AdamW"])
    parser.add_argument("--constraints", nargs="+", choices=LIMITS, default=LIMITS)
    parser.add_argument("--rounds", type=int, default=21)
    parser.add_argument("--compile", action="store_true", help="add a column for compile=True")
    options = parser.parse_args()
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    columns = ["model", "base", "constraint", "fastest plain step, ms", "PyTorch's default"]
    columns += ["torch_slip", "compiled", "peer", "share of limit used"]
    print(f"| {' | '.join(columns)} |\n" + "|---" * len(columns) + "|")
    for name in options.models:
        for base in options.bases:
            for limit in options.constraints:
                print(
                    measure(name, base == "AdamW", limit, options.rounds, options.compile),
                    flush=True,
                )


if __name__ == "__main__":
    main()
