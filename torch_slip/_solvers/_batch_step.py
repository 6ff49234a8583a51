"""One step of a batch of regions: check the start, push, project, accept."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._sets._protocol import Depth
from .._sets._region import Landing, Push, Update
from .._sets._scaling import Scaling
from .._torch import version
from .._vector import WIDE, plus, smaller
from ._batch import Batch
from ._margin import CUT, inward, shortening
from ._protocol import Gradients, Move, Outcome, Step, peak_of
from ._slots import store

_MOST_EFFORT, _RELAXING = 8.0, 0.01

_FIRST_STEPS, _WEIGHT_PERIOD, _LIMIT_PERIOD = 8, 16, 4
"""Rough weights and the limit on z are found in each of the first steps, then once in so many."""

_LIMIT_FOLLOW = 0.15

_BRAKED_TRIALS = 3
"""A braked step stays near its start, where rounding may leave no room."""

_PATIENCE = 100
"""After this many steps, a run can afford ever more of them on its way to a boundary."""


class BatchStep:
    """One step of a ``Batch``. Nothing in the batch changes until the step is accepted."""

    def __init__(self, batch: Batch, step: Step) -> None:
        self._batch, self._step = batch, step
        self._region, self._layout = batch.region, batch.layout
        self._rows = batch.slots[0].rows
        self._z = batch.z if self._rows is None else batch.z[self._rows]
        self._fed: Any = None
        self._balancing: Any = None
        self._effort, self._weight = batch.effort, batch.weight

    def _is_due(self, period: int) -> bool:
        return self._step.number < _FIRST_STEPS or self._step.number % period == 0

    def check_start(self) -> list[Tensor]:
        """Below 0 if the stored point is inside."""
        batch, region = self._batch, self._region
        self._points = self._step.start.joined(self._layout)
        if self._rows is not None and batch.passed != version(batch.slots[0].x):
            return [region.excess(self._layout.join(lambda slot: slot.x))]
        if region.costly and batch.passed and all(map(torch.equal, self._points, batch.passed)):
            return []
        return [region.excess(self._points)]

    def push(self, gradients: Gradients) -> None:
        """Add the force to ``gradients``."""
        batch, layout = self._batch, self._layout
        if len(batch.slacks) < len(batch.inequalities):
            new = [block for block in batch.inequalities if block not in batch.slacks]
            (peaks,) = self._step.ranks.read_all([block.peak() for block in new])
            slacks = [-peak if -math.inf < peak < 0 else 0.0 for peak in peaks]
            batch.set_slacks(batch.slacks | dict(zip(new, slacks)))
        self._forces = batch.forces
        if batch.feeds:
            given, out = layout.gather(gradients.dense), layout.scratch()
            push = Push(given, self._points, self._forces, self._z, out)
            if batch.adaptive and self._is_due(_LIMIT_PERIOD):
                self._balancing = self._region.balancing(push)
            self._fed = self._region.push(push)
            gradients.update(layout.split(out))
        del self._points

    def project(self, move: Move, attempt: int) -> dict[str, Tensor]:
        """Find a point, and return the numbers by which ``accept`` judges it."""
        region, layout = self._region, self._layout
        if not attempt:
            self._ends, self._new_z = layout.gather(move.end.__getitem__), None
            self._w = self._weights(move)
        self._gamma = shortening(attempt)
        self._update = update = self._next_update(move, attempt)
        if region.on_host and not attempt:
            measured = region.measure(update.points)
            return _tensors(measured=measured, w=update.w[0], balancing=self._balancing)
        if region.reach < 1 and self._batch.adaptive and move.brakes and attempt < _BRAKED_TRIALS:
            landing = self._braked(update)
        else:
            landing = region.advance(update)
        self._landing = landing = landing._replace(points=layout.rounded(landing.points))
        excess = region.excess(landing.points, 1.0)
        return _tensors(excess=excess, peak=landing.peak, error=landing.error, hint=landing.hint)

    def _finish_on_host(self, found: dict[str, float]) -> dict[str, Any]:
        """Project in plain numbers, now that those are ``found``."""
        update, w = self._update, found.get("w", self._update.w[0])
        self._balancing = found.get("balancing", self._balancing)
        if "w" in found:
            self._weight = w / self._scale
        is_sound = math.isfinite(found["measured"]) and w > 0
        update.measured, update.w = (found["measured"], [w]) if is_sound else (math.nan, [1.0])
        self._landing = self._region.advance(update)
        return {"excess": self._landing.excess}

    def _weights(self, move: Move) -> list[Any]:
        batch = self._batch
        self._scale = scale = move.scaling(batch.slots[0]).rate  # It follows the scheduler.
        keeps = self._region.rough_weights and self._rows is None
        if keeps and not self._is_due(_WEIGHT_PERIOD) and batch.weight is not None:
            return [batch.weight * scale]
        w = self._region.weights(move.scalings(self._layout), batch.sizes)
        self._weight = w[0] / scale if keeps else batch.weight
        return w

    def _next_update(self, move: Move, attempt: int) -> Update:
        batch, step, margin = self._batch, self._step, self._step.margin
        self._theta = margin.theta(margin.first(min(batch.least_slack, 1e100)))
        start, points, w = partial(move.start.joined, self._layout), self._ends, self._w
        if attempt:
            points = [point.to(WIDE) for point in points]
        if (gamma := self._gamma) < 1:
            points = [x.to(WIDE).lerp(y, gamma) for x, y in zip(start(), points)]
            w = [own.times(gamma) if isinstance(own, Scaling) else gamma * own for own in w]
        return Update(
            start=start,
            points=points,
            w=w,
            forces=self._forces,
            z=self._z,
            fed=self._fed,
            depth=Depth(self._theta, 2 + inward(attempt) if attempt else 2),
            mu=step.mu,
            given=step.given_mu or margin.given is not None,
            gradient_norm=min(step.gradient_norm, step.usual_norm),
            slacks=batch.slacks,
            effort=self._effort,
            hint=batch.hint,
            read=step.ranks.read,
            careful=attempt > 0,
        )

    def _braked(self, update: Update) -> Landing:
        """The projection on the region, shrunk towards the start to the share ``reach``.

        A likelihood is singular on the boundary, and one gradient from there would freeze Adam.
        """
        region = self._region
        reach = region.reach * min(max(_PATIENCE / self._step.number, 0.2), 1.0)
        far = [x.lerp(y, 1 / reach) for x, y in zip(update.starts, update.targets)]
        ends = region.nearest(far, update.w, update.depth)
        points = [x.lerp(end, reach) for x, end in zip(update.starts, ends)]
        return update.landing(region.blocks[0].settle(points))

    def accept(self, found: dict[str, float]) -> Outcome | None:
        """Store the point, if the numbers of ``project`` let it pass."""
        batch, region = self._batch, self._region
        found = self._finish_on_host(found) if "measured" in found else found
        landing, excess = self._landing, found["excess"]
        self._new_z = self._new_z if landing.z is None else landing.z
        if found.get("error", 0) > 0:
            self._effort = min(self._effort + 1, _MOST_EFFORT)
        if found.get("error", 0) > 0 or not excess < 0:
            return None
        self._layout.write(landing.points)
        outcome = Outcome(gamma=self._gamma * landing.gamma)
        outcome.cut = None if outcome.gamma > CUT else batch.blocks[0]
        if batch.inequalities:
            outcome.peak = found.get("peak", excess - region.level)
            outcome.theta = max(self._theta, region.level)
        outcome.writes = [partial(self._commit, landing, self._new_z, found.get("hint"))]
        outcome.multipliers = [partial(batch.multipliers, landing.held)]
        return outcome

    def give_up(self, move: Move) -> Outcome:
        """Store the start again, because no trial has passed."""
        batch = self._batch
        self._region.fail()
        store({slot: move.start[slot] for slot in batch.slots})
        return Outcome(peak_of(batch.blocks, self._step.ranks), gamma=0.0, cut=batch.blocks[0])

    def _commit(self, landing: Landing, z: Any, hint: float | None) -> None:
        """Move the force towards the one that the ``landing`` has shown."""
        batch, region, fed = self._batch, self._region, self._fed
        if self._weight is not batch.weight:
            batch.weight = batch.as_kept(self._weight)
        batch.effort, batch.hint = max(self._effort - _RELAXING, 0.0), hint
        if self._rows is not None:
            batch.passed = version(batch.slots[0].x)
        elif region.costly and landing.points[0].is_cpu:  # Only a CPU compares without waiting.
            batch.passed = landing.points
        if self._step.low_rate:
            return
        if landing.forces is not None:
            for old, new in zip(self._forces, landing.forces):
                old.lerp_(new.to(old.dtype), 1.0 if fed is None else region.follow)
        if z is not None:
            z = batch.as_kept(z if fed is None or region.keeps_force else self._followed(z))
            z = (z if math.isfinite(z) else 0.0) if region.on_host else z.nan_to_num(0.0, 0.0, 0.0)
            batch.z = z if self._rows is None else batch.z.index_copy(0, self._rows, z)

    def _followed(self, z: Any) -> Any:
        """The last multipliers, moved towards ``z`` and kept within their limit."""
        batch, fed = self._batch, self._fed
        if self._balancing is not None:
            old = self._z if batch.most is None else batch.most
            batch.most = batch.as_kept(old + _LIMIT_FOLLOW * (self._balancing - old))
        # A slice without a gradient was fed no force, and keeps its multiplier for later.
        old = fed if fed is self._z else fed.where(fed.bool(), self._z)
        z = plus(old, z - fed, self._region.follow)
        return z if batch.most is None else smaller(z, batch.most)


def _tensors(**named: Any) -> dict[str, Tensor]:
    """Those of the ``named`` numbers that have yet to be brought to the host."""
    return {name: number for name, number in named.items() if isinstance(number, Tensor)}
