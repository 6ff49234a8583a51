"""Several regions of one kind, projected as one so that they share their kernels."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._distributed._shards import distributed_like
from .._sets._protocol import Block, recall
from .._sets._region import Region
from .._torch import local
from .._vector import WIDE, elements
from ._layout import Layout
from ._margin import SHARE
from ._protocol import Memory
from ._slots import Slot, rate


class JointRegion:
    """``regions`` with equal keys, joined into one ``region`` whose points follow ``layout``.

    It holds their state between steps. ``explicit`` means that the user gave μ or θ.

    Attributes:
        z: The multipliers, for a region that keeps them.
        z_max: The upper limit on the multipliers, for a region that has one.
        weight: w divided by the learning rate, for a region with ``rough_weights``.
        effort, hint: As in ``ProjectionInput``.
    """

    def __init__(
        self, regions: list[Region], slots: Mapping[Tensor, Slot], memory: Memory, explicit: bool
    ) -> None:
        first, own = regions[0], [slots[param] for region in regions for param in region.params]
        self.layout = layout = Layout(own, first.joint_shape(len(regions)))
        order = {slot: i for i, slot in enumerate(s for group in layout.groups for s in group)}
        regions = sorted(regions, key=lambda region: order[slots[region.params[0]]])
        self.regions, self._slots = regions, slots
        self.blocks = [block for region in regions for block in region.blocks]
        self.slots = [slots[param] for region in regions for param in region.params]
        self.region = first.joined(regions, lambda of: layout.join(lambda slot: of(slot.param)))
        self.region.on_host &= not explicit
        self.sizes = [
            sum(elements(s.param) for s in group) // len(regions) for group in layout.groups
        ]
        self.is_sparse = first.by_rows and self.slots[0].has_sparse_step()
        self.adaptive = any(slot.traits.adaptive for slot in self.slots)
        self._groups = list({id(slot.group): slot.group for slot in self.slots}.values())
        self._is_plain = all(slot.traits.plain for slot in self.slots)
        self.inequalities = [block for block in self.blocks if not block.equality]
        self.last_checked: Any = None
        """The point that the last step checked, or its version, to spare a second check."""
        self._count = sum(region.count for region in regions)
        self._forces = [
            [local(slots[p].state[name]) for _, p, name in r.force_names()] for r in regions
        ]
        """The tensors F of each region, in the optimizer's state."""
        self.forces = [force for own in self._forces for force in own]
        """The same tensors in one list, as ``region`` takes them."""
        if first.keeps_force and len(layout.groups) < len(self.slots):
            self._join_forces()
        self._recall(memory, explicit)

    def _recall(self, memory: Memory, explicit: bool) -> None:
        known = [memory.get(region.blocks[-1], {}) for region in self.regions]
        self.effort, self.hint = known[0].get("effort", 0.0), known[0].get("hint")
        z = torch.cat([_recall_multipliers(r, k, self._slots) for r, k in zip(self.regions, known)])
        # Only the exact barrier needs more digits than the parameters have.
        self._dtype = self.slots[0].dtype if self.region.rough_weights and not explicit else z.dtype
        self.z, shared = self.as_kept(z), known[0] if known[0].get("batch") == len(z) else {}
        self.weight, self.z_max = (
            self.as_kept(recall(shared, name, len(z), z.device)) if name in shared else None
            for name in ("weight", "most")
        )
        slacks = {b.covers or b: _first_slack(memory.get(b, {})) for b in self.blocks}
        slacks |= {b: _first_slack(memory.get(b, {})) or slacks[b] for b in self.inequalities}
        self.set_slacks({b: slacks[b] for b in self.inequalities if slacks[b] is not None})
        for region in self.regions:
            for block, param, name in region.force_names():
                if name not in memory.get(block, {}).get("forces", ()):  # Not this block's.
                    local(self._slots[param].state[name]).zero_()

    def as_kept(self, numbers: Any) -> Any:
        """One number for each multiplier, in the type and dtype in which ``z`` is kept."""
        if self.region.on_host:
            return float(numbers)
        if torch.is_tensor(numbers):
            return numbers.to(self._dtype)
        return self.slots[0].x.new_full((self._count,), numbers, dtype=self._dtype)

    def set_slacks(self, slacks: dict[Block, Any]) -> None:
        """Take note of the slack that each inequality had at its first step."""
        self.slacks = slacks
        self.least_slack = min([*slacks.values(), *(r.max_slack for r in self.regions)])

    def remembered(self) -> Memory:
        """What a new ``JointRegion`` needs to go on, for each block."""
        memory: Memory = {block: {} for block in self.blocks}
        for block, slack in self.slacks.items():
            memory[block]["slack"] = slack
        shared = memory[self.regions[0].blocks[-1]]
        for name, numbers in ("weight", self.weight), ("most", self.z_max):
            if numbers is not None:
                shared |= {
                    name: [numbers] if self.region.on_host else numbers,
                    "batch": self._count,
                }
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
    def adds_force(self) -> bool:
        """Whether the optimizer must see the force. Under plain SGD the projection is exact."""
        if not (self.region.keeps_force or self.region.count):
            return False
        return not self._is_plain or len(set(map(rate, self._groups))) > 1

    def _join_forces(self) -> None:
        """Join the tensors F as the points are, and leave views of them in the state."""
        self.forces = self.layout.join(dict(zip(self.slots, self.forces)).__getitem__)
        views = self.layout.split(self.forces)
        for slot, view in views.items():
            slot.state["force_0"] = distributed_like(view, slot.param)
        self._forces = [[views[self._slots[p]] for p in r.params] for r in self.regions]

    def multipliers(self, bound_forces: Any) -> dict[Block, Tensor]:
        """The multipliers of each block. ``bound_forces`` is from the last step's result."""
        forces = self.layout.split(bound_forces()) if bound_forces else {}
        found: dict[Block, Tensor] = {}
        for region, z, kept in zip(self.regions, self._each(self.z), self._forces):
            own = [forces[self._slots[p]] for p in region.params] if bound_forces else None
            found |= region.report(z, own or kept)
        return found


def _first_slack(known: dict[str, Any]) -> float | None:
    """A block's slack at its first step. ``Interior`` and older checkpoints store θ₀ instead."""
    if "theta0" in known:
        return float(torch.as_tensor(known["theta0"], dtype=WIDE, device="cpu").min()) / SHARE
    return known.get("slack")


def _recall_multipliers(
    region: Region, known: dict[str, Any], slots: Mapping[Tensor, Slot]
) -> Tensor:
    block = region.blocks[-1]
    if (
        "forces" in known and block.projected and not region.keeps_force
    ):  # Format 2 has the force of UnitNorm whole.
        states = [slots[param].state for param in region.params]
        if all("force_0" in state for state in states):
            return block.multipliers_for([local(state.pop("force_0")) for state in states]).reshape(
                -1
            )
    return recall(known, "z", region.count, slots[region.params[0]].x.device)
