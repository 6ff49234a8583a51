"""Tune, run and time SLIP beside its peers on one task."""

import dataclasses
import functools
import itertools
import json
import math
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from _common import (
    InputError,
    output_dir,
    progress,
    pyplot,
    require,
    setting,
    table,
    unknown_name,
    write_json,
)
from _comparison_report import Run, describe, plot, summary, tuning_table
from _methods import METHODS
from _task import Task

FINALISTS = 3
TIMING_BLOCK = 10  # steps in a row for one method, so that its tensors are in the cache


@dataclass(frozen=True)
class Comparison:
    """The settings that all applications have. A subclass adds those of its task."""

    methods: tuple[str, ...] = setting(f"any of {', '.join(METHODS)}")
    seeds: tuple[int, ...] = setting("one run for each; the first tunes", at_least=0, below=2**63)
    steps: int = setting("steps in a run", at_least=1)
    batch_size: int = setting("samples in a step", at_least=1)
    device: str = setting("cpu, cuda, cuda:1, ...")
    out: Path = setting("the folder for the results (default: runs/<name of the config>)")
    rates: dict[str, dict[str, float]] = setting("each method's rates")
    grid: dict[str, dict[str, list[float]]] | None = setting(
        "the rates that --tune tries, in every combination", default=None
    )
    sweep: dict[str, dict[str, list[float]]] | None = setting(
        "without a grid, the rates that --tune tries one after another", default=None
    )
    tolerance: float = setting(
        "how far above the bound, as a fraction of it, a tuning run may end", at_least=0
    )
    tune: bool = setting("choose the rates from the config's grid first", default=False)
    timing: bool = setting("only time the steps, with the methods interleaved", default=False)
    resume: bool = setting("keep the finished runs in --out that match", default=False)

    def __post_init__(self) -> None:
        if self.tune and self.timing:
            raise InputError("--timing uses the config's rates. Run --tune on its own first.")
        for name in (*self.methods, *self.rates, *(self.grid or ()), *(self.sweep or ())):
            if name not in METHODS:
                raise InputError(unknown_name("method", name, list(METHODS)))
        for name in self.methods:
            self.candidates(name)
            if package := METHODS[name].package:
                require(package, "peers")

    def candidates(self, name: str) -> list[dict[str, float]]:
        """The method's configured rates; under ``--tune``, its grid or the start of its sweep."""
        if axes := self.axes(name):
            return [{key: values[0] for key, values in axes.items()}]
        axes = self._table("grid" if self.tune else "rates", name)
        return [dict(zip(axes, point)) for point in itertools.product(*axes.values())]

    def axes(self, name: str) -> dict[str, list[float]]:
        """The values that ``--tune`` tries for each rate in turn, if the method has no grid."""
        sweeps = self.tune and name in (self.sweep or ()) and name not in (self.grid or ())
        return self._table("sweep", name) if sweeps else {}

    def _table(self, section: str, name: str) -> dict[str, list[float]]:
        given, keys = (getattr(self, section) or {}).get(name), METHODS[name].rates
        optional = {"tighten"} if "dual_lr" in keys else set()
        if not isinstance(given, dict) or given.keys() - optional != set(keys):
            raise InputError(
                f"{section}.{name} must be a table of {', '.join(keys)}; found {given!r}. "
                f"Correct the config, or leave {name} out of --methods."
            )
        axes = {key: [given[key]] if section == "rates" else given[key] for key in given}
        for key, axis in axes.items():
            if not (isinstance(axis, list) and axis and all(_is_rate(key, x) for x in axis)):
                wanted = "a positive number" if section == "rates" else "a list of positive numbers"
                raise InputError(f"{section}.{name}.{key} must be {wanted}; found {given[key]!r}.")
        return {key: axes[key] for key in (*keys, *optional) if key in axes}

    def of_the_task(self) -> dict[str, str]:
        """The settings that decide a run, besides its method, rates and seed."""
        shared = {field.name for field in dataclasses.fields(Comparison)}
        shared -= {"steps", "batch_size", "device"}
        shared.add("max_gigabytes")
        return {key: str(value) for key, value in vars(self).items() if key not in shared}


def _is_rate(key: str, value: Any) -> bool:
    return type(value) in (int, float) and (0 < value < math.inf or (key, value) == ("tighten", 0))


@contextmanager
def _subnormals_flushed() -> Iterator[None]:
    """Idle weights and moments decay to subnormal numbers, on which a CPU is many times slower."""
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


@_subnormals_flushed()
def compare(make_task: Callable[[int], Task], settings: Comparison) -> None:
    """Run what the settings ask for, print its table, and write the results to ``out``."""
    output_dir(settings.out)
    if settings.timing:
        print(_time_steps(make_task, settings))
        return
    pyplot()  # a missing package should stop the run before the training, not after it
    example = make_task(settings.seeds[0])
    trials, runs = {}, {}
    for name in dict.fromkeys(settings.methods):
        first, *others = dict.fromkeys(settings.seeds)
        tolerance = settings.tolerance if METHODS[name].constrained else math.inf
        run = functools.partial(_kept_or_new, make_task, settings, name, seed=first)
        trials[name] = tried = [run(rates) for rates in settings.candidates(name)]
        for key, values in settings.axes(name).items():
            points = [best(tried, tolerance).rates | {key: value} for value in values]
            tried += [run(rates) for rates in points if rates not in [t.rates for t in tried]]
        # After a sweep, rates that end outside on another seed give way to the next best.
        for chosen in ranked(tried, tolerance)[: FINALISTS if settings.axes(name) else 1]:
            runs[name] = [chosen, *(run(chosen.rates, seed=seed) for seed in others)]
            if not any(_excess(one, tolerance) for one in runs[name]):
                break

    report = summary(runs, example.quantity)
    if settings.tune:
        report = f"{tuning_table(trials, example.quantity)}\n\n{report}"
    (settings.out / "table.md").write_text(report + "\n", encoding="utf-8")
    outcomes = {name: [run.outcome() for run in group] for name, group in runs.items()}
    write_json(settings.out / "result.json", {"runs": outcomes, "settings": settings})
    plot([group[0] for group in runs.values()], example.quantity, settings.out / "training.png")
    print(f"{report}\n\nresults in {settings.out}")


def best(trials: list[Run], tolerance: float) -> Run:
    """The least training loss among the runs that end within the tolerance, else the nearest."""

    return ranked(trials, tolerance)[0]


def ranked(trials: list[Run], tolerance: float) -> list[Run]:
    return sorted(trials, key=lambda run: (_excess(run, tolerance), run.scores["training loss"]))


def _excess(run: Run, tolerance: float) -> float:
    if not math.isfinite(run.scores["training loss"] + run.final):
        return math.inf
    return max(run.final - run.bound * (1 + tolerance), 0)


def train(task: Task, name: str, rates: dict[str, float], seed: int, steps: int) -> Run:
    step = METHODS[name].start(task, rates, steps)
    losses, values, seconds = [], [], 0.0
    judged = range(steps, int(task.grace * steps), -task.judge_every)[::-1]
    for k in progress(range(1, steps + 1), f"{name}, {describe(rates)}, seed {seed}", leave=False):
        started = time.perf_counter()
        losses.append(step().item())
        seconds += time.perf_counter() - started
        if k in judged:
            values.append(task.measure())
    final, scores = task.final_measure(), task.scores()
    return Run(
        name, rates, seed, task.bound, final, scores, seconds, losses, values, task.judge_every
    )


def _kept_or_new(
    make_task: Callable[[int], Task],
    settings: Comparison,
    name: str,
    rates: dict[str, float],
    seed: int,
) -> Run:
    stem = "_".join([name, *(repr(float(rate)) for rate in rates.values()), f"seed{seed}"])
    path = output_dir(settings.out / "runs") / f"{stem}.json"
    if settings.resume and path.exists():
        text = path.read_text(encoding="utf-8")
        kept = json.loads(text.replace("null", "NaN"))  # write_json stores NaN as null
        if kept["task"] == settings.of_the_task():
            return Run(**kept["run"])
    run = train(make_task(seed), name, rates, seed, settings.steps)
    write_json(path, {"task": settings.of_the_task(), "run": run})
    return run


def _time_steps(make_task: Callable[[int], Task], settings: Comparison) -> str:
    """Whole training steps. The methods take turns, so that all see the same machine."""
    steps = {
        name: METHODS[name].start(make_task(settings.seeds[0]), rates, settings.steps)
        for name in settings.methods
        for rates in settings.candidates(name)
    }
    times: dict[str, list[float]] = {name: [] for name in steps}
    for done in progress(range(0, settings.steps, TIMING_BLOCK), "timing", leave=False):
        for name, step in steps.items():
            for _ in range(min(TIMING_BLOCK, settings.steps - done)):
                started = time.perf_counter()
                step().item()  # reading the loss waits for the device
                times[name].append(1e3 * (time.perf_counter() - started))
    means = {name: statistics.fmean(values) for name, values in times.items()}
    medians = {name: statistics.median(values) for name, values in times.items()}
    content = {"mean_ms": means, "median_ms": medians, "settings": settings}
    write_json(settings.out / "timing.json", content)
    bases = [name for name in ("unconstrained", "cooper") if name in means]
    return table(
        ["method", "median ms", "mean ms", *(f"mean / {name}" for name in bases)],
        [
            [METHODS[name].label, medians[name], mean, *(f"{mean / means[b]:.2f}" for b in bases)]
            for name, mean in means.items()
        ],
    )
