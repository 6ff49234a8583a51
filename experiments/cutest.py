"""`minimize` beside SciPy's SLSQP and trust-constr on CUTEst problems, from CUTEst's own x0.

    python experiments/cutest.py [--problems HS37 HS76] [--solvers minimize]
    python experiments/cutest.py --config configs/cutest_other.toml
    python experiments/cutest.py --config configs/cutest_equality.toml

Every solver gets exact first derivatives and no second ones. Writes table.md, cutest.png and one
JSON file for each solver to --out.
"""

import json
import math
import statistics
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from _common import (
    output_dir,
    progress,
    pyplot,
    read_settings,
    require,
    run_script,
    save_figure,
    setting,
    table,
    write_json,
)
from _cutest import Array, Case, Model, Reference, load, references

import torch_slip

Solver = Literal["minimize", "SLSQP", "trust-constr"]

_PEER_OPTIONS = {
    "SLSQP": {"ftol": 1e-10},
    # trust-constr tests gtol whatever its barrier parameter is, so the default stops it early.
    "trust-constr": {"gtol": 1e-10, "xtol": 1e-12, "barrier_tol": 1e-10},
}


@dataclass(frozen=True)
class Settings:
    solvers: tuple[Solver, ...] = setting("the solvers to compare")
    listing: Path = setting("a CSV file of problems; an empty f_ref means the best value found")
    problems: tuple[str, ...] | None = setting("some of the problems, not all", default=None)
    steps: int = setting("the most iterations on one problem", at_least=1)
    seconds: float = setting("the most CPU seconds on one problem", above=0)
    accuracy: float = setting("solved means f - f_ref <= accuracy * max(1, |f_ref|)", above=0)
    violation: float = setting("a point is outside if it violates a constraint by more", above=0)
    reuse: bool = setting("keep a solver's results in --out if the settings are the same")
    out: Path = setting("the folder for the results")


@dataclass(frozen=True)
class Outcome:
    """One solver on one problem, as this script's own evaluation of the model finds it."""

    name: str
    solved: bool
    strictly_feasible: bool
    fun: float | None
    evaluations: int
    outside: int
    not_strictly_inside: int
    seconds: float
    message: str


class OutOfTime(Exception):
    """The solver has used its CPU seconds."""


class Watch:
    """Replaces ``model.f`` by a function that counts where it is called, and keeps the time."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self.model, self.settings, self.f = model, settings, model.f
        self.evaluations = self.outside = self.not_strictly_inside = 0
        self.start = time.process_time()
        model.f = self

    def seconds(self) -> float:
        return time.process_time() - self.start

    def is_outside(self, x: Array) -> bool:
        misses = self.model.worst_inequality(x), self.model.worst_equality(x)
        return not all(miss <= self.settings.violation for miss in misses)

    def __call__(self, x: Array) -> Array:
        if self.seconds() > self.settings.seconds:
            raise OutOfTime(f"stopped after {self.settings.seconds:g} CPU seconds")
        self.evaluations += 1
        self.outside += self.is_outside(x)
        self.not_strictly_inside += not self.model.strictly_feasible(x)
        return self.f(x)


def run_peer(case: Case, solver: Solver, steps: int) -> str:
    """Run a method of SciPy, keeping its latest iterate in ``case.x``. Returns its message."""
    optimize, model = require("scipy.optimize", "cutest"), case.model
    stored = case.x.detach().numpy()
    constraints = []
    if model.b.size:
        rows = _independent_rows(model.A)  # Both methods need equalities of full rank.
        constraints.append(optimize.LinearConstraint(model.A[rows], model.b[rows], model.b[rows]))
    if model.h.size:
        constraints.append(optimize.LinearConstraint(model.G, -np.inf, model.h))
    if model.lower.size:
        constraints.append(
            optimize.NonlinearConstraint(model.c, model.lower, model.upper, jac=model.jacobian)
        )
    if model.target.size:
        target, jacobian = model.target, model.e_jacobian
        constraints.append(optimize.NonlinearConstraint(model.e, target, target, jac=jacobian))

    def keep(x: Array, *_: Any) -> None:
        stored[:] = x

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = optimize.minimize(
            lambda x: float(model.f(x)),
            model.x0,
            method=solver,
            jac=model.gradient,
            bounds=optimize.Bounds(model.lb, model.ub),
            constraints=constraints,
            callback=keep,
            options={"maxiter": steps, **_PEER_OPTIONS[solver]},
        )
    keep(result.x)
    return str(result.message)


def _independent_rows(A: Array) -> Any:
    order = require("scipy.linalg", "cutest").qr(A.T, mode="r", pivoting=True)[1]
    return np.sort(order[: np.linalg.matrix_rank(A)])


def is_close(fun: float | None, f_ref: float, settings: Settings) -> bool:
    if fun is None or not math.isfinite(fun):
        return False
    return fun - f_ref <= settings.accuracy * max(1, abs(f_ref))


def solve(reference: Reference, solver: Solver, settings: Settings) -> Outcome:
    """Run one solver on one problem. After an exception, its latest iterate is judged."""
    case = load(reference.name)
    watch = Watch(case.model, settings)
    try:
        if solver == "minimize":
            message = torch_slip.minimize(
                case.objective, [case.x], case.constraints, max_steps=settings.steps
            ).message
        else:
            message = run_peer(case, solver, settings.steps)
    except (OutOfTime, ArithmeticError, RuntimeError, ValueError) as error:
        message = f"raised {type(error).__name__}: {error}"
    seconds, x = watch.seconds(), case.x.detach().numpy()
    fun = float(watch.f(x))
    return Outcome(
        name=reference.name,
        solved=is_close(fun, reference.f_ref, settings) and not watch.is_outside(x),
        strictly_feasible=case.model.strictly_feasible(x),
        fun=fun if math.isfinite(fun) else None,
        evaluations=watch.evaluations,
        outside=watch.outside,
        not_strictly_inside=watch.not_strictly_inside,
        seconds=seconds,
        message=message,
    )


def outcomes_of(solver: Solver, problems: list[Reference], settings: Settings) -> list[Outcome]:
    """Solve every problem, or with ``reuse`` read the results of the same run from its file."""
    path = settings.out / f"{solver}.json"
    run = {key: getattr(settings, key) for key in ("steps", "seconds", "accuracy", "violation")}
    run["problems"] = [[problem.name, str(problem.f_ref)] for problem in problems]
    if settings.reuse and path.is_file():
        saved = json.loads(path.read_text())
        if saved["run"] == run:
            return [Outcome(**outcome) for outcome in saved["outcomes"]]
    outcomes = [solve(problem, solver, settings) for problem in progress(problems, solver)]
    write_json(path, {"run": run, "outcomes": outcomes})
    return outcomes


def compare_with_best(
    results: dict[Solver, list[Outcome]], problems: list[Reference], settings: Settings
) -> None:
    """Where a problem has no f_ref, judge by the least value that a solver reached inside."""
    for index, problem in enumerate(problems):
        if problem.f_ref == math.inf:
            inside = [runs for runs in results.values() if runs[index].solved]
            best = min((runs[index].fun or 0.0 for runs in inside), default=math.inf)
            for runs in inside:
                runs[index] = replace(runs[index], solved=is_close(runs[index].fun, best, settings))


def summary(results: dict[Solver, list[Outcome]]) -> str:
    """A table with a column for each solver, and the problems that each one missed."""

    def share(count: int, total: int) -> str:
        return f"{count:,} of {total:,} ({count / max(total, 1):.1%})"

    def column(runs: list[Outcome]) -> dict[str, Any]:
        calls = sum(run.evaluations for run in runs)
        return {
            "solved": share(sum(run.solved for run in runs), len(runs)),
            "solved and strictly feasible": sum(r.solved and r.strictly_feasible for r in runs),
            "problems with f evaluated outside": sum(run.outside > 0 for run in runs),
            "evaluations outside": share(sum(run.outside for run in runs), calls),
            "evaluations not strictly inside": f"{sum(r.not_strictly_inside for r in runs):,}",
            "median evaluations of f": statistics.median(run.evaluations for run in runs),
            "raised or ran out of time": sum(run.message.startswith("raised") for run in runs),
            "CPU seconds in all": round(sum(run.seconds for run in runs)),
        }

    columns = [column(runs) for runs in results.values()]
    lines = [table(["", *results], ([key, *(c[key] for c in columns)] for key in columns[0])), ""]
    for solver, runs in results.items():
        missed = ", ".join(run.name for run in runs if not run.solved)
        lines.append(f"- {solver} missed: {missed or 'none'}")
    return "\n".join(lines)


def plot(results: dict[Solver, list[Outcome]], path: Path) -> None:
    """The share solved within a number of evaluations, and the evaluations outside."""
    figure, (left, right) = pyplot().subplots(1, 2, figsize=(9, 3.4), width_ratios=(3, 2))
    most = max(2, *(run.evaluations for runs in results.values() for run in runs))
    for solver, runs in results.items():
        costs = [1, *sorted(run.evaluations for run in runs if run.solved)]
        shares = [100 * count / len(runs) for count in range(len(costs))]
        left.step([*costs, most], [*shares, shares[-1]], where="post", label=solver)
        bar = right.bar(solver, 100 * sum(run.outside > 0 for run in runs) / len(runs))
        right.bar_label(bar, fmt="%.0f%%")
    left.set(xscale="log", xlabel="evaluations of f", ylabel="problems solved (%)", ylim=(0, 100))
    left.legend(loc="lower right")
    right.set(ylabel="problems with f evaluated outside (%)", ylim=(0, 100))
    save_figure(figure, path)


def main(argv: Sequence[str] | None = None) -> None:
    settings = read_settings(Settings, "cutest", __doc__, argv)
    problems, out = references(settings.problems, settings.listing), output_dir(settings.out)
    results = {solver: outcomes_of(solver, problems, settings) for solver in settings.solvers}
    compare_with_best(results, problems, settings)
    text = summary(results)
    print(text)
    (out / "table.md").write_text(text + "\n", encoding="utf-8")
    plot(results, out / "cutest.png")


if __name__ == "__main__":
    run_script(main)
