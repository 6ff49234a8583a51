"""What the paper's experiments share: runs that are kept on the disk, their table and plot."""

import dataclasses
import json
import math
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from _common import progress, pyplot, save_figure, table, write_json

from torch_slip import SLIP, SLIPAdam

_CURVE_POINTS = 40


def kept(path: Path, inputs: dict[str, Any], resume: bool, run: Callable[[], Any]) -> Any:
    """The result of ``run`` as JSON, by way of ``path``, which ``resume`` reuses if it matches."""
    if resume and path.exists():
        stored = json.loads(path.read_text())
        if stored["inputs"] == inputs:
            return stored["result"]
    write_json(path, {"inputs": inputs, "result": run()})
    return json.loads(path.read_text())["result"]


def inputs_of(settings: Any, *ignored: str) -> dict[str, Any]:
    """The settings that decide the iterates of one run."""
    skipped = {"out", "resume", *ignored}
    return {k: v for k, v in dataclasses.asdict(settings).items() if k not in skipped}


@dataclass(frozen=True)
class Watch:
    """A script's own measurements of the stored parameters, apart from the optimizer."""

    score: Callable[[], float]
    constraint: Callable[[], float]


def train(
    optimizer: SLIP | SLIPAdam,
    backward: Callable[[], object],
    watch: Watch,
    steps: int,
    name: str,
    *,
    decay: bool,
) -> dict[str, Any]:
    """Take the steps of a rule, or default ones with a cosine ``decay``, and sum them up."""
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps) if decay else None
    marks = {round(steps ** (i / _CURVE_POINTS)) for i in range(_CURVE_POINTS + 1)}
    first, curve, violations, travelled = watch.score(), [], 0, 0.0
    started = time.process_time()
    for step in progress(range(1, steps + 1), name, leave=False):
        optimizer.zero_grad()
        backward()
        optimizer.step()
        if scheduler is not None:
            scheduler.step()
        if not decay:
            info = optimizer.info
            travelled += info.gamma * info.rule.alpha
        violations += not watch.constraint() < 0
        if step in marks:
            curve.append((step, watch.score()))
    info = optimizer.info
    return {
        "first": first,
        "final": watch.score(),
        "constraint": watch.constraint(),
        "violations": violations,
        "steps": steps,
        "mu": info.mu,
        "relative_stationarity": info.rule.relative_stationarity if info.rule else None,
        "failed_steps": info.rule.failed_steps if info.rule else None,
        "sum_of_step_sizes": None if decay else travelled,
        "seconds": time.process_time() - started,
        "curve": curve,
    }


def summary(runs: Sequence[dict[str, Any]], score: str) -> str:
    """A row for each method's exact run and one for its seeds. ``seed`` is None if exact."""
    rows = []
    for method, exact in dict.fromkeys((run["method"], run["seed"] is None) for run in runs):
        own = [run for run in runs if (run["method"], run["seed"] is None) == (method, exact)]
        rows.append(
            [
                method,
                "exact" if exact else f"{len(own)} seed{'s' * (len(own) > 1)}",
                own[0]["steps"],
                _span(run["final"] for run in own),
                statistics.median(run["constraint"] for run in own),
                statistics.median(run["mu"] for run in own),
                own[0].get("sum_of_step_sizes"),
                own[0]["relative_stationarity"] if exact else None,
                sum(run["violations"] for run in own),
            ]
        )
    header = ["method", "gradients", "steps", score, "final c", "final mu", "sum of gamma alpha"]
    return table([*header, "relative stationarity", "iterates outside"], rows)


def _span(values: Iterable[float | None]) -> str:
    ordered = sorted(math.inf if value is None else value for value in values)
    return " to ".join(dict.fromkeys(f"{value:.4g}" for value in (ordered[0], ordered[-1])))


def plot_curves(runs: Sequence[dict[str, Any]], score: str, title: str, path: Path) -> None:
    """One colour for each method: thin lines for its seeds, and dashes for exact gradients."""
    figure, axis = pyplot().subplots(figsize=(7.5, 4.2))
    methods = list(dict.fromkeys(run["method"] for run in runs))
    for run in runs:
        style = {"linestyle": "--", "linewidth": 2} if run["seed"] is None else {"linewidth": 0.8}
        axis.loglog(*zip(*run["curve"]), color=f"C{methods.index(run['method'])}", **style)
    for index, method in enumerate(methods):
        axis.plot([], [], color=f"C{index}", label=method)
    if any(run["seed"] is None for run in runs):
        axis.plot([], [], "--", color="grey", label="exact gradients")
    axis.set(xlabel="step", ylabel=score, title=title)
    axis.legend()
    save_figure(figure, path)
