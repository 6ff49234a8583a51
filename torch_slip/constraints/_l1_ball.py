"""A limit on the sum of absolute values."""

from __future__ import annotations

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from .._shards import own_part
from .._solver._margin import smaller
from .._torch import local
from .._vector import WIDE, rounding, working_dtype
from ..errors import ConstraintError
from ._arguments import positive
from ._centered import Centered
from ._l1_lifted import Envelope
from ._projectable import Projectable
from ._protocol import Block, Constraint, Depth, Scope
from ._wish import Move, Wish

_ROUNDS, _PATIENT_ROUNDS = 5, 100
_SUM_ERROR = 1e-5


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
    follow = 0.3  # A force that followed every minibatch would shake elements off their zeros.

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
        sums = [part.sum() for part in parts]
        return self.shards.sum(
            sums[0].to(WIDE) if len(sums) == 1 else torch.stack(sums).sum(dtype=WIDE)
        )

    def offset(self, tensor: Tensor, point: Tensor | None = None) -> Tensor:
        """``point``, or else what ``tensor`` stores, less the centre of ``tensor``."""
        x = local(tensor).to(working_dtype(tensor.dtype)) if point is None else point
        return x - self.centers[tensor] if self.centers else x

    def value(self) -> Tensor:
        return self._total(self.offset(t).abs() for t in self._tensors).view(1) - self.radius

    def _naive(self, parts: Iterable[Tensor]) -> Tensor:
        """The norm as ``vector_norm`` has it, which adds in one long chain and can be 1% off."""
        return self._total(torch.linalg.vector_norm(part, 1) for part in parts)

    def excess(self, room: float = 0.0) -> Tensor:
        found = super().excess(room)
        if room:
            found = found.maximum(self._naive(map(self.offset, self._tensors)) - self.radius)
        return found

    def scale(self) -> float:
        return self.radius

    def _threshold(
        self, target: list[Tensor], w: list[Tensor], depth: Depth, guess: Tensor | None
    ) -> tuple[list[Tensor], Tensor]:
        """Shrink each |y| by z·w, and return the point and the share by which z fell short.

        From below, Newton's method rises to the z that spends the budget, and from above it lands
        below. It takes a few rounds from a ``guess``, and without one reads the host in each.
        """
        frozen = [self.offset(t).abs() for t in self._tensors if t not in set(self.params)]
        left = (self.radius - self._total(frozen)).clamp_min(0) if frozen else self.radius
        budget = left - smaller(depth.at(self.level + self._blur), left / 2)
        offsets = [self.offset(p, y).to(y.dtype) for p, y in zip(self.params, target)]
        sizes = [offset.abs() for offset in offsets]
        z = sizes[0].new_zeros((), dtype=WIDE) if guess is None else guess
        for round in range(_PATIENT_ROUNDS if guess is None else _ROUNDS):
            kept = [size.addcmul(rate, z, value=-1).clamp_min_(0) for size, rate in zip(sizes, w)]
            total = self._total(kept)
            if round == _ROUNDS - 1 and guess is not None:
                break
            slope = self._total(part.sign().mul_(rate) for part, rate in zip(kept, w))
            z, last = (z + (total - budget) / slope).clamp_min(0), z
            if guess is None and not z > last:
                break
        spent = total.maximum(
            self._naive(part.to(working_dtype(p.dtype)) for p, part in zip(self.params, kept))
        )
        scale = (budget / spent).nan_to_num(1.0).clamp_max(1)
        points = [part.mul_(scale).copysign_(offset) for part, offset in zip(kept, offsets)]
        if self.centers:
            points = [point.add_(self.centers[p]) for p, point in zip(self.params, points)]
        miss = total / budget - 1
        return points, torch.where(z > 0, miss.abs(), miss)

    def nearest(self, target: list[Tensor], w: list[Tensor], depth: Depth) -> list[Tensor]:
        return self._threshold(target, w, depth, None)[0]

    def advance(self, wish: Wish) -> Move:
        if wish.careful:
            return super().advance(wish)
        points, miss = self._threshold(wish.targets, wish.w, wish.depth, self.rows_of(wish.forces))
        return wish.ending_at(points, doubt=miss - _SUM_ERROR)

    def lifted(self) -> tuple[Constraint, list[Tensor]]:
        envelope = Envelope(self)
        return envelope, envelope.heights

    def rows_of(self, forces: list[Tensor]) -> Tensor:
        pairs = zip(self.params, forces)
        return self._total(force * self.offset(p) for p, force in pairs).clamp_min(0) / self.radius
