"""A limit on the sum of absolute values."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, Self

import torch
from torch import Tensor

from .._distributed._shards import own_part
from .._sets._arguments import positive
from .._sets._centered import Centered
from .._sets._l1_lifted import LiftedL1Ball
from .._sets._projectable import Projectable
from .._sets._protocol import Block, Constraint, Depth, Scope, UserView
from .._sets._region import Join, ProjectionInput, ProjectionResult
from .._torch import local
from .._vector import WIDE, Term, dot, rounding, smaller, sum_of, working_dtype
from ..errors import ConstraintError

_MAX_ROUNDS = 100

_ERROR = 0.01
"""The share by which z may be short of the one that spends the budget."""


class L1Ball(Centered):
    """‖x − center‖₁ < radius, for one sum over all of ``tensors``.

    Elements that the budget does not reach are exactly at the center.

    Args:
        tensors: One parameter, or an iterable of them.
        radius: The limit. It may be changed between steps.
        center: One tensor for each of ``tensors``; the origin by default. To stay near the present
            weights, pass the parameters themselves, which are then copied. It may be changed
            between steps.

    >>> L1Ball(torch.nn.Linear(3, 2).weight, 5.0).radius
    5.0
    """

    def bind(self, label: str, scope: Scope) -> list[Block]:
        radius = positive(self.radius, "radius", label)
        return [L1Block(label, self._tensors, scope, radius, self._centers)]


class L1Block(Projectable):
    """The output ‖x − center‖₁ − radius."""

    stored_as, takes_shards, diagonal, count = "Diamond", True, True, 1

    def __init__(
        self,
        label: str,
        tensors: list[Tensor],
        scope: Scope,
        radius: float,
        centers: dict[Tensor, Tensor],
    ) -> None:
        super().__init__(label, tensors, scope)
        self.shape, self.radius, self.max_slack = (), radius, radius
        self._radii: Any = radius
        self._frozen = [tensor for tensor in tensors if not scope.moves(tensor)]
        self.centers = {t: own_part(c, t).to(t.device) for t, c in centers.items()}
        self._centers = [self.centers[p] for p in self.params] if centers else []
        self.sensitivity = math.sqrt(sum(tensor.numel() for tensor in tensors))
        summing = max(rounding(working_dtype(t.dtype)) for t in tensors) * self.sensitivity / 8
        self._share = self.rounding + summing
        """The rounding error as a share of the radius."""
        self.roundoff = self._share * radius
        # Far from the origin, the spacing of the stored numbers blurs the boundary.
        squares = [c.to(WIDE).square().expand_as(local(t)) for t, c in self.centers.items()]
        self._storage_error = (
            self.rounding / 4 * math.sqrt(self._total(squares)) if centers else 0.0
        )
        if not math.isfinite(self._storage_error):
            raise ConstraintError(f"{label} has a center that is not finite. Correct it.")
        if not (self._frozen or self.shards.group):  # Joined balls take the widest margin.
            margin = math.frexp(self._storage_error)[1] // 2
            self.key = bool(centers), margin, *(tensor.shape for tensor in tensors)

    def joint_shape(self, regions: int) -> tuple[int, ...]:
        return (regions, -1) if regions > 1 else (-1,)

    def joined(self, regions: Sequence[Any], join: Join) -> Self:
        joint = copy.copy(self)
        joint.count = len(regions)
        joint._storage_error = max(region._storage_error for region in regions)
        joint._share = max(region.roundoff / region.radius for region in regions)
        joint.roundoff = min(region.roundoff for region in regions)
        if len({region.radius for region in regions}) > 1:
            radii = [[region.radius] for region in regions]
            joint._radii = torch.tensor(radii, dtype=WIDE, device=self.device)
        if centers := {p: c for region in regions for p, c in region.centers.items()}:
            joint._centers = join(lambda param: centers[param].expand_as(local(param)))
        return joint

    def _total(self, parts: Iterable[Tensor], term: Term | None = None) -> Tensor:
        """The sum over each ball of the elements, or of their ``term``, ready to broadcast."""
        if self.count > 1:
            sums = [(term(part) if term else part).sum(1, True) for part in parts]
        else:
            sums = [sum_of(term, part) if term else part.sum() for part in parts]
        return self.shards.sum(sum(sums[1:], sums[0].to(WIDE)) if len(sums) > 1 else sums[0])

    def offset(self, tensor: Tensor, point: Tensor | None = None) -> Tensor:
        """``point``, or else what ``tensor`` stores, less the centre of ``tensor``."""
        x = local(tensor).to(working_dtype(tensor.dtype)) if point is None else point
        return x - self.centers[tensor] if self.centers else x

    def _offsets(self, points: list[Tensor]) -> list[Tensor]:
        return [(x - c).to(x.dtype) for x, c in zip(points, self._centers)] or points

    def stored(self) -> list[Tensor]:
        return [local(param).to(working_dtype(param.dtype)) for param in self.params]

    def _naive(self, parts: Iterable[Tensor]) -> Tensor:
        """The norm as a user's ``vector_norm`` computes it, whose rounding can be 1% off."""
        dim = 1 if self.count > 1 else None
        return self._total(torch.linalg.vector_norm(part, 1, dim, bool(dim)) for part in parts)

    def excess(self, points: list[Tensor], roundings: float = 0.0) -> Tensor:
        offsets = self._offsets(points) + list(map(self.offset, self._frozen))
        found = self._total(offsets, torch.abs)
        if roundings:
            found = (found + roundings * self._share * self._radii).maximum(self._naive(offsets))
        return (found - self._radii).amax() if self.count > 1 else found - self._radii

    def user_view(self) -> UserView | None:
        return UserView(self.value() + self.radius, upper=self.radius)

    def scale(self) -> float:
        return self.radius

    def _budget(self, depth: Depth) -> Any:
        """What the tensors that move may spend."""
        frozen = [self.offset(t).abs() for t in self._frozen]
        left = (self.radius - self._total(frozen)).clamp_min(0) if frozen else self._radii
        return left - smaller(depth.at(self._share * self._radii + self._storage_error), left / 2)

    def _rounds(
        self, sizes: list[Tensor], w: list[Any], budget: Any, z: Tensor
    ) -> Iterator[tuple[list[Tensor], Tensor, Tensor, Tensor]]:
        """Yields what is kept, max(size − z·w, 0), with its sum, z, and the sum's last slope.

        Newton's method rises to the z that spends the budget, after a first step to below it.
        """
        kept = list(map(torch.empty_like, sizes))
        w = [own if torch.is_tensor(own) else x.new_full((), own) for own, x in zip(w, kept)]
        slope = z
        while True:
            for size, own, part in zip(sizes, w, kept):
                torch.addcmul(size, own, _like(z, size), value=-1, out=part).clamp_min_(0)
            total = self._total(kept)
            yield kept, total, z, slope
            slope = self._total(part.sign_().mul_(own) for part, own in zip(kept, w))
            z = z.addcdiv(total - budget, slope).clamp_min_(0)

    def _points(self, offsets: list[Tensor], kept: list[Tensor], share: Tensor) -> list[Tensor]:
        """At most ``share`` of what was ``kept``, in its place."""
        share = share.nan_to_num(1.0).clamp_max_(1)
        points = [x.mul_(_like(share, x)).copysign_(offset) for x, offset in zip(kept, offsets)]
        return [point.add_(center) for point, center in zip(points, self._centers)] or points

    def nearest(self, target: list[Tensor], w: list[Any], depth: Depth) -> list[Tensor]:
        offsets, budget = self._offsets(target), self._budget(depth)
        last = target[0].new_full((self.count, 1) if self.count > 1 else (), -1, dtype=WIDE)
        rounds = islice(self._rounds([*map(torch.abs, offsets)], w, budget, last + 1), _MAX_ROUNDS)
        for kept, total, z, _ in rounds:  # noqa: B007
            if not ((total > budget) & (z > last)).any():
                break
            last = z
        stored = (part.to(working_dtype(self.tensor.dtype)) for part in kept)
        return self._points(offsets, kept, budget / total.maximum(self._naive(stored)))

    def project_step(self, update: ProjectionInput) -> ProjectionResult:
        """A few rounds from the last step's z. Scaling takes off what they leave too much."""
        if update.is_retry:
            return super().project_step(update)
        offsets, budget = self._offsets(update.targets), self._budget(update.depth)
        first = update.z.view((-1, 1) if self.count > 1 else ())
        rounds = self._rounds(sizes := list(map(torch.abs, offsets)), update.w, budget, first)
        *_, (kept, total, z, slope) = islice(rounds, 2 + math.ceil(update.effort))
        error = (total - (budget + self._share * self._radii)).addcmul(z, slope, value=-_ERROR)
        points = self._points(offsets, kept, budget / total)
        parts = zip(update.targets, points, update.w, sizes)  # The sizes' memory is free now.
        forces = [torch.sub(y, x, out=out).div_(w) for y, x, w, out in parts]
        return ProjectionResult(points, forces, z.view(-1), error=error.amax())

    def lifted(self) -> tuple[Constraint, list[Tensor]]:
        smooth_form = LiftedL1Ball(self)
        return smooth_form, smooth_form.heights

    def multipliers_for(self, forces: list[Tensor]) -> Tensor:
        pairing = self.shards.sum(dot(forces, map(self.offset, self.params)))
        return pairing.clamp_min(0) / self.radius


def _like(numbers: Tensor, tensor: Tensor) -> Tensor:
    """``numbers`` such that they do not widen ``tensor``, which a scalar never does."""
    return numbers.to(tensor.dtype) if numbers.dim() else numbers
