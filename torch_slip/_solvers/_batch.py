"""Alike regions that are projected as one: what they carry from step to step, and one step."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._sets._protocol import Block, Depth, recall
from .._sets._region import Landing, Push, Region, Update
from .._torch import foreach_copy_, local, version
from .._vector import WIDE
from ._layout import Layout
from ._margin import SHARE, inward, shortening
from ._protocol import Gradients, Memory, Move, Outcome, Step, peak_of
from ._slots import Slot, rate, store

_MOST_EFFORT, _RELAXING = 8.0, 0.01

_WEIGHING_PERIOD = 8
"""Rough weights are worked out in each of the first steps, and then once in so many."""

_BRAKED_TRIALS = 3
"""A braked step stays near its start, where rounding may leave no room."""

_PATIENCE = 100
"""After this many steps, a run can afford ever more of them on its way to a boundary."""


class Batch:
    """``regions`` of one key as a single ``region``, whose points follow ``layout``."""

    def __init__(
        self, regions: list[Region], slots: Mapping[Tensor, Slot], memory: Memory, given: bool
    ) -> None:
        self.regions, self._slots, first = regions, slots, regions[0]
        self.blocks = [block for region in regions for block in region.blocks]
        self.slots = [slots[param] for region in regions for param in region.params]
        self.layout = layout = Layout(self.slots, first.joint_shape(len(regions)))
        self.region = first.joined(regions, lambda of: layout.join(lambda slot: of(slot.param)))
        self.region.on_host &= not given
        self.sizes = [
            sum(s.param.numel() for s in group) // len(regions) for group in layout.groups
        ]
        self.is_sparse = first.by_rows and self.slots[0].has_sparse_step()
        self.adaptive = any(slot.traits.adaptive for slot in self.slots)
        self._groups = list({id(slot.group): slot.group for slot in self.slots}.values())
        self._is_plain = all(slot.traits.plain for slot in self.slots)
        self.inequalities = [block for block in self.blocks if not block.equality]
        self.passed: Any = None
        """What tells that the parameters are still the point that the last step checked."""
        self._count = sum(region.count for region in regions)
        self._recall(memory, given)

    def _recall(self, memory: Memory, given: bool) -> None:
        known = [memory.get(region.blocks[-1], {}) for region in self.regions]
        self.effort, self.hint = known[0].get("effort", 0.0), known[0].get("hint")
        self.z: Any = torch.cat(
            [_recall_multipliers(r, k, self._slots) for r, k in zip(self.regions, known)]
        )
        self.weight: Any = known[0].get("weight")
        """w over the rate, for a region with rough weights."""
        if isinstance(self.weight, list | Tensor):
            self.weight = recall(known[0], "weight", len(self.z), self.z.device)
        self.weight = self.weight if known[0].get("batch") == self._count else None
        if self.region.on_host:
            self.z, self.weight = float(self.z), self.weight and float(self.weight)
        elif self.region.rough_weights and not given:  # Such arithmetic needs no more digits.
            self.z = self.z.to(self.slots[0].dtype)
            self.weight = self.weight.to(self.z) if torch.is_tensor(self.weight) else self.weight
        slacks = {b.covers or b: _first_slack(memory.get(b, {})) for b in self.blocks}
        slacks |= {b: _first_slack(memory.get(b, {})) or slacks[b] for b in self.inequalities}
        self.set_slacks({b: slacks[b] for b in self.inequalities if slacks[b] is not None})
        for region in self.regions:
            for block, param, name in region.force_names():
                if name not in memory.get(block, {}).get("forces", ()):  # Another set's, or new.
                    local(self._slots[param].state[name]).zero_()

    def set_slacks(self, slacks: dict[Block, Any]) -> None:
        """Take note of the slack that each inequality had at its first step."""
        self.slacks = slacks
        self.least_slack = min([*slacks.values(), *(r.most_slack for r in self.regions)])

    def remembered(self) -> Memory:
        """What a new ``Batch`` needs to go on, for each block."""
        memory: Memory = {block: {} for block in self.blocks}
        for block, slack in self.slacks.items():
            memory[block]["slack"] = slack
        if self.weight is not None:
            memory[self.regions[0].blocks[-1]] |= {"weight": self.weight, "batch": self._count}
        for region, z in zip(self.regions, self._each(self.z)):
            memory[region.blocks[-1]] |= {"effort": self.effort, "hint": self.hint}
            memory[region.blocks[-1]] |= {"z": z} if region.count else {}
            for block, _, name in region.force_names():
                memory[block].setdefault("forces", []).append(name)
        return memory

    def _each(self, z: Any) -> list[Tensor]:
        z = self.slots[0].x.new_full((1,), z, dtype=WIDE) if self.region.on_host else z.to(WIDE)
        return list(z.split([region.count for region in self.regions]))

    @property
    def feeds(self) -> bool:
        """Whether the optimizer must see the force. Under plain SGD the projection is exact."""
        if not (self.region.keeps_force or self.region.count):
            return False
        return not self._is_plain or len(set(map(rate, self._groups))) > 1

    def stored_forces(self, region: Region) -> list[Tensor]:
        """The tensors F of one of ``regions``, as the optimizer's state holds them."""
        return [local(self._slots[param].state[name]) for _, param, name in region.force_names()]

    def forces(self) -> list[Tensor]:
        """The tensors F, as ``region`` takes them."""
        if self._is_joined and self.region.keeps_force:
            return self.layout.join(lambda slot: local(slot.state["force_0"]))
        return self.stored_forces(self.regions[0])

    def keep_forces(self, forces: list[Tensor]) -> None:
        """Write to the state what ``forces()`` gave, after it was updated in place."""
        if self._is_joined:
            parts = self.layout.split(forces)
            foreach_copy_([local(slot.state["force_0"]) for slot in parts], list(parts.values()))

    @property
    def _is_joined(self) -> bool:
        return len(self.layout.groups) < len(self.slots)

    def multipliers(self, held: Any) -> dict[Block, Tensor]:
        """The report on each block. ``held`` is that of the last ``Landing``."""
        forces = self.layout.split(held()) if held else {}
        found: dict[Block, Tensor] = {}
        for region, z in zip(self.regions, self._each(self.z)):
            own = [forces[self._slots[p]] for p in region.params] if held else None
            found |= region.report(z, own or self.stored_forces(region))
        return found


def _first_slack(known: dict[str, Any]) -> float | None:
    """Formats 1 and 2, and the interior solver, have θ₀ in its place."""
    if "theta0" in known:
        return float(torch.as_tensor(known["theta0"], dtype=WIDE, device="cpu").min()) / SHARE
    return known.get("slack")


def _recall_multipliers(
    region: Region, known: dict[str, Any], slots: Mapping[Tensor, Slot]
) -> Tensor:
    block = region.blocks[-1]
    if "forces" in known and not region.keeps_force:  # Format 2 has the force of UnitNorm whole.
        states = [slots[param].state for param in region.params]
        if all("force_0" in state for state in states):
            return block.rows_of([local(state.pop("force_0")) for state in states]).reshape(-1)
    return recall(known, "z", region.count, slots[region.params[0]].x.device)


class BatchStep:
    """One step of a ``Batch``. Nothing in the batch changes until the step is accepted."""

    def __init__(self, batch: Batch, step: Step) -> None:
        self._batch, self._step, self._region, self._layout = (
            batch,
            step,
            batch.region,
            batch.layout,
        )
        self._rows = batch.slots[0].rows
        self._z = batch.z if self._rows is None else batch.z[self._rows]
        self._fed: Any = None
        self._effort, self._weight = batch.effort, batch.weight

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
        self._forces = batch.forces()
        if batch.feeds:
            given, out = layout.gather(gradients.dense), layout.scratch()
            self._fed = self._region.push(Push(given, self._points, self._forces, self._z, out))
            gradients.update(layout.split(out))
        del self._points

    def project(self, move: Move, attempt: int) -> list[Tensor]:
        """Find a point, and return the numbers by which ``accept`` judges it."""
        region, layout = self._region, self._layout
        if not attempt:
            self._ends, self._new_z = layout.gather(move.end.__getitem__), None
            self._w = self._weights(move)
        self._gamma = shortening(attempt)
        self._update = update = self._next_update(move, attempt)
        if region.on_host and not attempt:
            return [region.measure(update.points), *filter(torch.is_tensor, update.w)]
        if region.reach < 1 and self._batch.adaptive and attempt < _BRAKED_TRIALS:
            landing = self._braked(update)
        else:
            landing = region.advance(update)
        self._landing = landing = landing._replace(points=layout.rounded(landing.points))
        extras = {"peak": landing.peak, "error": landing.error, "hint": landing.hint}
        self._extras = {name: number for name, number in extras.items() if number is not None}
        return [region.excess(landing.points, 1.0), *self._extras.values()]

    def _finish_on_host(self, numbers: list[float]) -> list[Any]:
        """Project, now that the measure is known, and w if that is new. Returns the excess."""
        update, self._extras = self._update, {}
        update.measured, *w = numbers
        if w:
            self._weight, update.w = w[0] / self._scale, w
        if not (math.isfinite(update.measured) and update.w[0] > 0):
            update.measured, update.w = math.nan, [1.0]
        self._landing = self._region.advance(update)
        return [self._landing.excess]

    def _weights(self, move: Move) -> list[Any]:
        batch, number = self._batch, self._step.number
        self._scale = scale = move.scaling(batch.slots[0]).rate  # It follows the scheduler.
        due = number < _WEIGHING_PERIOD or number % _WEIGHING_PERIOD == 0
        keeps = self._region.rough_weights and self._rows is None
        if keeps and not due and batch.weight is not None:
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
            w = [gamma * own for own in w]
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
            gradient_norm=step.gradient_norm,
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

    def accept(self, numbers: list[float]) -> Outcome | None:
        """Store the point if the ``numbers`` of ``project`` let it pass."""
        batch, region = self._batch, self._region
        if region.on_host and not self._update.careful:
            numbers = self._finish_on_host(numbers)
        landing = self._landing
        self._new_z = self._new_z if landing.z is None else landing.z
        excess, found = numbers[0], dict(zip(self._extras, numbers[1:]))
        if found.get("error", 0) > 0:
            self._effort = min(self._effort + 1, _MOST_EFFORT)
        if found.get("error", 0) > 0 or not excess < 0:
            return None
        store(self._layout.split(landing.points))
        outcome = Outcome(gamma=self._gamma * landing.gamma)
        outcome.cut = None if outcome.gamma > SHARE else batch.blocks[0]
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
        batch.weight = self._weight
        batch.effort, batch.hint = max(self._effort - _RELAXING, 0.0), hint
        if self._rows is not None:
            batch.passed = version(batch.slots[0].x)
        elif region.costly and landing.points[0].is_cpu:  # Only a CPU compares without waiting.
            batch.passed = landing.points
        if self._step.low_rate:
            return
        follow = 1.0 if fed is None else region.follow
        if landing.forces is not None:
            for old, new in zip(self._forces, landing.forces):
                old.lerp_(new.to(old.dtype), follow)
            batch.keep_forces(self._forces)
        if z is None:
            return
        if region.on_host:
            z = z if fed is None else fed + follow * (z - fed)
            batch.z = z if math.isfinite(z) else 0.0
            return
        if fed is not None and not region.keeps_force:
            # A slice without a gradient was fed no force, and keeps its multiplier for later.
            z = (fed if fed is self._z else fed.where(fed.bool(), self._z)).add(
                z - fed, alpha=follow
            )
        z = z.nan_to_num(0.0, 0.0, 0.0).to(batch.z.dtype)
        batch.z = z if self._rows is None else batch.z.index_copy(0, self._rows, z)
