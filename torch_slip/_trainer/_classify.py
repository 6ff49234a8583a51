"""Minibatches and scores for the scripts that train a classifier."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy


class Data(NamedTuple):
    features: Tensor
    labels: Tensor

    def subset(self, index: Tensor | slice) -> "Data":
        return Data(self.features[index], self.labels[index])

    def to(self, device: torch.device) -> "Data":
        return Data(self.features.to(device), self.labels.to(device))


def split(data: Data, held_out: float = 0.2) -> tuple[Data, Data]:
    """Training and held-out samples, the same for every seed and method."""
    order = torch.randperm(len(data.labels), generator=torch.Generator().manual_seed(0))
    count = max(1, round(held_out * len(order)))
    return data.subset(order[count:]), data.subset(order[:count])


def minibatches(samples: int, size: int, seed: int, start: int = 0) -> Iterator[Tensor]:
    """Sample indices for every step from ``start`` on: whole batches, reshuffled each epoch.

    The sequence depends on the arguments alone, so a checkpoint need not store it.
    """
    generator = torch.Generator().manual_seed(seed)
    size = min(size, samples)
    epochs = (torch.randperm(samples, generator=generator) for _ in itertools.count())
    batches = (batch for order in epochs for batch in order[: samples - samples % size].split(size))
    return itertools.islice(batches, start, None)


@torch.no_grad()
def predict(model: nn.Module, features: Tensor) -> Tensor:
    """The logits of all the samples, in evaluation mode."""
    training = model.training
    logits = torch.cat([model.eval()(part) for part in features.split(1024)])
    model.train(training)
    return logits


def loss_and_accuracy(model: nn.Module, data: Data) -> tuple[float, float]:
    logits = predict(model, data.features).cpu().double()
    labels = data.labels.cpu()
    accuracy = (logits.argmax(dim=1) == labels).double().mean()
    return cross_entropy(logits, labels).item(), accuracy.item()
