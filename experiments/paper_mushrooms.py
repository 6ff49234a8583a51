"""The paper's mushrooms experiment: a 112-512-2 tanh network subject to |w|^2 <= 100.

    python experiments/paper_mushrooms.py
    python experiments/paper_mushrooms.py --steps 500 --exact-steps 50 --seeds 2

The methods:
  written    the recipe word for word: constants sampled at unit spread, and mu doubles
  undoubled  the recipe with constants sampled as far out as the ball, and no doubling
  longer     the same with every step size times --longer
  default    SLIPAdam's default step, for --default-steps

Writes result.json and loss.png to the folder --out.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import torch
from _classify import Data, loss_and_accuracy, minibatches
from _common import InputError, output_dir, pyplot, read_settings, run_script, setting, write_json
from _mushrooms_model import load_data, network, squared_norm
from _paper import Watch, inputs_of, kept, plot_curves, summary, train
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from torch_slip import SLIP, SLIPAdam, estimate_constants
from torch_slip.constraints import L2Ball
from torch_slip.rules import StochasticRecipe

Method = Literal["written", "undoubled", "longer", "default"]

_ROWS_AT_ONCE = 512  # The activations of this many samples stay in a CPU's cache.


@dataclass(frozen=True)
class Settings:
    methods: tuple[Method, ...] = setting("what to run")
    repeated: tuple[Method, ...] = setting("the methods that run on every seed, not only the first")
    exact: tuple[Method, ...] = setting("the methods that also run on full-batch gradients")
    seeds: int = setting("the number of seeds of the minibatches", at_least=1)
    steps: int = setting("steps under the recipe", at_least=1)
    exact_steps: int = setting("steps on full-batch gradients, each 30 times as dear", at_least=1)
    batch_size: int = setting("samples in a minibatch", at_least=1)
    hidden: int = setting("the width of the hidden layer", at_least=1)
    bound: float = setting("the bound on |w|^2, over all weights and biases", above=0)
    start_scale: float = setting("x_1 is PyTorch's initialisation times this", above=0)
    samples: int = setting("the points at which the constants are sampled", at_least=1)
    longer: float = setting("the factor on the step sizes of the method `longer`", above=0)
    default_steps: int = setting("steps of the method `default`", at_least=1)
    default_lr: float = setting("its first learning rate, which decays along a cosine", above=0)
    out: Path = setting("the folder for the results (default: runs/<name of the config>)")
    resume: bool = setting("keep the finished runs that are in --out", default=False)


def start(data: Data, settings: Settings) -> nn.Module:
    """The network at x₁, which is the same in every run."""
    model = network(data, settings.hidden, seed=0)
    with torch.no_grad():
        for param in model.parameters():
            param.mul_(settings.start_scale)
    if not squared_norm(model) < settings.bound:
        raise InputError(
            f"the start has |w|^2 = {squared_norm(model):.4g}, which is not below the bound of "
            f"{settings.bound:g}. Lower --start-scale."
        )
    return model


def full_loss(model: nn.Module, data: Data) -> Tensor:
    """The mean cross-entropy of all the samples."""
    parts = zip(data.features.split(_ROWS_AT_ONCE), data.labels.split(_ROWS_AT_ONCE))
    losses = [cross_entropy(model(features), labels, reduction="sum") for features, labels in parts]
    return torch.stack(losses).sum() / len(data.labels)


def optimizer_for(
    method: Method, model: nn.Module, data: Data, settings: Settings
) -> SLIP | SLIPAdam:
    params = list(model.parameters())
    ball = [L2Ball(params, math.sqrt(settings.bound))]
    if method == "default":
        return SLIPAdam(params, ball, lr=settings.default_lr)
    written = method == "written"
    spread = 1.0 if written else math.sqrt(settings.bound / sum(p.numel() for p in params))
    constants = estimate_constants(
        lambda: full_loss(model, data), params, ball, samples=settings.samples, spread=spread
    )
    rule = StochasticRecipe(constants) if written else StochasticRecipe(constants, mu_limit=0)
    return SLIP(params, ball, lr=settings.longer if method == "longer" else 1.0, rule=rule)


def run(
    method: Method, seed: int | None, steps: int, data: Data, settings: Settings
) -> dict[str, Any]:
    """One run, on exact gradients if ``seed`` is None."""
    model = start(data, settings)
    batches = minibatches(len(data.labels), settings.batch_size, seed or 0)

    def backward() -> None:
        full_loss(model, data if seed is None else data.subset(next(batches))).backward()

    watch = Watch(
        score=lambda: loss_and_accuracy(model, data)[0],
        constraint=lambda: squared_norm(model) - settings.bound,
    )
    optimizer = optimizer_for(method, model, data, settings)
    name = f"{method}, {'exact' if seed is None else f'seed {seed}'}"
    result = train(optimizer, backward, watch, steps, name, decay=method == "default")
    return {"method": method, "seed": seed, "accuracy": loss_and_accuracy(model, data)[1]} | result


def barrier_minimiser(mu: float, data: Data, settings: Settings) -> dict[str, float]:
    """Where an exact solve of the barrier problem at ``mu`` ends, by L-BFGS."""
    model = start(data, settings)
    with torch.no_grad():  # x₁ is so near the saddle at 0 that L-BFGS would stop at once.
        factor = (settings.bound / 10 / squared_norm(model)) ** 0.5
        for param in model.parameters():
            param.mul_(factor)
    steps = min(settings.steps, 150)
    lbfgs = torch.optim.LBFGS(model.parameters(), max_iter=steps, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        lbfgs.zero_grad()
        slack = settings.bound - torch.stack([p.square().sum() for p in model.parameters()]).sum()
        # Continued along its tangent near the boundary, so that any trial point has a value.
        safe = slack.clamp_min(1e-6 * settings.bound)
        value = full_loss(model, data) - mu * (safe.log() + (slack - safe) / safe.detach())
        value.backward()
        return value

    lbfgs.step(closure)
    closure()
    gradient = nn.utils.get_total_norm(p.grad for p in model.parameters() if p.grad is not None)
    ends = {"loss": loss_and_accuracy(model, data)[0], "squared_norm": squared_norm(model)}
    return {"mu": mu, "gradient_norm": float(gradient)} | ends


def main(argv: Sequence[str] | None = None) -> None:
    settings = read_settings(Settings, "paper_mushrooms", __doc__, argv)
    pyplot()
    folder = output_dir(settings.out / "runs")
    data = load_data(None)
    inputs = inputs_of(
        settings, "methods", "repeated", "exact", "seeds", "exact_steps", "default_steps"
    )
    runs = []
    for method in dict.fromkeys(settings.methods):
        seeds = range(settings.seeds if method in settings.repeated else 1)
        for seed in itertools.chain(seeds, [None] * (method in settings.exact)):
            path = folder / f"{method}-{'exact' if seed is None else seed}.json"
            steps = settings.default_steps if method == "default" else settings.steps
            steps = settings.exact_steps if seed is None else steps
            one = partial(run, method, seed, steps, data, settings)
            runs.append(kept(path, inputs | {"steps": steps}, settings.resume, one))
    print(f"f(x_1) = {runs[0]['first']:.6f}\n{summary(runs, 'final loss')}")

    barrier = None
    mu = next((run["mu"] for run in runs if run["method"] in ("undoubled", "longer")), None)
    if mu is not None:
        solve = partial(barrier_minimiser, mu, data, settings)
        barrier = kept(folder / "barrier.json", inputs, settings.resume, solve)
        print(
            f"the barrier problem at mu = {mu:.4g} has its minimiser at a loss of "
            f"{barrier['loss']:.4g}, with |w|^2 = {barrier['squared_norm']:.4g} "
            f"(L-BFGS, to a gradient norm of {barrier['gradient_norm']:.1g})"
        )
    result = {"settings": settings, "barrier_minimiser": barrier, "runs": runs}
    write_json(settings.out / "result.json", result)
    title = f"Mushrooms, ‖w‖² ≤ {settings.bound:g}"
    plot_curves(runs, "loss on all rows", title, settings.out / "loss.png")
    print(f"results in {settings.out}")


if __name__ == "__main__":
    run_script(main)
