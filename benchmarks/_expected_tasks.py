"""Tasks that bound a mean over data, each with its own evaluation on all of that data."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits as log_loss
from torch.nn.functional import cross_entropy, one_hot

sys.path.append(str(Path(__file__).parents[1] / "experiments"))
from _adult import load_adult  # noqa: E402

ALL = slice(None)
RACE = slice(56, 61)  # Adult's one-hot columns: Native American, Asian, Black, other, White.


@dataclass
class Task:
    """Minimise the mean of ``loss`` with that of ``fn`` within the bounds. Both take a batch."""

    model: nn.Module
    loss: Callable[[Any], Tensor]
    fn: Callable[[Any], Tensor]
    draw: Callable[[], Any]
    steps: int
    lower: float = -math.inf
    upper: float = math.inf
    lr: float = 0.01
    combine: Callable[[Tensor], Tensor] | None = None
    shares_batch: bool = False
    """Whether ``fn`` reads the batch of the loss, or else one of its own."""
    exact: Callable[[], tuple[float, Tensor]] | None = None
    draw_for_fn: Callable[[], Any] | None = None

    def batches(self) -> Iterator[Any]:
        while True:
            yield (self.draw_for_fn or self.draw)()

    @torch.no_grad()
    def is_inside(self) -> bool:
        value = self.exact()[1] if self.exact else self.fn(ALL)
        value = self.combine(value) if self.combine else value
        return bool(((self.lower < value) & (value < self.upper)).all())

    @torch.no_grad()
    def whole_loss(self) -> float:
        return self.exact()[0] if self.exact else self.loss(ALL).item()


def sampler(count: int, size: int) -> Callable[[], Tensor]:
    return lambda: torch.randint(count, (size,))


def decisions(logits: Tensor) -> Tensor:
    """The value of a hard decision, with the gradient of a steep sigmoid."""
    smooth = torch.sigmoid(4 * logits)
    return (logits > 0) + (smooth - smooth.detach())


@cache
def digits() -> tuple[Tensor, Tensor]:
    data = load_digits()
    return torch.tensor(data.data / 16).float(), torch.tensor(data.target)


@cache
def adult(source: Path | None) -> tuple[Tensor, Tensor, Tensor]:
    """The features, whether the income is high, and whether the person is male."""
    data = load_adult(source, torch.device("cpu"))
    return data.train.features, data.train.labels.float(), data.train_male


def scorer(*widths: int) -> nn.Module:
    layers = [m for pair in zip(widths, widths[1:]) for m in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers, nn.Linear(widths[-1], 1), nn.Flatten(0))


def forgetting(_: Path | None) -> Task:
    """Learn digits with permuted pixels, and lose at most 0.02 nats on the plain ones."""
    old, y = digits()
    new, draw = old[:, torch.randperm(64)], sampler(len(y), 64)
    model = nn.Sequential(nn.Linear(64, 16), nn.ReLU(), nn.Linear(16, 10))

    def loss_on(x: Tensor, batch: Any) -> Tensor:
        return cross_entropy(model(x[batch]), y[batch])

    first = torch.optim.Adam(model.parameters(), 0.01)
    for _step in range(400):
        first.zero_grad()
        loss_on(old, draw()).backward()
        first.step()
    upper = loss_on(old, ALL).item() + 0.02
    return Task(model, partial(loss_on, new), partial(loss_on, old), draw, 1500, upper=upper)


def experts(_: Path | None) -> Task:
    """Two layers of eight experts, none of which may get more than 1.25 times an even share."""
    topic = torch.multinomial(1 / torch.arange(1.0, 13), 4096, True)
    x = torch.randn(12, 16)[topic] + 0.7 * torch.randn(4096, 16)
    y = torch.einsum("ni,nij->nj", x, torch.randn(12, 16, 16)[topic] / 4).tanh()
    y += 0.2 * torch.randn(4096, 16)
    routers, banks = ([nn.Linear(16, width) for _ in range(2)] for width in (8, 8 * 16))

    def forward(batch: Any) -> tuple[Tensor, Tensor]:
        h, loads = x[batch], []
        for router, bank in zip(routers, banks):
            p = router(h).softmax(1)
            chosen = one_hot(p.argmax(1), 8)
            loads.append((chosen + p - p.detach()).mean(0))
            h = h + ((chosen * p)[..., None] * bank(h).view(-1, 8, 16).tanh()).sum(1)
        return (h - x[batch] - y[batch]).square().mean(), torch.cat(loads)

    model, draw = nn.ModuleList(routers + banks), sampler(4096, 256)
    return Task(model, lambda b: forward(b)[0], lambda b: forward(b)[1], draw, 800, upper=1.25 / 8)


def precision(source: Path | None, combined: bool = True) -> Task:
    """The least 1 - recall of a linear classifier of Adult, at a precision above 0.9."""
    x, y, _ = (part[:20_000] for part in adult(source))
    model = scorer(x.shape[1])

    def means(batch: Any) -> Tensor:
        flagged = decisions(model(x[batch]))
        return torch.stack([(flagged * y[batch]).mean(), flagged.mean()])

    def missed(batch: Any) -> Tensor:
        return 1 - means(batch)[0] / y[batch].mean()

    task = Task(model, missed, means, sampler(len(y), 256), 2000, lower=0.9)
    return with_ratio(task, lambda m: m[0] / m[1], combined)


def small_groups(source: Path | None, combined: bool = True, size: int = 512) -> Task:
    """Equalized odds of a linear model's scores over race and sex: 16 groups, the least of 18."""
    x, y, male = adult(source)
    race = torch.tensor([3, 2, 1, 3, 0])[x[:, RACE].argmax(1)]
    members, model = one_hot(8 * y.long() + 2 * race + male).float(), scorer(x.shape[1])

    def means(batch: Any) -> Tensor:
        own = members[batch]
        return torch.stack([model(x[batch]).sigmoid() @ own, own.sum(0)]).view(2, 2, 8) / len(own)

    def gaps(m: Tensor) -> Tensor:
        return m[0] / m[1] - m[0].sum(1, True) / m[1].sum(1, True)

    draw = sampler(len(y), 512)
    task = Task(model, lambda b: log_loss(model(x[b]), y[b]), means, draw, 1000, -0.05, 0.05)
    task.draw_for_fn = sampler(len(y), size)
    return with_ratio(task, gaps, combined)


def with_ratio(task: Task, ratio: Callable[[Tensor], Tensor], combined: bool) -> Task:
    """Take the ratio of the means over all data, or else each batch's own."""
    means = task.fn
    if combined:
        task.combine = ratio
    else:
        task.fn = lambda batch: ratio(means(batch))
    return task


def parity(source: Path | None, score: Callable[[Tensor], Tensor] = torch.sigmoid) -> Task:
    """A network on Adult whose mean score differs between the sexes by less than 0.02."""
    x, y, male = (part[:12_000] for part in adult(source))
    model = scorer(x.shape[1], 64, 32)

    def gap(batch: Any) -> Tensor:
        scores, group = score(model(x[batch])), male[batch]
        return scores[group].mean() - scores[~group].mean()

    draw = sampler(len(y), 256)
    return Task(model, lambda b: log_loss(model(x[b]), y[b]), gap, draw, 1200, -0.02, 0.02)


def positives(source: Path | None) -> Task:
    """The least loss on Adult's low incomes, with that on the high ones below 0.2."""
    x, y, _ = (part[:12_000] for part in adult(source))
    model = scorer(x.shape[1], 64, 32)

    def loss_on(label: int, batch: Any) -> Tensor:
        return log_loss(model(x[batch]), y[batch], reduction="none")[y[batch] == label].mean()

    draw = sampler(len(y), 256)
    return Task(model, partial(loss_on, 0), partial(loss_on, 1), draw, 1200, upper=0.2)


def confidence(_: Path | None) -> Task:
    """Each class of digits gets a mean probability below 0.6."""
    x, y = digits()
    model = nn.Sequential(nn.Linear(64, 128), nn.Tanh(), nn.Linear(128, 10))
    members = one_hot(y).float()

    def means(batch: Any) -> Tensor:
        return (model(x[batch]).softmax(1) * members[batch]).sum(0) / members[batch].sum(0)

    def loss(batch: Any) -> Tensor:
        return cross_entropy(model(x[batch]), y[batch])

    draw = sampler(len(y), 256)
    return Task(model, loss, means, draw, 1000, upper=0.6, lr=0.03, shares_batch=True)


def autoencoder(_: Path | None) -> Task:
    """The least KL term of a variational autoencoder of digits, with a squared error below 2."""
    x, _labels = digits()
    encoder = nn.Sequential(nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 16))
    decoder = nn.Sequential(nn.Linear(8, 64), nn.Tanh(), nn.Linear(64, 64), nn.Sigmoid())

    def divergence(batch: Any) -> Tensor:
        mean, log_variance = encoder(x[batch]).chunk(2, 1)
        return (mean.square() + log_variance.exp() - log_variance - 1).sum(1).mean() / 2

    def error(batch: Any, draws: int = 1) -> Tensor:
        mean, log_variance = encoder(x[batch]).chunk(2, 1)
        code = mean + (log_variance / 2).exp() * torch.randn(draws, *mean.shape)
        return (decoder(code) - x[batch]).square().sum(2).mean()

    def exact() -> tuple[float, Tensor]:
        return divergence(ALL).item(), error(ALL, 16)

    model, draw = nn.ModuleList([encoder, decoder]), sampler(len(x), 128)
    return Task(model, divergence, error, draw, 1500, upper=2.0, exact=exact)


def policy(_: Path | None) -> Task:
    """PPO under a cost limit, with eight steps on each rollout. The loss is minus the return."""
    fixed, horizon, states = torch.Generator().manual_seed(1), 20, torch.eye(10)
    move = (2 * torch.randn(10, 4, 10, generator=fixed)).softmax(2)
    reward = torch.rand(10, 4, generator=fixed)
    cost = (reward + 0.3 * torch.randn(10, 4, generator=fixed) > 0.55).float()
    model = nn.Sequential(nn.Linear(10, 32), nn.Tanh(), nn.Linear(32, 4), nn.LogSoftmax(1))

    def exact() -> tuple[float, Tensor]:
        chances, present, visits = model(states).exp(), torch.full((10,), 0.1), torch.zeros(10, 4)
        for _ in range(horizon):
            visits += present[:, None] * chances
            present = torch.einsum("s,sa,sat->t", present, chances, move)
        return -(visits * reward).sum().item(), (visits * cost).sum()

    def rollouts() -> Iterator[Any]:
        while True:
            logs, s, path = model(states).detach(), torch.randint(10, (64,)), []
            for _ in range(horizon):
                a = torch.multinomial(logs[s].exp(), 1)[:, 0]
                path.append((s, a))
                s = torch.multinomial(move[s, a], 1)[:, 0]
            s, a = map(torch.stack, zip(*path))
            to_go = [table[s, a].flip(0).cumsum(0).flip(0) for table in (reward, cost)]
            advantages = [part - part.mean(1, True) for part in to_go]
            yield from 8 * [(s, a, logs[s, a], *advantages, to_go[1][0].mean())]

    def ratio(batch: Any) -> Tensor:
        return (model(states)[batch[0], batch[1]] - batch[2]).exp()

    def clipped(batch: Any) -> Tensor:
        odds = ratio(batch)
        return -torch.minimum(odds * batch[3], odds.clamp(0.8, 1.2) * batch[3]).sum(0).mean()

    def spending(batch: Any) -> Tensor:
        return batch[5] + ((ratio(batch) - 1) * batch[4]).sum(0).mean()

    options = {"upper": 4.0, "lr": 0.003, "shares_batch": True, "exact": exact}
    return Task(model, clipped, spending, partial(next, rollouts()), 1200, **options)


def divergence(_: Path | None) -> Task:
    """Fine-tune a classifier of digits on mirrored ones, within 0.05 nats of what it said."""
    x, y = digits()
    model = nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 10), nn.LogSoftmax(1))
    draw, first = sampler(len(y), 32), torch.optim.Adam(model.parameters(), 0.01)
    for _step in range(200):
        first.zero_grad()
        cross_entropy(model(x[batch := draw()]), y[batch]).backward()
        first.step()
    before, mirrored = model(x).detach(), x.view(-1, 8, 8).flip(2).flatten(1)

    def kl(batch: Any) -> Tensor:
        return (before[batch].exp() * (before[batch] - model(x[batch]))).sum(1).mean()

    def loss(batch: Any) -> Tensor:
        return cross_entropy(model(mirrored[batch]), y[batch])

    return Task(model, loss, kl, draw, 600, upper=0.05)


TASKS: dict[str, Callable[[Path | None], Task]] = {
    "forgetting": forgetting,
    "experts": experts,
    "precision": precision,
    "precision_in_fn": partial(precision, combined=False),
    "small_groups": small_groups,
    "small_groups_in_fn": partial(small_groups, combined=False),
    "small_groups_4096": partial(small_groups, size=4096),
    "policy": policy,
    "parity": parity,
    "decisions": partial(parity, score=decisions),
    "positives": positives,
    "confidence": confidence,
    "autoencoder": autoencoder,
    "divergence": divergence,
}
