"""A limit on the sum of absolute values."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from .._distributed._shards import own_part
from .._sets._arguments import positive
from .._sets._protocol import Block, Constraint, Depth, Scope
from .._solver._margin import smaller
from .._torch import local
from .._vector import WIDE, dot, rounding, sum_of_squares, working_dtype
from ..errors import ConstraintError
from ._centered import Centered
from ._l1_lifted import Envelope
from ._projectable import Projectable
from ._wish import Move, Wish

_PATIENT_ROUNDS = 100


class L1Ball(Centered):
    """‖x − center‖₁ < radius, for one sum over all of ``tensors``.

    Elements that the budget does not reach are exactly at ``center``, which is given as for
    ``L2Ball``. ``radius`` and ``center`` may be assigned between steps.

    >>> L1Ball(torch.nn.Linear(3, 2).weight, 5.0).radius
    5.0
    """

    projected = True

    def bind(self, label: str, scope: Scope) -> list[Block]:
        radius = positive(self.radius, "radius", label)
        return [Diamond(label, self._tensors, scope, radius, self._centers)]


class Diamond(Projectable):
    """The row ‖x − center‖₁ − radius."""

    stored_as, takes_shards, diagonal = "Diamond", True, True

    def __init__(
        self,
        label: str,
        tensors: list[Tensor],
        scope: Scope,
        radius: float,
        centers: dict[Tensor, Tensor],
    ) -> None:
        super().__init__(label, tensors, scope)
        self.shape, self.radius, self._tensors = (), radius, tensors
        self._frozen = [tensor for tensor in tensors if not scope.moves(tensor)]
        self.centers = {t: own_part(c, t).to(t.device) for t, c in centers.items()}
        self.breadth = math.sqrt(sum(tensor.numel() for tensor in tensors))
        summing = max(rounding(working_dtype(t.dtype)) for t in tensors) * self.breadth / 8
        self.level = (self.rounding + summing) * radius
        # Far from the origin, the spacing of the stored numbers blurs the boundary.
        squares = [c.to(WIDE).square().expand_as(local(t)) for t, c in self.centers.items()]
        self._blur = self.rounding / 4 * math.sqrt(self._total(squares)) if centers else 0.0
        if not math.isfinite(self._blur):
            raise ConstraintError(f"{label} has a center that is not finite. Correct it.")

    def _total(self, parts: Iterable[Tensor]) -> Tensor:
        sums = [part.sum() if part.dim() else part for part in parts]
        return self.shards.sum(
            sums[0].to(WIDE) if len(sums) == 1 else torch.stack(sums).sum(dtype=WIDE)
        )

    def offset(self, tensor: Tensor, point: Tensor | None = None) -> Tensor:
        """``point``, or else what ``tensor`` stores, less the centre of ``tensor``."""
        x = local(tensor).to(working_dtype(tensor.dtype)) if point is None else point
        return x - self.centers[tensor] if self.centers else x

    def value(self) -> Tensor:
        return self.excess().view(1)

    def _naive(self, parts: Iterable[Tensor]) -> Tensor:
        """The norm as ``vector_norm`` has it, which adds in one long chain and can be 1% off."""
        return self._total(torch.linalg.vector_norm(part, 1) for part in parts)

    def excess(self, room: float = 0.0) -> Tensor:
        offsets = list(map(self.offset, self._tensors))
        found = self._total(map(torch.abs, offsets)) + (room * self.level - self.radius)
        return found.maximum(self._naive(offsets) - self.radius) if room else found

    def scale(self) -> float:
        return self.radius

    def _budget(self, depth: Depth) -> Any:
        """What the tensors that move may spend."""
        frozen = [self.offset(t).abs() for t in self._frozen]
        left = (self.radius - self._total(frozen)).clamp_min(0) if frozen else self.radius
        return left - smaller(depth.at(self.level + self._blur), left / 2)

    def _rounds(
        self, offsets: list[Tensor], w: list[Tensor], budget: Any, z: Tensor, kept: list[Tensor]
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Each round leaves max(|offset| − z·w, 0) in ``kept``, and yields z and the sum of that.

        Newton's method rises to the z that spends the budget, after a first step to below it.
        """
        while True:
            for offset, rate, part in zip(offsets, w, kept):
                torch.abs(offset, out=part).addcmul_(rate, z, value=-1).clamp_min_(0)
            total = self._total(kept)
            yield z, total
            slope = self._total(part.sign_().mul_(rate) for part, rate in zip(kept, w))
            z = z.addcdiv(total - budget, slope).clamp_min_(0)

    def _points(self, offsets: list[Tensor], kept: list[Tensor], share: Tensor) -> list[Tensor]:
        """At most ``share`` of what was ``kept``, in its place."""
        share = share.nan_to_num(1.0).clamp_max_(1)
        points = [part.mul_(share).copysign_(offset) for part, offset in zip(kept, offsets)]
        if self.centers:
            return [point.add_(self.centers[p]) for p, point in zip(self.params, points)]
        return points

    def _offsets(self, target: list[Tensor]) -> list[Tensor]:
        return [self.offset(p, y).to(y.dtype) for p, y in zip(self.params, target)]

    def nearest(self, target: list[Tensor], w: list[Tensor], depth: Depth) -> list[Tensor]:
        offsets, budget, last = self._offsets(target), self._budget(depth), -1.0
        kept, zero = list(map(torch.empty_like, offsets)), target[0].new_zeros((), dtype=WIDE)
        for z, total in islice(self._rounds(offsets, w, budget, zero, kept), _PATIENT_ROUNDS):
            if not (total > budget) & (z > last):
                break
            last = float(z)
        stored = (part.to(working_dtype(p.dtype)) for p, part in zip(self.params, kept))
        return self._points(offsets, kept, budget / total.maximum(self._naive(stored)))

    def advance(self, wish: Wish) -> Move:
        """A few rounds from the last step's z. Scaling takes off what they leave too much."""
        if wish.careful:
            return super().advance(wish)
        offsets, budget, kept = self._offsets(wish.targets), self._budget(wish.depth), wish.spares
        rounds = self._rounds(offsets, wish.w, budget, self.rows_of(wish.forces), kept)
        *_, (_, total) = islice(rounds, wish.rounds)
        error = (1 - budget / total).clamp_min(0) * self._total(map(sum_of_squares, kept)).sqrt()
        return wish.ending_at(self._points(offsets, kept, budget / total), error=error)

    def lifted(self) -> tuple[Constraint, list[Tensor]]:
        envelope = Envelope(self)
        return envelope, envelope.heights

    def rows_of(self, forces: list[Tensor]) -> Tensor:
        pairing = self.shards.sum(dot(forces, map(self.offset, self.params)))
        return pairing.clamp_min(0) / self.radius
