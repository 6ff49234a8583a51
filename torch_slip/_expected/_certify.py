"""Testing an ``Expected`` on data of the user's choice."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._functions._combine import Tangent
from .._functions._feed import Passes, require_batches
from .._functions._intervals import betting_bound, student_quantile
from .._functions._probe import eagerly, refusing_stateful_modules
from .._sets._arguments import require_broadcast
from .._vector import WIDE
from ..constraints._expected import Expected, checked_confidence, name_of_output
from ..errors import ConstraintError

LEAST_BATCHES = 10
_LEAST_EVENTS = 8
_LABEL = "The constraint given to certify"
_USE_RANGE = " Or pass range=(low, high), for a bound that holds for any number and any shape."


@dataclass(frozen=True)
class Certificate:
    """The result of ``certify``, which is true if it ``holds``. Tensors have the output's shape.

    Printing it gives each output's interval and verdict.

    Attributes:
        holds: Whether every output's confidence bounds lie strictly inside the constraint's.
        estimate: The mean of the batches' values, or ``combine`` of those means.
        lower: With the probability ``confidence``, the true means of all outputs are above this...
        upper: ...and below this.
        batches: How many batches gave a value for each output.
        confidence: As given.
        approximate: True for Student's t, and False under ``range=``.
    """

    holds: bool
    estimate: Tensor
    lower: Tensor
    upper: Tensor
    batches: Tensor
    confidence: float
    approximate: bool
    _bounds: tuple[Tensor, Tensor] = field(repr=False)

    def __bool__(self) -> bool:
        return self.holds

    def __str__(self) -> str:
        table = [["output", "estimate", "interval", "bounds", "verdict"]]
        columns = (self.estimate, self.lower, self.upper, *self._bounds)
        for i, (mean, low, high, a, b) in enumerate(zip(*(x.flatten().tolist() for x in columns))):
            verdict = "violated" if high <= a or b <= low else "undecided"
            figures = f"{mean:.4g}", f"[{low:.4g}, {high:.4g}]", f"({a:.4g}, {b:.4g})"
            name = name_of_output(i, self.estimate.shape)
            table.append([name, *figures, "holds" if a < low and high < b else verdict])
        widths = [max(map(len, column)) for column in zip(*table)]
        lines = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in table]
        method = "approximate, by Student's t" if self.approximate else "valid for the given range"
        head = "Certified" if self.holds else "Not certified"
        return "\n".join([f"{head} at {100 * self.confidence:g}% confidence ({method})", *lines])


def certify(
    constraint: Expected,
    batches: Iterable[Any],
    confidence: float = 0.95,
    *,
    range: tuple[Any, Any] | None = None,
) -> Certificate:
    """Test ``constraint`` on one pass over ``batches``, which neither training nor tuning has seen.

    The batches must be independent draws from the data in question: shuffled, and without shared
    samples. Each counts alike, and a NaN is no observation. The model and its gradients are left
    alone. Each further look at the same question needs new data or a higher confidence.

    Args:
        constraint: An ``Expected`` whose function takes a batch.
        batches: A finite iterable.
        confidence: The probability that the bounds are right, on both sides of all outputs.
        range: The least and the most that a batch's value can ever be, as numbers or one for each
            output. With it the bounds hold at any sample size. Without it they are Student's t
            over the batches, which is an approximation. It cannot be used with ``combine``.

    Raises:
        ConstraintError: Without ``range``, the batches are too few, or their values too rare or
            too skewed, for Student's t. With it, a value lies outside it.

    >>> model, samples = torch.nn.Linear(3, 1), torch.randn(4096, 3)
    >>> limit = Expected(lambda x: model(x).sigmoid().mean(), upper=0.9)
    >>> certify(limit, samples.split(64), range=(0, 1)).holds
    True
    """
    if not (getattr(constraint, "is_statistical", False) and constraint.takes(1)):
        raise ConstraintError(
            "certify needs one Expected whose function takes a batch. Write "
            "certify(Expected(lambda batch: ..., lower, upper), batches)."
        )
    require_batches(batches, "certify")
    confidence, ends = checked_confidence(confidence, "certify"), _ends(range)
    if ends is not None and constraint.combine is not None:
        raise ConstraintError(
            "certify cannot use range= with combine=, since a function of means has no such "
            "bound. Leave range= out, or write a / b > t as Expected(lambda batch: mean of "
            "a - t * b, lower=0)."
        )
    values = _values(constraint, batches, _LABEL)
    shape = values.shape[1:]
    low, high = constraint.bounds_for(shape, _LABEL)
    columns = [column[~column.isnan()] for column in values.reshape(len(values), -1).T]
    names = [f"output {name_of_output(i, shape)}" for i, _ in enumerate(columns)]
    risk = (1 - confidence) / (2 * len(columns))
    if ends is None:
        remedy = "" if constraint.combine else _USE_RANGE
        bounds = [_student(x, risk, name, remedy) for x, name in zip(columns, names)]
    else:
        each = zip(columns, *(_for_each_output(end, shape) for end in ends), names)
        bounds = [_betting(x, a, b, risk, name) for x, a, b, name in each]
    lower, upper = torch.tensor(bounds, dtype=WIDE, device="cpu").T.reshape(2, *shape)
    holds = bool(((low < lower) & (upper < high)).all())
    mean, counts = values.nanmean(0), (~values.isnan()).sum(0)
    return Certificate(holds, mean, lower, upper, counts, confidence, ends is None, (low, high))


def _values(constraint: Expected, batches: Iterable[Any], label: str) -> Tensor:
    """The outputs on each of ``batches``, stacked, in float64 on the CPU."""
    found: list[Tensor] = []
    for batch in Passes(batches).start(0):
        # Gradients are on because the function may take some itself, of its inputs say.
        with eagerly(), refusing_stateful_modules(label, statistical=True), torch.enable_grad():
            output = constraint.fn(batch)
        if not (isinstance(output, Tensor) and output.is_floating_point() and output.numel()):
            raise ConstraintError(
                f"{label} must return one floating-point tensor for each batch, but returned "
                f"{output!r}. Return the batch's mean, without .item()."
            )
        like, output = output.detach(), output.detach().cpu().to(WIDE, copy=True)
        if found and output.shape != found[0].shape:
            raise ConstraintError(
                f"{label} changed shape from {tuple(found[0].shape)} to {tuple(output.shape)}. "
                "Return the same outputs for every batch, with NaN for a group that it lacks."
            )
        if output.isinf().any():
            raise ConstraintError(
                f"{label} is infinite on batch {len(found)}. Look for a log or a division at 0."
            )
        found.append(output)
    if not found:
        raise ConstraintError(
            f"{label} got no batches. An iterator can be read only once: pass a new one, or a list."
        )
    values = torch.stack(found)
    if constraint.combine is None:
        return values
    center, presence = values.nanmean(0).flatten(), values.isfinite().to(WIDE).mean(0).flatten()
    tangent = Tangent(constraint.combine, center, like, label, presence)
    return torch.stack([tangent(means.flatten()) for means in values]).view(-1, *tangent.shape)


def _ends(given: Any) -> list[Tensor] | None:
    if given is None:
        return None
    try:
        low, high = (torch.as_tensor(end, dtype=WIDE).detach().cpu() for end in given)
        if ((low < high) & (high - low).isfinite()).all():
            return [low, high]
    except (TypeError, ValueError, RuntimeError):
        pass
    raise ConstraintError(
        f"certify needs range as two finite ends in increasing order, but got {given!r}. Give the "
        "least and the most that a batch's value can be, such as (0, 1) for a rate."
    )


def _for_each_output(end: Tensor, shape: torch.Size) -> list[float]:
    require_broadcast(end, shape, "a range", "certify")
    return end.expand(shape).flatten().tolist()


def _student(values: Tensor, risk: float, name: str, remedy: str) -> tuple[float, float]:
    count = len(values)
    if count < LEAST_BATCHES:
        raise ConstraintError(
            f"certify has too few batches for Student's t: {count} with a value for {name}, and it "
            f"needs {LEAST_BATCHES}. Use more data, or cut it into smaller batches.{remedy}"
        )
    usual, times = values.mode().values, int((values == values.mode().values).sum())
    if 2 * times > count and count - times < _LEAST_EVENTS:
        raise ConstraintError(
            f"The values of {name} are too rare for Student's t: {times} of {count} batches gave "
            f"exactly {float(usual):g}, which says little of how often others occur. Use more "
            f"data.{remedy}"
        )
    spread, mean = map(float, torch.std_mean(values))
    skew = float(((values - mean) / spread).pow(3).mean())
    # A skew g shifts a tail of t by about 0.08·g/√n. Normal values show one of about √(6/n).
    if skew * skew > max(count / 16, 24 / count):
        raise ConstraintError(
            f"The values of {name} are too skewed for Student's t: {count} batches show a skewness "
            f"of {skew:.2g}, which takes at least {math.ceil(16 * skew * skew)} of them. Use more "
            f"data.{remedy}"
        )
    half = student_quantile(risk, count - 1) * spread / math.sqrt(count)
    return mean - half, mean + half


def _betting(
    values: Tensor, low: float, high: float, risk: float, name: str
) -> tuple[float, float]:
    if not len(values):
        return low, high
    scaled = (values - low) / (high - low)
    worst = int((scaled - 0.5).abs().argmax())
    if not -1e-6 <= scaled[worst] <= 1 + 1e-6:  # Rounding may take a mean just past an end.
        raise ConstraintError(
            f"A batch gave {float(values[worst]):.6g} for {name}, outside range=({low:g}, "
            f"{high:g}). The range must hold for every possible batch: widen it."
        )
    scaled = scaled.clamp(0, 1)
    above, below = betting_bound(scaled, risk), betting_bound(1 - scaled, risk)
    return high - below * (high - low), low + above * (high - low)
