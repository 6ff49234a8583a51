"""The report on the last step."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor


@dataclass(frozen=True)
class Estimate:
    """What is known of an ``Expected`` at the new point. Each tensor has the output's shape.

    Attributes:
        estimate: Of the mean over the whole data; NaN for an output that no batch has shown yet.
        standard_error: Of that estimate.
        margin: How far inside the bounds the steps keep the estimate, for the given confidence.
        inside: Whether the estimate is inside by half as many standard errors as that asks for.
        batches: How many the step read: more than 1 where one is too noisy for two bounds.
    """

    estimate: Tensor
    standard_error: Tensor
    margin: Tensor
    inside: Tensor
    batches: int = 1


class Summary(NamedTuple):
    """Where one constraint stands. The value and its bounds are those of its worst output."""

    name: str
    value: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    slack: float = math.nan
    multiplier: float = math.nan
    """The largest of its outputs' multipliers."""
    worst_output: float = math.nan
    active_outputs: int = 0
    outputs: int = 0
    inside: bool = False

    def cells(self) -> list[str]:
        """Its line in the table."""
        if not self.outputs:
            return [self.name, "", "", "yes" if self.inside else "no step yet", "", ""]
        bound = f"= {self.upper:.6g}" if self.lower == self.upper else f"< {self.upper:.6g}"
        if -math.inf < self.lower < self.upper:
            both = f"in ({self.lower:.6g}, {self.upper:.6g})"
            bound = both if self.upper < math.inf else f"> {self.lower:.6g}"
        outputs = f"{self.active_outputs} of {self.outputs}"
        outputs += f", worst is {self.worst_output}" if self.outputs > 1 else ""
        inside = "yes" if self.inside else "no"
        return [self.name, f"{self.value:.7g}", bound, inside, f"{self.multiplier:.4g}", outputs]


_LOGGED = "value", "slack", "multiplier", "inside", "worst_output", "active_outputs"


class NoMultipliers(list[Tensor]):
    """The empty list of multipliers before a step, whose index error says why it is empty."""

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return []
        raise IndexError(
            "There are no multipliers before the first step, or the first after loading a "
            "checkpoint. To log from the start, use info.scalars()."
        )


def unknown_estimate() -> Estimate:
    """The estimate of an ``Expected`` before the first step."""
    nan, infinite, zero = torch.tensor([math.nan, math.inf, 0], dtype=torch.float64, device="cpu")
    return Estimate(nan, infinite, infinite, zero.bool())


@dataclass(frozen=True)
class Info:
    """What the last accepted step did. Before the first, ``step`` is 0.

    ``print(info)`` shows a table of the constraints, and ``scalars()`` has the same for a logger.

    Attributes:
        step: The number of steps taken.
        mu: The weight μ of the logarithmic barrier.
        theta: The least margin θ that an inequality had to keep from its bound.
        gamma: The fraction γ of the step that was taken: 1 for all of it, 0 if it was given up. If
            constraints on different parameters took different fractions, the least.
        max_constraint: The largest inequality value at the new point, so below 0.
        multipliers: One tensor for each constraint, in the shape of its value.
        rule: What a rule of the paper adds to this; None under the default step.
        expected: The ``Estimate`` of each ``Expected``, by its place in the list of constraints.
            Those count neither in ``theta`` nor in ``max_constraint``.

    >>> from torch_slip import SLIP
    >>> from torch_slip.constraints import L2Ball
    >>> w = torch.nn.Parameter(torch.zeros(2))
    >>> optimizer = SLIP([w], {"size": L2Ball(w, 2)}, lr=1)
    >>> w.grad = torch.tensor([3.0, 4.0])
    >>> optimizer.step()
    >>> round(optimizer.info.scalars()["size/value"], 1)
    2.0
    """

    step: int = 0
    mu: float = 0.0
    theta: float = 0.0
    gamma: float = 1.0
    max_constraint: float = -float("inf")
    multipliers: list[Tensor] = field(default_factory=list)
    rule: Any = None
    expected: dict[int, Estimate] = field(default_factory=dict)
    _summaries: list[Summary] | Callable[[], list[Summary]] = field(
        default_factory=list, repr=False, compare=False
    )

    def _table(self) -> list[Summary]:
        return self._summaries() if callable(self._summaries) else self._summaries

    def scalars(self) -> dict[str, float]:
        """A flat dict for any logger, with the same keys from before the first step on.

        Each constraint has ``"<name>/value"``, ``slack``, ``multiplier``, ``inside``,
        ``worst_output`` and ``active_outputs``. What is not known yet is NaN. Beside those are
        ``"step"``, ``"mu"``, ``"theta"`` and ``"gamma"``.
        """
        found = {name: float(getattr(self, name)) for name in ("step", "mu", "theta", "gamma")}
        for summary in self._table():
            found |= {f"{summary.name}/{key}": float(getattr(summary, key)) for key in _LOGGED}
        return found

    def __str__(self) -> str:
        lines = [["constraint", "value", "bound", "inside", "multiplier", "active outputs"]]
        lines += [summary.cells() for summary in self._table()]
        widths = [max(map(len, column)) for column in zip(*lines)]
        table = ("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
        return "\n".join([f"after step {self.step}", *table])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({"_summaries": []} if callable(self._summaries) else {})
