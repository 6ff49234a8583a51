"""Tuning several methods alike, running the best of each on new seeds, and reporting them."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from pydoc_data.topics import topics
from statistics import mean

from matplotlib.figure import Figure

MANUAL = " ".join(" ".join(topics.values()).split())  # Python's own manual, as a text to learn

Setting = dict[str, float]


@dataclass
class Run:
    """What one training run measured."""

    validation: float = float("nan")  # The final loss on the data that choose a setting.
    columns: dict[str, float] = field(default_factory=dict)  # The figures for the table.
    losses: dict[int, float] = field(default_factory=dict)  # The validation loss, by step.
    values: dict[int, float] = field(default_factory=dict)  # The limited quantity, by step.

    @property
    def last_value(self) -> float:
        return self.values[max(self.values)]


Runs = dict[str, list[Run]]  # By method


def grid(**options: list[float]) -> list[Setting]:
    """Every combination of the options."""
    return [dict(zip(options, values)) for values in product(*options.values())]


def compare(
    train: Callable[..., Run], methods: dict[str, list[Setting]], allowed: float, seeds: int
) -> tuple[Runs, Runs]:
    """Run every setting on seed 0, and each method's best on the seeds from 1 on. Returns both.

    The best setting has the lowest validation loss of those whose value ends at most at
    ``allowed``, or of all if none does. ``train`` takes a method, a seed and a setting's options.
    """
    tuning, results = {method: [] for method in methods}, {}
    for method, settings in methods.items():
        for setting in settings:
            tuning[method].append(run := train(method, 0, **setting))
            ending = f"validation loss {run.validation:.4f}, value {run.last_value:.5g}"
            print(f"{method} {setting}: {ending}", flush=True)
        ranks = [(not run.last_value <= allowed, run.validation) for run in tuning[method]]
        best = settings[ranks.index(min(ranks))]
        print(f"{method} runs with {best}", flush=True)
        results[method] = [train(method, seed, **best) for seed in range(1, seeds + 1)]
    return tuning, results


def print_table(results: Runs) -> None:
    """Print each column's mean over the seeds and its range, in Markdown."""
    names = list(next(iter(results.values()))[0].columns)
    print(f"\n| method | {' | '.join(names)} |\n{'|---' * (len(names) + 1)}|")
    for method, runs in results.items():
        columns = ([run.columns[name] for run in runs] for name in names)
        cells = (f"{mean(c):.4g} ({min(c):.4g} to {max(c):.4g})" for c in columns)
        print(f"| {method} | {' | '.join(cells)} |")


def plot(results: Runs, name: str, limit: float, path: Path, loss_scale: str = "linear") -> None:
    """Plot each seed's validation loss, and its limited quantity, which is called ``name``."""
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    for place, (method, runs) in enumerate(results.items()):
        style = {"color": f"C{place}", "linewidth": 1, "zorder": 9 - place}
        for run in runs:
            label = method if run is runs[0] else None
            left.plot(*zip(*run.losses.items()), label=label, **style)
            right.plot(*zip(*run.values.items()), **style)
    right.axhline(limit, color="black", linestyle=":", label="limit", zorder=10)
    left.set(xlabel="step", ylabel="validation loss", yscale=loss_scale)
    right.set(xlabel="step", ylabel=name)
    left.legend()
    right.legend()
    save(figure, path)


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def text_file(path: str) -> str:
    """An ``argparse`` type that reads a text."""
    try:
        return Path(path).read_text("utf-8-sig")
    except (OSError, UnicodeDecodeError) as error:
        raise argparse.ArgumentTypeError(f"must be a readable UTF-8 file: {error}") from error


def positive(kind: type) -> Callable[[str], float]:
    """An ``argparse`` type for an ``int`` or a ``float`` above 0."""

    def number(text: str) -> float:
        if not 0 < kind(text) < float("inf"):
            raise argparse.ArgumentTypeError("must be above 0")
        return kind(text)

    return number
