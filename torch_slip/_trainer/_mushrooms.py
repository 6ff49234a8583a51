"""Train the paper's network (112-512-2, tanh) on the mushrooms data, subject to |w|^2 <= bound.

    torch-slip-mushrooms
    torch-slip-mushrooms --config mushrooms_tight
    torch-slip-mushrooms --as-callable --optimizer muon
    torchrun --standalone --nproc-per-node 2 --no-python torch-slip-mushrooms

Writes result.json, checkpoint.pt and training.png to the folder --out.
"""

import hashlib
import math
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import torch
from torch import nn
from torch.nn.functional import cross_entropy

from .. import SLIP, Constrained, SLIPAdam, find_feasible
from ..constraints import L2Ball
from ._checkpoint import Checkpoint
from ._classify import Data, loss_and_accuracy, minibatches
from ._model import GIGABYTES, check_memory, load_data, network, squared_norm
from ._ranks import Ranks, join_ranks
from ._script import output_dir, progress, pyplot, run_script, save_figure, write_json
from ._settings import read_settings, setting

CONFIGS = Path(__file__).parent / "configs"


@dataclass(frozen=True)
class Settings:
    optimizer: Literal["adam", "sgd", "muon"] = setting(
        "SLIPAdam, SLIP, or Muon with AdamW on the biases"
    )
    lr: float = setting("the first learning rate, which decays to 0 along a cosine", above=0)
    bound: float = setting("the bound on |w|^2, over all weights and biases", above=0)
    as_callable: bool = setting(
        "give the bound as a plain function, which runs the barrier and gamma", default=False
    )
    hidden: int = setting("the width of the hidden layer", at_least=1)
    batch_size: int = setting("samples in a step, over all processes together", at_least=1)
    steps: int = setting("the number of steps", at_least=1)
    seed: int = setting("seeds the first weights and the batches", at_least=0, below=2**63)
    device: str = setting("cpu, cuda, cuda:1, ...")
    data: Path | None = setting("a LIBSVM file in place of the packaged data", default=None)
    max_gigabytes: float = setting(
        "the most memory that a run may need", default=GIGABYTES, above=0
    )
    out: Path = setting("the folder for the results (default: runs/<name of the config>)")
    checkpoint_every: int = setting("steps between checkpoints", at_least=1)
    resume: bool = setting("go on from the checkpoint in --out, if there is one", default=False)


@dataclass
class History:
    """One entry for each step taken. ``constraint`` is the script's own ‖w‖² − bound."""

    loss: list[float] = field(default_factory=list)
    constraint: list[float] = field(default_factory=list)
    mu: list[float] = field(default_factory=list)
    gamma: list[float] = field(default_factory=list)
    seconds: float = 0.0

    def state_dict(self) -> dict[str, Any]:
        return vars(self)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state)


def optimizer_for(model: nn.Module, settings: Settings) -> SLIP | SLIPAdam | Constrained:
    params, lr = list(model.parameters()), settings.lr

    def excess() -> torch.Tensor:
        return torch.stack([param.square().sum() for param in params]).sum() - settings.bound

    constraints = [excess if settings.as_callable else L2Ball(params, math.sqrt(settings.bound))]
    if settings.optimizer != "muon":
        return (SLIPAdam if settings.optimizer == "adam" else SLIP)(params, constraints, lr=lr)
    muon = torch.optim.Muon([p for p in params if p.dim() == 2], lr, weight_decay=0)
    adam = torch.optim.AdamW([p for p in params if p.dim() < 2], lr, weight_decay=0)
    return Constrained([muon, adam], constraints)


def train(model: nn.Module, data: Data, settings: Settings, ranks: Ranks) -> History:
    optimizer = optimizer_for(model, settings)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, settings.steps)
    history = History()
    parts = {"model": model, "optimizer": optimizer, "scheduler": scheduler, "history": history}
    checkpoint = Checkpoint(settings.out / "checkpoint.pt", identity(settings, data), parts)

    if settings.resume and checkpoint.path.exists():
        checkpoint.load()
        news = f"resuming after step {len(history.loss)}"
    else:
        before = squared_norm(model)
        find_feasible(model.parameters(), optimizer.constraints)
        news = f"|w|^2 is {before:.4g} as initialised; starting from {squared_norm(model):.4g}"
    if ranks.rank == 0:
        print(news, file=sys.stderr)

    replica = ranks.replicate(model)
    done = len(history.loss)
    batches = minibatches(len(data.labels), settings.batch_size, settings.seed, start=done)
    steps = range(done + 1, settings.steps + 1)
    bar = progress(steps, "training", initial=done, total=settings.steps, disable=ranks.rank > 0)
    for step, batch in zip(bar, batches):
        started = time.perf_counter()
        features, labels = data.subset(batch[ranks.rank :: ranks.count])
        # Scaled so that the mean over the ranks is the batch's mean, even if the shares differ.
        loss = cross_entropy(replica(features), labels, reduction="sum") * ranks.count / len(batch)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        scheduler.step()

        history.loss.append(ranks.mean(loss))
        history.constraint.append(squared_norm(model) - settings.bound)
        history.mu.append(float(optimizer.info.mu))
        history.gamma.append(float(optimizer.info.gamma))
        history.seconds += time.perf_counter() - started
        bar.set_postfix(loss=history.loss[-1], constraint=history.constraint[-1], refresh=False)
        if ranks.rank == 0 and (step % settings.checkpoint_every == 0 or step == settings.steps):
            checkpoint.save()
    return history


def identity(settings: Settings, data: Data) -> dict[str, Any]:
    """All that decides the iterates. The data counts by its content, so the file may move."""
    names = ("optimizer", "lr", "bound", "hidden", "batch_size", "steps", "seed")
    digest = hashlib.sha256()
    for tensor in data:
        digest.update(tensor.cpu().contiguous().numpy().data)
    others = {"data": digest.hexdigest()[:16], "as_callable": settings.as_callable or None}
    return {name: getattr(settings, name) for name in names} | others


def plot(history: History, settings: Settings) -> None:
    figure, (loss, constraint) = pyplot().subplots(1, 2, figsize=(10, 3.6), sharex=True)
    steps = range(1, len(history.loss) + 1)
    loss.plot(steps, history.loss, linewidth=0.8)
    scale = "log" if max(history.loss) > 0 else "linear"
    loss.set(title="minibatch loss", xlabel="step", yscale=scale)

    constraint.plot(steps, history.constraint, linewidth=0.8)
    constraint.set(title=f"‖w‖² − {settings.bound:g} (feasible below the dashes)", xlabel="step")
    nearest = min((abs(value) for value in history.constraint if value), default=1.0)
    linear_within = 10 ** math.floor(math.log10(nearest))
    constraint.set_yscale("symlog", linthresh=linear_within)
    constraint.axhline(0, color="black", linestyle="--", linewidth=1)
    constraint.set_ylim(-settings.bound, max(linear_within / 2, *history.constraint))
    save_figure(figure, settings.out / "training.png")


def main(argv: Sequence[str] | None = None, configs: Path = CONFIGS) -> None:
    settings = read_settings(Settings, "mushrooms", __doc__, argv, configs)
    pyplot()  # a missing package should stop the run before the training, not after it
    output_dir(settings.out)
    with join_ranks(settings.device) as ranks:
        data = load_data(settings.data, settings.max_gigabytes, quiet=ranks.rank > 0)
        check_memory(data, settings.hidden, settings.batch_size, settings.max_gigabytes)
        data = data.to(ranks.device)
        model = network(data, settings.hidden, settings.seed).to(ranks.device)
        history = train(model, data, settings, ranks)
        ranks_identical = ranks.hold_the_same(model)
    if ranks.rank > 0:
        return

    loss, accuracy = loss_and_accuracy(model, data)
    violations = sum(not value < 0 for value in history.constraint)
    result = {
        "loss": loss,
        "accuracy": accuracy,
        "violations": violations,
        "max_constraint": max(history.constraint),
        "squared_norm": squared_norm(model),
        "seconds": history.seconds,
        "ranks": ranks.count,
        "ranks_identical": ranks_identical,
        "settings": settings,
    }
    write_json(settings.out / "result.json", result)
    plot(history, settings)
    print(
        f"loss {loss:.4g}, accuracy {accuracy:.2%}, |w|^2 {squared_norm(model):.7g} "
        f"(bound {settings.bound:g}), {violations} of {settings.steps} iterates infeasible, "
        f"{history.seconds:.1f} s\nresults in {settings.out}"
    )


def command() -> None:
    """The entry point of ``torch-slip-mushrooms``."""
    run_script(main)
