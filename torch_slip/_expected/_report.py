"""What ``optimizer.info`` says of each ``Expected``."""

from __future__ import annotations

import math

from .._info import Estimate
from .._problem import Problem
from .._sets._protocol import recall
from .._solvers._protocol import Memory
from ._vectors import CPU


def estimates(problem: Problem, memory: Memory) -> dict[int, Estimate]:
    """The report of each ``Expected`` that has seen a step, by its place among the constraints."""
    found = {}
    for index, blocks in enumerate(problem.groups):
        for average in (b for b in problem.averages if b in blocks and memory.get(b)):
            count, estimate, error, margin, inside = (
                recall(memory[average], name, average.size, CPU).view(average.shape)
                for name in ("count", "estimate", "error", "margin", "inside")
            )
            is_new = (count == 0) | ((count == 1) & (inside == 0))
            error, margin = (x.masked_fill(is_new, math.inf) for x in (error, margin))
            estimate = estimate.masked_fill(count == 0, math.nan)
            # A bound may have changed since, in a step at a rate of 0.
            within = (average.lower < estimate.flatten()) & (estimate.flatten() < average.upper)
            inside = inside.bool() & within.view_as(inside)
            batches = memory[average].get("batches", 1)
            found[index] = Estimate(estimate, error, margin, inside, batches)
    return found
