"""A classifier of scikit-learn's digits, with limits on its confidence in the true class."""

from __future__ import annotations

from itertools import pairwise

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, one_hot


class Digits:
    """True-class probabilities below ``limit``, as 1 row, 10, or one for each of many samples.

    One row is the mean of class 0 over the first 512 samples, and ten are those of every class.
    Samples beyond the 1,797 that there are come from the first ones, with noise.
    """

    def __init__(self, rows: int, limit: float, hidden: tuple[int, ...], seed: int = 0) -> None:
        data = load_digits()
        self.x, self.y = torch.tensor(data.data / 16).float(), torch.tensor(data.target)
        torch.manual_seed(seed)
        layers = [m for pair in pairwise((64, *hidden)) for m in (nn.Linear(*pair), nn.Tanh())]
        self.model = nn.Sequential(*layers, nn.Linear(hidden[-1], 10))
        self.rows, self._limit = rows, limit
        chosen = torch.arange(rows if rows > 10 else 512) % len(self.y)
        self._x, self._y = self.x[chosen], self.y[chosen]
        if rows > len(self.y):
            self._x += 0.1 * torch.randn_like(self._x)
        classes = one_hot(self._y).float()
        self._means = (classes / classes.sum(0))[:, :rows]

    def loss(self) -> Tensor:
        rows = torch.randint(len(self.y), (256,))
        return cross_entropy(self.model(self.x[rows]), self.y[rows])

    def excess(self) -> Tensor:
        true = self.model(self._x).softmax(1).gather(1, self._y[:, None])[:, 0]
        return (true if self.rows > 10 else true @ self._means) - self._limit

    def constraints(self) -> list:
        return [self.excess]

    def measure(self) -> float:
        return cross_entropy(self.model(self.x), self.y).item()
