"""What an application gives to the comparison of methods."""

from abc import ABC, abstractmethod
from typing import Any

from _classify import Data, loss_and_accuracy, minibatches
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

# Every method starts at most this far out along the radius of a norm bound: a feasible start
# keeps the initialisation out of the count of infeasible iterates.
START_RADIUS = 0.9
# Projections aim just inside, so that their rounding does not count as a violation.
PROJECTION_RADIUS = 1 - 1e-5


class Task(ABC):
    """A classifier in training, with a quantity that has to stay below ``bound``."""

    quantity: str
    judge_every = 1
    """The steps between two calls of ``measure``."""
    grace = 0.0
    """The share of a run, at its start, that is not judged."""

    def __init__(
        self, model: nn.Module, data: tuple[Data, Data], bound: float, batch_size: int, seed: int
    ) -> None:
        self.model, self.bound = model, bound
        self.train, self.held_out = data
        self._batches = minibatches(len(self.train.labels), batch_size, seed)

    def next_loss(self) -> Tensor:
        """Move on to the next minibatch, and return its loss."""
        features, labels = self.train.subset(next(self._batches))
        return cross_entropy(self.model(features), labels)

    @abstractmethod
    def constraints(self) -> list[Any]:
        """The bound as SLIP takes it."""

    @abstractmethod
    def violations(self) -> Tensor:
        """The bound as the Lagrangian methods take it: a vector that should be at most 0."""

    @abstractmethod
    def measure(self) -> float:
        """The bounded quantity at the stored weights, evaluated apart from any optimizer."""

    def final_measure(self) -> float:
        """The bounded quantity by which a finished run is judged."""
        return self.measure()

    def scores(self) -> dict[str, float]:
        loss, _ = loss_and_accuracy(self.model, self.train)
        held_out_loss, accuracy = loss_and_accuracy(self.model, self.held_out)
        return {
            "training loss": loss,
            "held-out loss": held_out_loss,
            "held-out accuracy": accuracy,
        }


class ProjectableTask(Task):
    """A task whose feasible set has a Euclidean projection."""

    @abstractmethod
    def project(self, radius: float = PROJECTION_RADIUS) -> None:
        """Project the weights onto the feasible set, shrunk to this fraction of its radius."""


class SpectralTask(ProjectableTask):
    """A task that bounds the singular values of each weight of ``layers`` by 1."""

    layers: list[nn.Linear]
