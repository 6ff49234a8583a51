"""The record of one run of a comparison, and the tables and plot made from such records."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from _common import pyplot, save_figure, table
from _methods import METHODS


@dataclass(frozen=True)
class Run:
    method: str
    rates: dict[str, float]
    seed: int
    bound: float
    final: float  # the bounded quantity at the end
    scores: dict[str, float]
    seconds: float
    losses: list[float]  # of each minibatch
    values: list[float]  # the bounded quantity after each step that was judged
    judged_every: int = 1  # counted back from the last step

    @property
    def infeasible(self) -> int:
        return sum(not value < self.bound for value in self.values)

    @property
    def worst_violation(self) -> float:
        if any(map(math.isnan, self.values)):
            return math.inf
        return max(max(self.values) - self.bound, 0.0)

    def outcome(self) -> dict[str, Any]:
        names = ("seed", "rates", "scores", "final", "infeasible", "worst_violation", "seconds")
        return {name: getattr(self, name) for name in names}


def describe(rates: dict[str, float]) -> str:
    return ", ".join(f"{name} {rate:g}" for name, rate in rates.items())


def tuning_table(trials: dict[str, list[Run]], quantity: str) -> str:
    return table(
        ["method", "rates", "training loss", f"final {quantity}", "infeasible iterates"],
        [
            [name, describe(r.rates), r.scores["training loss"], f"{r.final:.6g}", r.infeasible]
            for name, group in trials.items()
            for r in group
        ],
    )


def summary(runs: dict[str, list[Run]], quantity: str) -> str:
    """A column for each method, and a row for each figure over the seeds."""
    columns = [_figures(group, quantity) for group in runs.values()]
    return table(
        ["", *(METHODS[name].label for name in runs)],
        [[figure, *(column[figure] for column in columns)] for figure in columns[0]],
    )


def _figures(runs: list[Run], quantity: str) -> dict[str, str]:
    first = runs[0]
    return {
        "rates": describe(first.rates),
        **{name: _mean_and_spread([run.scores[name] for run in runs]) for name in first.scores},
        f"infeasible iterates of {len(first.values)}": ", ".join(str(r.infeasible) for r in runs),
        "worst violation": f"{max(run.worst_violation for run in runs):.3g}",
        f"largest final {quantity}": f"{max(run.final for run in runs):.6g}",
        "seconds a run": f"{sum(run.seconds for run in runs) / len(runs):.1f}",
    }


def _mean_and_spread(values: list[float]) -> str:
    """The mean to four significant digits, and the standard deviation to as many decimals."""
    sample = torch.tensor(values, dtype=torch.float64)
    mean = sample.mean().item()
    decimals = max(3 - math.floor(math.log10(abs(mean))), 0) if 0 < abs(mean) < math.inf else 0
    spread = f" ± {sample.std():.{decimals}f}" if len(values) > 1 else ""
    return f"{mean:.{decimals}f}{spread}"


def plot(runs: list[Run], quantity: str, path: Path) -> None:
    """Loss, the bounded quantity and the count of infeasible iterates, step by step."""
    runs = [run for run in runs if METHODS[run.method].constrained] or runs
    figure, (loss, value, count) = pyplot().subplots(1, 3, figsize=(11, 3.4), sharex=True)
    bound, steps = runs[0].bound, torch.arange(1.0, len(runs[0].losses) + 1)
    judged = steps.flip(0)[:: runs[0].judged_every][: len(runs[0].values)].flip(0)
    window = max(1, len(steps) // 40)
    for position, run in enumerate(runs):
        style = {"color": METHODS[run.method].colour, "zorder": 2 + len(runs) - position}
        values = torch.tensor(run.values, dtype=torch.float64)
        means = [x.unfold(0, window, window).mean(1) for x in (steps, torch.tensor(run.losses))]
        loss.plot(*means, label=METHODS[run.method].label, **style)
        value.plot(judged, values, linewidth=0.7, **style)
        count.plot(judged, (~(values < bound)).cumsum(0), **style)
    loss.set(title="minibatch loss" + f", mean of {window} steps" * (window > 1))
    low, high = value.get_ylim()
    top = max(min(high, 2 * bound), 1.02 * bound)
    value.axhspan(bound, top, color="#d55e00", alpha=0.08, linewidth=0)
    value.set(title=f"{quantity} (shaded: infeasible)", ylim=(max(low, 0), top))
    every = runs[0].judged_every
    count.set_title("infeasible iterates so far" + f", of every {every}th" * (every > 1))
    for axis in (loss, value, count):
        axis.set_xlabel("step")
    figure.legend(loc="outside upper center", ncols=len(runs))
    save_figure(figure, path)
