"""One step of a ``JointRegion``: check the start, add the force, project, accept."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._sets._protocol import Depth
from .._sets._region import ForceInput, ProjectionInput, ProjectionResult
from .._sets._scaling import Scaling
from .._torch import version
from .._vector import WIDE, plus, smaller
from ._joint import JointRegion
from ._margin import CUT, inward, shortening
from ._protocol import Gradients, Move, Outcome, Step, max_value_of
from ._slots import store

_MAX_EFFORT, _EFFORT_DECAY = 8.0, 0.01

_FIRST_STEPS, _WEIGHT_PERIOD, _LIMIT_PERIOD = 8, 16, 4
"""Rough weights and the limit on z are found in each of the first steps, then once in so many."""

_LIMIT_EMA_WEIGHT = 0.15

_CAPPED_TRIALS = 3
"""Later trials ignore ``max_fraction``, since rounding may leave no room near the start."""

_PATIENCE = 100
"""After this many steps ``max_fraction`` shrinks, as a long run can approach more slowly."""


class JointStep:
    """One step of a ``JointRegion``, whose state changes only once the step is accepted."""

    def __init__(self, joint: JointRegion, step: Step) -> None:
        self._joint, self._step = joint, step
        self._region, self._layout = joint.region, joint.layout
        self._rows = joint.slots[0].rows
        self._z = joint.z if self._rows is None else joint.z[self._rows]
        self._applied: Any = None
        self._z_limit: Any = None
        self._effort, self._weight = joint.effort, joint.weight

    def _is_due(self, period: int) -> bool:
        return self._step.number < _FIRST_STEPS or self._step.number % period == 0

    def check_start(self) -> list[Tensor]:
        """Below 0 if the stored point is inside."""
        joint, region = self._joint, self._region
        self._points = self._step.start.joined(self._layout)
        if self._rows is not None and joint.last_checked != version(joint.slots[0].x):
            return [region.excess(self._layout.join(lambda slot: slot.x))]
        if (
            region.slow_check
            and joint.last_checked
            and all(map(torch.equal, self._points, joint.last_checked))
        ):
            return []
        return [region.excess(self._points)]

    def add_force(self, gradients: Gradients) -> None:
        """Add the force to ``gradients``."""
        joint, layout = self._joint, self._layout
        if len(joint.slacks) < len(joint.inequalities):
            new = [block for block in joint.inequalities if block not in joint.slacks]
            (peaks,) = self._step.ranks.read_all([block.max_value() for block in new])
            slacks = [-max_value if -math.inf < max_value < 0 else 0.0 for max_value in peaks]
            joint.set_slacks(joint.slacks | dict(zip(new, slacks)))
        self._forces = joint.forces
        if joint.adds_force:
            given, out = layout.gather(gradients.dense), layout.scratch()
            inputs = ForceInput(given, self._points, self._forces, self._z, out)
            if joint.adaptive and self._is_due(_LIMIT_PERIOD):
                self._z_limit = self._region.z_limit(inputs)
            self._applied = self._region.add_force(inputs)
            gradients.update(layout.split(out))
        del self._points

    def project(self, move: Move, attempt: int) -> dict[str, Tensor]:
        """Find a trial point, and return the tensors to read so that ``accept`` can judge it."""
        region, layout = self._region, self._layout
        if not attempt:
            self._ends, self._new_z = layout.gather(move.end.__getitem__), None
            self._w = self._weights(move)
        self._gamma = shortening(attempt)
        self._update = update = self._next_update(move, attempt)
        if region.on_host and not attempt:
            measured = region.measure(update.points)
            return _tensors(measured=measured, w=update.w[0], z_limit=self._z_limit)
        if (
            region.max_fraction < 1
            and self._joint.adaptive
            and move.caps_fraction
            and attempt < _CAPPED_TRIALS
        ):
            result = self._capped(update)
        else:
            result = region.project_step(update)
        self._result = result = result._replace(points=layout.rounded(result.points))
        excess = region.excess(result.points, 1.0)
        return _tensors(
            excess=excess, max_value=result.max_value, error=result.error, hint=result.hint
        )

    def _finish_on_host(self, found: dict[str, float]) -> dict[str, Any]:
        """Project in Python floats, now that the measurements are ``found``."""
        update, w = self._update, found.get("w", self._update.w[0])
        self._z_limit = found.get("z_limit", self._z_limit)
        if "w" in found:
            self._weight = w / self._scale
        is_sound = math.isfinite(found["measured"]) and w > 0
        update.measured, update.w = (found["measured"], [w]) if is_sound else (math.nan, [1.0])
        self._result = self._region.project_step(update)
        return {"excess": self._result.excess}

    def _weights(self, move: Move) -> list[Any]:
        joint = self._joint
        self._scale = scale = move.scaling(joint.slots[0]).rate  # It follows the scheduler.
        keeps = self._region.rough_weights and self._rows is None
        if keeps and not self._is_due(_WEIGHT_PERIOD) and joint.weight is not None:
            return [joint.weight * scale]
        w = self._region.weights(move.scalings(self._layout), joint.sizes)
        self._weight = w[0] / scale if keeps else joint.weight
        return w

    def _next_update(self, move: Move, attempt: int) -> ProjectionInput:
        joint, step, margin = self._joint, self._step, self._step.margin
        self._theta = margin.theta(margin.first(min(joint.least_slack, 1e100)))
        start, points, w = partial(move.start.joined, self._layout), self._ends, self._w
        if attempt:
            points = [point.to(WIDE) for point in points]
        if (gamma := self._gamma) < 1:
            points = [x.to(WIDE).lerp(y, gamma) for x, y in zip(start(), points)]
            w = [own.times(gamma) if isinstance(own, Scaling) else gamma * own for own in w]
        return ProjectionInput(
            start=start,
            points=points,
            w=w,
            forces=self._forces,
            z=self._z,
            applied=self._applied,
            depth=Depth(self._theta, 2 + inward(attempt) if attempt else 2),
            mu=step.mu,
            explicit=step.given_mu or margin.given is not None,
            gradient_norm=min(step.gradient_norm, step.usual_norm),
            slacks=joint.slacks,
            effort=self._effort,
            hint=joint.hint,
            read=step.ranks.read,
            is_retry=attempt > 0,
        )

    def _capped(self, update: ProjectionInput) -> ProjectionResult:
        """The projection on the region, shrunk towards the start by ``max_fraction``.

        A likelihood is singular on the boundary, and one gradient from there would freeze Adam.
        """
        region = self._region
        max_fraction = region.max_fraction * min(max(_PATIENCE / self._step.number, 0.2), 1.0)
        far = [x.lerp(y, 1 / max_fraction) for x, y in zip(update.starts, update.targets)]
        ends = region.nearest(far, update.w, update.depth)
        points = [x.lerp(end, max_fraction) for x, end in zip(update.starts, ends)]
        return update.result(region.blocks[0].project_affine(points))

    def accept(self, found: dict[str, float]) -> Outcome | None:
        """Store the trial point if it passes, by the numbers that ``project`` asked for."""
        joint, region = self._joint, self._region
        found = self._finish_on_host(found) if "measured" in found else found
        result, excess = self._result, found["excess"]
        self._new_z = self._new_z if result.z is None else result.z
        if found.get("error", 0) > 0:
            self._effort = min(self._effort + 1, _MAX_EFFORT)
        if found.get("error", 0) > 0 or not excess < 0:
            return None
        self._layout.write(result.points)
        outcome = Outcome(gamma=self._gamma * result.gamma)
        outcome.cut = None if outcome.gamma > CUT else joint.blocks[0]
        if joint.inequalities:
            outcome.max_value = found.get("max_value", excess - region.roundoff)
            outcome.theta = max(self._theta, region.roundoff)
        outcome.writes = [partial(self._commit, result, self._new_z, found.get("hint"))]
        report = partial(joint.multipliers, result.bound_forces)
        outcome.multipliers = dict.fromkeys(joint.blocks, report)
        return outcome

    def give_up(self, move: Move) -> Outcome:
        """Store the start again, because no trial has passed."""
        joint = self._joint
        self._region.fail()
        store({slot: move.start[slot] for slot in joint.slots})
        return Outcome(max_value_of(joint.blocks, self._step.ranks), gamma=0.0, cut=joint.blocks[0])

    def _commit(self, result: ProjectionResult, z: Any, hint: float | None) -> None:
        """Update the force and the multipliers from the ``result`` of an accepted step."""
        joint, region, applied = self._joint, self._region, self._applied
        if self._weight is not joint.weight:
            joint.weight = joint.as_kept(self._weight)
        joint.effort, joint.hint = max(self._effort - _EFFORT_DECAY, 0.0), hint
        if self._rows is not None:
            joint.last_checked = version(joint.slots[0].x)
        elif region.slow_check and result.points[0].is_cpu:  # Only a CPU compares without waiting.
            joint.last_checked = result.points
        if self._step.low_rate:
            return
        if result.forces is not None:
            for old, new in zip(self._forces, result.forces):
                old.lerp_(new.to(old.dtype), 1.0 if applied is None else region.ema_weight)
        if z is not None:
            z = joint.as_kept(z if applied is None or region.keeps_force else self._smoothed(z))
            z = (z if math.isfinite(z) else 0.0) if region.on_host else z.nan_to_num(0.0, 0.0, 0.0)
            joint.z = z if self._rows is None else joint.z.index_copy(0, self._rows, z)

    def _smoothed(self, z: Any) -> Any:
        """The last multipliers, moved towards ``z`` and kept within their limit."""
        joint, applied = self._joint, self._applied
        if self._z_limit is not None:
            old = self._z if joint.z_max is None else joint.z_max
            joint.z_max = joint.as_kept(old + _LIMIT_EMA_WEIGHT * (self._z_limit - old))
        # A slice without a gradient was given no force, and keeps its multiplier for later.
        old = applied if applied is self._z else applied.where(applied.bool(), self._z)
        z = plus(old, z - applied, self._region.ema_weight)
        return z if joint.z_max is None else smaller(z, joint.z_max)


def _tensors(**named: Any) -> dict[str, Tensor]:
    """Those of the ``named`` numbers that have yet to be brought to the host."""
    return {name: number for name, number in named.items() if isinstance(number, Tensor)}
