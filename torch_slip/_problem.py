"""A list of constraints bound to parameters, and what can be asked of it as a whole."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import cast

import torch
from torch import Tensor

from ._distributed._ranks import Ranks
from ._distributed._shards import local
from ._functions._function import Function
from ._inputs import AnyConstraint, ConstraintList
from ._sets._dykstra import require_joinable
from ._sets._protocol import Block, Constraint, Scope
from ._vector import WIDE
from .constraints._callable import Negative
from .constraints._expected import Average
from .errors import ConstraintError


def kind_of(constraint: AnyConstraint) -> str:
    """The class of a built-in constraint, or "callable"."""
    return type(constraint).__name__ if isinstance(constraint, Constraint) else "callable"


def device_of(params: Sequence[Tensor]) -> torch.device:
    """Where the work on ``params`` is done. Offloading leaves frozen weights on the meta device."""
    return min(params, key=lambda param: (not param.requires_grad, param.is_meta)).device


def require_real(params: Sequence[Tensor], user: str) -> None:
    """Refuse complex parameters, which ``user`` does not take."""
    if any(param.is_complex() for param in params):
        raise ValueError(
            f"{user} takes no complex parameters. Store them as torch.view_as_real(parameter), or "
            "train with the default step."
        )


def require_exact(constraints: Sequence[AnyConstraint], user: str) -> None:
    """Refuse a constraint that can only be estimated, since ``user`` needs exact values."""
    for label, constraint in zip(ConstraintList(constraints).labels(), constraints):
        if getattr(constraint, "is_statistical", False):
            raise ConstraintError(
                f"{user} cannot take {label}: it needs exact values, and "
                "Expected is estimated from minibatches. Use SLIPAdam, or SLIP without rule=, or "
                "bound the mean over fixed samples with Between."
            )


class Problem:
    """``constraints`` bound to ``params`` as ``blocks``. Its methods expect gradients to be off.

    ``movable`` defaults to the parameters that require a gradient.
    """

    def __init__(
        self,
        params: list[Tensor],
        constraints: Sequence[AnyConstraint],
        ranks: Ranks | None = None,
        movable: list[Tensor] | None = None,
    ) -> None:
        self.params, self.constraints = params, ConstraintList(constraints)
        self.movable = [p for p in params if p.requires_grad] if movable is None else movable
        self.ranks = ranks or Ranks(device_of(params), "independent")
        if ranks is not None:
            ranks.cover(params)
            limits = [c.fingerprint() for c in constraints if isinstance(c, Constraint)]
            facts = {"their constraints": list(map(kind_of, constraints)), "a limit": limits}
            ranks.require_same(facts)
        scope = Scope(params, self.movable, self.ranks)
        self._sets = [c if isinstance(c, Constraint) else Negative(c) for c in constraints]
        self.groups: list[list[Block]] = []
        """The blocks of each constraint."""
        for bound, label in zip(self._sets, self.constraints.labels()):
            scope.require_constant(bound.limits(), label)
            self.groups.append(bound.bind(label, scope))
        blocks = [block for group in self.groups for block in group]
        self.blocks = [block for block in blocks if not block.statistical]
        self.averages = cast(list[Average], [block for block in blocks if block.statistical])
        """The blocks of ``Expected``. They are not among ``blocks``, having no exact value."""
        self.functions = cast(list[Function], [block for block in self.blocks if block.is_callable])
        for overlapping in components([block for block in self.blocks if not block.is_callable]):
            require_joinable(overlapping)

    def violated(self) -> list[Block]:
        """The blocks that do not hold at the stored parameters, on any rank."""
        if not self.blocks:
            return []
        flags = torch.stack([~block.holds().to(self.ranks.device) for block in self.blocks])
        return [block for block, flag in zip(self.blocks, self.ranks.read(flags)) if flag]

    def describe(self, blocks: Sequence[Block]) -> str:
        """The names of ``blocks`` with their worst values, for a message."""
        worst: dict[str, float] = {}
        for block in blocks:
            value = float(block.max_value())
            if not value <= worst.get(block.label, -math.inf):
                worst[block.label] = value
        shown = [f"{label} at {value:.4g}" for label, value in worst.items()]
        return ", ".join(shown[:6]) + (f" and {len(shown) - 6} more" if len(shown) > 6 else "")

    def write(self, params: Sequence[Tensor], point: Iterable[Tensor]) -> None:
        """Store ``point`` in ``params``, with the elements that a box fixes exactly in place."""
        for param, part in zip(params, point):
            local(param).copy_(part)
        for block in self.blocks:
            if block.intervals:
                block.intervals.pin()

    def multipliers(self, shaped: Mapping[Block, Tensor]) -> list[Tensor]:
        """One tensor for each constraint, from ``block.multipliers(z)`` of the blocks.

        A block that is missing from ``shaped`` has none: zeros.
        """

        def of(block: Block) -> Tensor:
            if block in shaped:
                return shaped[block]
            return block.multipliers(torch.zeros(block.size, dtype=WIDE, device=block.device))

        return [
            bound.multipliers(group, [of(block) for block in group])
            for bound, group in zip(self._sets, self.groups)
        ]


def components(blocks: Sequence[Block]) -> list[list[Block]]:
    """``blocks`` in connected groups: no two groups share a parameter that can move."""
    owner: dict[Tensor, list[Block]] = {}
    groups: dict[int, list[Block]] = {}
    for block in blocks:
        joined = {id(owner[p]): owner[p] for p in block.params if p in owner}
        group = [member for key in joined for member in groups.pop(key)] + [block]
        groups[id(group)] = group
        owner.update((p, group) for member in group for p in member.params)
    order = {block: index for index, block in enumerate(blocks)}
    return [sorted(group, key=order.__getitem__) for group in groups.values()]
