"""The paper's CUTEst experiment: relative stationarity after a budget of deterministic steps.

    python experiments/cutest_stationarity.py
    python experiments/cutest_stationarity.py --config configs/cutest_quadratic.toml
    python experiments/cutest_stationarity.py --problems HS24 HS43 --steps 20000

The paper can be read in two ways on how long gamma may grow above 1:
  barrier    while the barrier term does not rise
  augmented  while the objective plus the barrier term does not rise

And in three ways on how often mu_1 doubles while a direction misses a condition:
  never      not at all
  once       at most once a step
  repeated   until the direction passes

Writes result.json and histogram.png to the folder --out.
"""

import itertools
import math
import statistics
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import torch
from _common import (
    output_dir,
    progress,
    pyplot,
    read_settings,
    run_script,
    save_figure,
    setting,
    table,
    write_json,
)
from _cutest import Case, Reference, load, references
from _paper import inputs_of, kept

from torch_slip import SLIP, estimate_constants, find_feasible
from torch_slip.errors import ConstraintError, GradientError, InfeasibleError
from torch_slip.rules import DeterministicRecipe

Growth = Literal["barrier", "augmented"]
Doubling = Literal["never", "once", "repeated"]

_DECADES = range(-8, 4)
_LEVELS = (1e-4, 1e-2, 1.0)


@dataclass(frozen=True)
class Settings:
    steps: int = setting("the iteration budget K", at_least=1)
    growth: tuple[Growth, ...] = setting("what may not rise while gamma grows")
    doubling: tuple[Doubling, ...] = setting("how often mu_1 may double in a step")
    problems: tuple[str, ...] | None = setting("these problems in place of all", default=None)
    out: Path = setting("the folder for the results (default: runs/<name of the config>)")
    resume: bool = setting("keep the finished runs that are in --out", default=False)


def enter(case: Case) -> str:
    """Move to x₁ by the paper's Phase I, or by the default method where that fails."""
    try:
        find_feasible([case.x], case.constraints, method="phase1")
    except InfeasibleError:
        find_feasible([case.x], case.constraints)
        return "default"
    return "phase1"


def solve(case: Case, growth: Growth, doubling: Doubling, steps: int) -> dict[str, Any]:
    x, model = case.x, case.model
    point = x.detach().numpy()
    start, first = enter(case), float(model.f(point))
    constants = estimate_constants(case.objective, [x], case.constraints)
    objective = case.objective if growth == "augmented" else None
    options: dict[str, Any] = {"mu_limit": 0} if doubling == "never" else {"doubling": doubling}
    rule = DeterministicRecipe(constants, objective=objective, **options)
    optimizer = SLIP([x], case.constraints, rule=rule)
    violations = 0
    for _ in range(steps):
        x.grad = torch.tensor(model.gradient(point))
        optimizer.step()
        violations += not model.strictly_feasible(point)
    report = optimizer.info.rule
    return {
        "start": start,
        "first": first,
        "final": float(model.f(point)),
        "relative_stationarity": report.relative_stationarity,
        "mu_1": report.mu_1,
        "failed_steps": report.failed_steps,
        "violations": violations,
    }


def run(reference: Reference, growth: Growth, doubling: Doubling, steps: int) -> dict[str, Any]:
    """One problem. If the method refuses it, the result says why and has no measurements."""
    started = time.process_time()
    try:
        result = solve(load(reference.name), growth, doubling, steps)
    except (ConstraintError, GradientError, InfeasibleError) as error:
        result = {"error": f"{type(error).__name__}: {error}"}
    named = {
        "name": reference.name,
        "growth": growth,
        "doubling": doubling,
        "f_ref": reference.f_ref,
    }
    return named | result | {"seconds": time.process_time() - started}


def measured(run: dict[str, Any], key: str = "relative_stationarity") -> float:
    """A number of ``run``, infinite if the run stopped or the number was not finite."""
    value = run.get(key)
    return math.inf if value is None else value


def summary(runs: dict[str, list[dict[str, Any]]]) -> str:
    def column(own: list[dict[str, Any]]) -> dict[str, Any]:
        ended = [run for run in own if "error" not in run]
        excess = [(measured(r, "final") - r["f_ref"]) / max(1, abs(r["f_ref"])) for r in ended]
        return {
            "problems": len(own),
            "stopped by an error": len(own) - len(ended),
            "started by the default method": sum(run["start"] == "default" for run in ended),
            "median relative stationarity": statistics.median(map(measured, own)),
            **{f"below {top:g}": sum(measured(run) < top for run in own) for top in _LEVELS},
            "f(x_K) < f(x_1)": sum(measured(r, "final") < measured(r, "first") for r in ended),
            "f within 1e-2 of the reference": sum(gap <= 1e-2 for gap in excess),
            "mu_1 ended at 1e4 or more": sum(run["mu_1"] >= 1e4 for run in ended),
            "iterates outside": sum(run["violations"] for run in ended),
        }

    columns = [column(own) for own in runs.values()]
    return table(["", *runs], [[key, *(c[key] for c in columns)] for key in columns[0]])


def plot(runs: dict[str, list[dict[str, Any]]], steps: int, path: Path) -> None:
    figure, axis = pyplot().subplots(figsize=(7.5, 4.2))
    low, high = 10 ** (_DECADES[0] + 0.5), 10 ** (_DECADES[-1] - 0.5)
    logs = [[math.log10(min(max(measured(r), low), high)) for r in own] for own in runs.values()]
    axis.hist(logs, bins=list(_DECADES), label=list(runs))
    axis.set_xticks(list(_DECADES), [f"$10^{{{decade}}}$" for decade in _DECADES])
    axis.set_xlabel("relative stationarity (the outer bins hold all that lies beyond)")
    axis.set(ylabel="problems", title=f"CUTEst under the paper's recipe, {steps:,} steps")
    axis.legend(title="how γ grows and μ₁ doubles")
    save_figure(figure, path)


def main(argv: Sequence[str] | None = None) -> None:
    settings = read_settings(Settings, "cutest_stationarity", __doc__, argv)
    pyplot()
    folder = output_dir(settings.out / "runs")
    problems = references(settings.problems)
    inputs = inputs_of(settings, "growth", "doubling", "problems")
    runs: dict[str, list[dict[str, Any]]] = {}
    for growth, doubling in itertools.product(settings.growth, settings.doubling):
        reading = growth if doubling == "repeated" else f"{growth}-{doubling}"
        own = runs[reading] = []
        for reference in progress(problems, reading):
            path = folder / f"{reading}-{reference.name}.json"
            one = partial(run, reference, growth, doubling, settings.steps)
            own.append(kept(path, inputs, settings.resume, one))
    write_json(settings.out / "result.json", {"settings": settings, "runs": runs})
    plot(runs, settings.steps, settings.out / "histogram.png")
    print(f"{summary(runs)}\nresults in {settings.out}")


if __name__ == "__main__":
    run_script(main)
