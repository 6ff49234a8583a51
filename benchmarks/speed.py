"""Time a whole training step under each constraint, over the same step without one.

The peer is Cooper for a ball on all weights, and otherwise a projection by hand after the step.
For Adam, the plain step is the one of ``AdamW(fused=True)``, the fastest that PyTorch has.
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

LIMITS = ("L2Ball", "callable", "Box", "MaxNorm", "UnitNorm", "L1Ball")
WORKLOADS = {
    "mushrooms": (_workloads.mushrooms, 100, 10),
    "10M": (_workloads.large, 18, 2),
    "deep": (_workloads.deep, 40, 5),
    "500 tensors": (_workloads.small_tensors, 40, 5),
}
"""The builder, the steps of warm-up and the steps in a burst."""


def interleave(
    steps: list[Step], warm_up: int, burst: int, rounds: int, wait: Step = lambda: None
) -> list[list[float]]:
    """The seconds that each of ``steps`` took each time, with a ``wait`` for the device."""
    for step in steps:
        for _ in range(warm_up):
            step()
    wait()
    seconds: list[list[float]] = [[] for _ in steps]
    for _ in range(rounds):
        for step, own in zip(steps, seconds):
            for _ in range(burst):
                start = time.perf_counter()
                step()
                wait()
                own.append(time.perf_counter() - start)
    return seconds


def measure(
    name: str, adam: bool, limit: str, rounds: int, compiled: bool, device: torch.device
) -> str:
    """One row of the table."""
    build, warm_up, burst = WORKLOADS[name]
    workload, wait = build().to(device), torch.get_device_module(device).synchronize
    plain, ours, wrapped, peer = (Run(workload, adam, limit) for _ in range(4))
    rival = "Cooper" if limit in ("L2Ball", "callable") else "by hand"
    steps = [plain.plain(), ours.slip(compile=compiled), wrapped.wrapped()]
    steps.append(peer.cooper() if rival == "Cooper" else peer.projected())
    seconds = interleave(steps, warm_up, burst, rounds, wait)
    bare, *others, theirs = map(statistics.median, seconds)
    cells = [name, "AdamW" if adam else "SGD", limit, f"{bare * 1e3:.2f}"]
    cells += [f"{took / bare:.2f}× ({took / theirs:.2f}×)" for took in others]
    cells += [f"{theirs / bare:.2f}× {rival}", f"{ours.usage():.4f}"]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--bases", nargs="+", choices=["SGD", "AdamW"], default=["SGD", "AdamW"])
    parser.add_argument("--constraints", nargs="+", choices=LIMITS, default=LIMITS)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--rounds", type=int, default=21)
    parser.add_argument(
        "--compile", action="store_true", help="pass compile=True, which is ignored"
    )
    options = parser.parse_args()
    print(f"torch {torch.__version__}, {options.device}, {torch.get_num_threads()} threads")
    columns = ["model", "base", "constraint", "plain step, ms", "SLIP or SLIPAdam (over the peer)"]
    columns += ["Constrained (over the peer)", "peer", "share of limit used"]
    print(f"| {' | '.join(columns)} |\n" + "|---" * len(columns) + "|")
    for name in options.models:
        for base in options.bases:
            for limit in ["own balls"] if name == "500 tensors" else options.constraints:
                settings = options.rounds, options.compile, options.device
                print(measure(name, base == "AdamW", limit, *settings), flush=True)


if __name__ == "__main__":
    main()
