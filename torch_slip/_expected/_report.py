"""What ``optimizer.info`` says of each ``Expected``."""

from __future__ import annotations

import math

import torch

from .._info import Estimate
from .._problem import Problem
from .._solvers._protocol import Memory
from .._vector import WIDE
from ._row import Row


def estimates(problem: Problem, memory: Memory) -> dict[int, Estimate]:
    """The report of each ``Expected`` that has seen a step, by its place among the constraints."""
    found = {}
    for index, blocks in enumerate(problem.groups):
        for average in (b for b in problem.averages if b in blocks and memory.get(b)):
            rows = [_figures(Row(0, 0, 0, stored)) for stored in memory[average]["rows"]]
            table = torch.tensor(rows, dtype=WIDE, device="cpu").T.reshape(4, *average.shape)
            found[index] = Estimate(table[0], table[1], table[2], table[3].bool())
    return found


def _figures(row: Row) -> list[float]:
    status, count = row.status, row.filter.count
    error, margin = (status.error, status.margin) if count > 1 else (math.inf, math.inf)
    return [status.estimate if count else math.nan, error, margin, status.inside]
