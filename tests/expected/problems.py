"""Small problems under ``Expected``, each with its own evaluation on the whole data."""

import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits as log_loss

from torch_slip import SLIPAdam
from torch_slip.constraints import Expected


def stream(count, size, seed=0):
    """Row numbers of independent batches, without end."""
    generator = torch.Generator().manual_seed(seed)
    while True:
        yield torch.randint(count, (size,), generator=generator)


class Plane:
    """Get near a target while the mean of a·w over noisy rows a stays within bounds."""

    def __init__(self, start=0.0, noise=1.0):
        generator = torch.Generator().manual_seed(0)
        rows = noise * torch.randn(2048, 4, generator=generator)
        self.rows = rows - rows.mean(0) + 1  # The true mean is w.sum().
        self.w = nn.Parameter(torch.full((4,), start))
        self.target = torch.tensor([2.0, 1.0, 1.0, 0.0])

    def mean(self, batch):
        return (self.rows[batch] @ self.w).mean()

    def limit(self, lower=None, upper=1.0, size=64, **options):
        options.setdefault("batches", stream(len(self.rows), size))
        return Expected(self.mean, lower, upper, **options)

    def loss(self):
        return (self.w - self.target).square().sum() / 2

    def truth(self):
        return float(self.w.detach().double().sum())


class Hiring:
    """A network predicts a label that is far more common in one of two groups."""

    def __init__(self, dropout=0.0):
        torch.manual_seed(0)
        self.group = torch.rand(4096) < 0.5
        self.x = torch.randn(4096, 6)
        self.x[:, 0] += 1.5 * self.group
        self.y = (self.x[:, 0] + self.x[:, 1] * self.x[:, 2] + torch.randn(4096) / 2 > 0.7).float()
        self.model = nn.Sequential(
            nn.Linear(6, 16), nn.Tanh(), nn.Dropout(dropout), nn.Linear(16, 1)
        )
        self.batch, self.batches = slice(256), stream(4096, 256)

    def logits(self, batch):
        return self.model(self.x[batch])[:, 0]

    def gap(self, batch, score=torch.sigmoid):
        scores, group = score(self.logits(batch)), self.group[batch]
        return scores[group].mean() - scores[~group].mean()

    def loss(self):
        """On the next batch."""
        self.batch = next(self.batches)
        return log_loss(self.logits(self.batch), self.y[self.batch])

    def whole_loss(self):
        return log_loss(self.logits(slice(None)), self.y)

    @torch.no_grad()
    def truth(self, score=torch.sigmoid):
        return float(self.gap(slice(None), score))


def train(problem, optimizer, steps, watch=lambda: None, decay=True):
    """What ``watch`` returns after each step."""
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps if decay else 10**9)
    seen = []
    for _ in range(steps):
        optimizer.zero_grad()
        problem.loss().backward()
        optimizer.step()
        scheduler.step()
        seen.append(watch())
    return seen


def adam(plane, *constraints, lr=0.05):
    return SLIPAdam([plane.w], constraints, lr=lr)


def share(flags):
    flags = list(flags)
    return sum(flags) / len(flags)
