"""``find_feasible`` under ``Expected``: Gauss-Newton steps, each on a new sample of batches."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import cast

import torch
from torch import Tensor

from .._functions._combine import Tangent, flat
from .._functions._draws import Draws
from .._functions._feed import Feed, length
from .._functions._intervals import student_quantile
from .._functions._probe import eagerly
from .._inputs import AnyConstraint, ConstraintList
from .._rollback import rollback
from .._sets._protocol import Scope
from .._torch import foreach_copy_, local
from .._vector import WIDE, elements
from ..constraints import Between
from ..constraints._expected import Average, Expected
from ..errors import ConstraintError, InfeasibleError

_FEWEST, _MOST = 16, 1024
"""The batches in a sample."""

_ROUNDS = 60
_SHARES = [0.3**power for power in range(8)]
_REFUSALS = 5
"""How often the linear models may conflict with the other constraints."""


def sampled_start(
    constraints: ConstraintList, scope: Scope, enter: Callable[[list[AnyConstraint]], object]
) -> None:
    """Move inside ``constraints``. ``enter`` does that for a list that holds no ``Expected``."""
    sources, labels = {}, constraints.labels()
    for index, constraint in enumerate(constraints):
        if getattr(constraint, "is_statistical", False):
            constraint = cast(Expected, constraint)
            if constraint.feed is None:
                raise ConstraintError(
                    f"find_feasible has no data for {labels[index]}. Give it "
                    "batches=, or leave it out here: the optimizer trains its way inside."
                )
            if scope.ranks.sharded:
                raise ConstraintError(
                    f"find_feasible cannot take {labels[index]} on sharded "
                    "parameters. Leave it out here: the optimizer trains its way inside."
                )
            sources[index] = constraint, Feed(constraint.feed.batches)
    enter(constraints.having(c for index, c in enumerate(constraints) if index not in sources))

    size, refusals = _FEWEST, 0

    def attempt(exact: list[AnyConstraint]) -> bool:
        nonlocal refusals
        try:
            if refusals < _REFUSALS:
                enter(constraints.having(exact))
                return True
        except InfeasibleError:
            refusals += 1
        return False

    for _ in range(_ROUNDS if sources else 0):
        samples = {
            index: _Sample(constraint, labels[index], scope, feed, size)
            for index, (constraint, feed) in sources.items()
        }
        outside = [sample for sample in samples.values() if not sample.holds()]
        if not outside:
            return
        moved = _step(constraints, samples, scope, attempt)
        if not moved and (size == _MOST or all(s.is_whole or s.is_far() for s in outside)):
            break
        if not (moved and any(sample.is_far() for sample in outside)):
            size = min(2 * size, _MOST)
    if sources:
        raise InfeasibleError(
            f"No feasible point was found: the search ended with {outside[0].describe()}. Loosen a "
            "bound, or use larger batches if the bounds are only a few standard errors apart. The "
            "parameters are as they were."
        )


def _step(
    constraints: list[AnyConstraint],
    samples: dict[int, _Sample],
    scope: Scope,
    attempt: Callable[[list[AnyConstraint]], bool],
) -> bool:
    """Go as much of the way to the aims as brings the samples' means nearer to them, if any."""
    before = sum(sample.distance(sample.mean) for sample in samples.values())
    if not before:
        return False
    models = {index: sample.linear_model() for index, sample in samples.items()}
    with rollback(scope.movable) as start:
        for share in _SHARES:
            bands = {index: samples[index].band(model, share) for index, model in models.items()}
            if attempt([bands.get(index, c) for index, c in enumerate(constraints)]):
                after = sum(s.distance(s.values().nanmean(0)) for s in samples.values())
                if after < (1 - share / 10) * before:
                    return True
            foreach_copy_([param.detach() for param in scope.movable], start)
    return False


class _Sample:
    """The next ``size`` batches of a constraint, or all if there are no more than that."""

    def __init__(self, given: Expected, label: str, scope: Scope, feed: Feed, size: int) -> None:
        ranks, batches = scope.ranks, []
        available = length(feed.batches)
        self.is_whole = not ranks.differ(available) and available <= size
        for _ in range(max(int(min(available, size)), 1) if self.is_whole else size):
            batches.append(ranks.together(lambda: feed.current(label), label))
            feed.advance()
        own = Expected(given.fn, given.lower, given.upper, batches=batches, combine=given.combine)
        (average,) = cast(list[Average], own.bind(label, scope))
        assert own.feed
        self._average, self._feed, self._count = average, own.feed, len(batches)
        self._ranks, self._draws = ranks, Draws(average.devices)

        values = self.values()
        self._seen = (~values.isnan()).sum(0)
        self.mean = values.nanmean(0)
        squares = (values - self.mean).square().nansum(0)
        self._error = (squares / (self._seen * (self._seen - 1)).clamp_min(1)).sqrt()
        risk = (1 - given.confidence) / average.size
        sigmas = [student_quantile(risk, max(seen - 1, 1)) for seen in self._seen.tolist()]
        self._margin = self._error * values.new_tensor(sigmas)
        self._lower, self._upper = average.lower, average.upper
        # Beyond the margin, so that the next sample agrees.
        slack = torch.minimum(self._upper - self.mean, self.mean - self._lower)
        depth = (1.5 * self._margin).maximum(-0.01 * slack).nan_to_num(0.0)
        depth = depth.minimum(0.45 * (self._upper - self._lower))
        self._aims = self._lower + depth, self._upper - depth

    def _batches(self) -> Iterator[None]:
        """Makes each batch current in turn, with the same random numbers every time."""
        self._draws.restore()
        for _ in range(self._count):
            yield
            self._feed.advance()

    def values(self) -> Tensor:
        """The outputs on each batch, at the stored parameters."""
        average = self._average
        own = [average.evaluate().detach() for _ in self._batches()]
        means = average.pooled(flat(torch.stack(own)))[0].view(len(own), -1)
        presence = means.isfinite().to(WIDE).mean(0)
        self._tangent = Tangent(average.combine, means.nanmean(0), own[0], average.label, presence)
        return torch.stack(list(map(self._tangent, means)))

    def holds(self) -> bool:
        margin, least = (0.0, 1) if self.is_whole else (self._margin, 2)
        inside = (self._lower < self.mean - margin) & (self.mean + margin < self._upper)
        return bool((inside & (self._seen >= least)).all())

    def is_far(self) -> bool:
        """Whether an output is clearly outside, so that a larger sample would change nothing."""
        beyond = torch.maximum(self._lower - self.mean, self.mean - self._upper)
        return bool((beyond > self._margin).any())

    def distance(self, mean: Tensor) -> float:
        """How far ``mean`` is from the aims. For an output that was outside, too deep is as bad."""
        nearest = self.mean.clamp(*self._aims)
        goal = mean.clamp(*self._aims).where(nearest == self.mean, nearest)
        gaps = (mean - goal).abs().nan_to_num(math.inf, math.inf)
        return float(gaps[self._seen > 0].sum())

    def linear_model(self) -> Callable[[], Tensor]:
        """The change of the mean, to first order about the stored parameters."""
        average, size = self._average, self._average.size
        jacobian = {p: p.new_zeros(size, elements(p), dtype=torch.float32) for p in average.params}
        seen = self.values().isfinite()  # This also takes the tangent at these parameters.
        units = torch.eye(size, dtype=WIDE, device="cpu") / seen.sum(0).clamp_min(1)
        weights = list(map(self._tangent.pull_back, units))
        for _ in self._batches():
            with eagerly():  # A compiled backward pass runs only once.
                means = average.evaluate()
            shares = average.pooled(flat(means))[1]
            for output, own in enumerate(weights):
                for param, part in average.gradient(means, own * shares, keep_graph=True).items():
                    jacobian[param][output] += part.to_dense().flatten().nan_to_num(0.0, 0.0, 0.0)
        terms = [(p, p.detach().clone(), self._ranks.mean(j)) for p, j in jacobian.items()]

        def change() -> Tensor:
            parts = [(j @ local(p - x).flatten().to(j)).to(average.device) for p, x, j in terms]
            return torch.stack(parts).sum(0)

        return change

    def band(self, change: Callable[[], Tensor], share: float) -> Between:
        """The constraint that takes each output that ``share`` of the way to its aims."""
        low, high = (aim - self.mean for aim in self._aims)
        low, high = low.minimum(share * low), high.maximum(share * high)
        unseen = self._seen == 0
        return Between(change, low.masked_fill(unseen, -math.inf), high.masked_fill(unseen, 1.0))

    def describe(self) -> str:
        slack = torch.minimum(self._upper - self.mean, self.mean - self._lower) - self._margin
        place = int(slack.nan_to_num(-math.inf).argmin())
        bounds = f"({self._lower[place]:g}, {self._upper[place]:g})"
        return (
            f"{self._average.name_of(place)} at {self.mean[place]:.4g}, with a standard error of "
            f"{self._error[place]:.2g} and the bounds {bounds}"
        )
