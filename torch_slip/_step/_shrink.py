"""The step under a ball, or a norm on each slice, that shares its parameters with nothing else.

The curvature is known, so no trial is needed. With the offset x from the centre, v = Wx and
κ = 2v·v/x·v, the step (u − WJᵀz)/(1 + κz) lands at a + (x + u − a)/t, where t = 1 + κz and the
anchor a = x − 2v/κ lies inside the ball. Under SGD the anchor is the centre. Each row then has
one scalar equation for t: z·slack(t) = μ, with the true slack.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._vector import largest
from ..constraints._norms import Norms
from ..constraints._protocol import Block
from ._schedule import SHARE
from ._slot import Slot
from ._solver import Memory, Outcome, Solver, Step, recall, rows_tensor

_TINY = 1e-280
_RETRIES = 4


def stretch(t0: Tensor, t1: Tensor, pressure: Tensor | float, rounds: int) -> Tensor:
    """t − 1, where (t − 1)(t − t0) = pressure·t²/(t + t1), and t0 puts the point on the boundary.

    The right side varies slowly, so each round holds it fixed and solves the quadratic.
    """
    half = t0.sub(1).mul_(0.5)
    t = t0.clamp_min(1)
    for left in reversed(range(rounds)):
        extra = t.square().div_(t + t1).mul_(pressure).addcmul_(half, half).sqrt_().add_(half)
        if left:
            t = extra + 1
    return extra


class Shrink(Solver):
    """Shrinks each row of a ``Norms`` block towards its anchor."""

    checks_gradients = True

    def __init__(self, blocks: list[Block], slots: list[Slot], memory: Memory) -> None:
        super().__init__(blocks, slots, memory)
        assert isinstance(blocks[0], Norms)
        self._block = block = blocks[0]
        self._centers = [block.centers[slot.param] for slot in slots] if block.centers else None
        self._z = rows_tensor(recall(memory, block, "z"), block.size, slots[0].x.device)
        theta0 = memory.get(block, {}).get("theta0")
        self._theta0: float | None = theta0 if isinstance(theta0, float) else None

    @property
    def rows(self) -> int:
        return self._block.size

    def _offsets(self, tensors: list[Tensor]) -> list[Tensor]:
        return tensors if self._centers is None else list(map(torch.sub, tensors, self._centers))

    def _each(self, rows: Tensor) -> list[Tensor]:
        """``rows`` in the shape and dtype of each slot."""
        cast = {slot.dtype for slot in self.slots}
        shaped = {dtype: self._block.expand(rows.to(dtype)) for dtype in cast}
        return [shaped[slot.dtype] for slot in self.slots]

    def _total(self, squares: Tensor) -> Tensor:
        """The largest squared norm, with the frozen tensors' share."""
        total = squares if self._frozen is None else squares + self._frozen
        return total if len(total) == 1 else largest(total).view(1)

    def begin(self, step: Step) -> Tensor:
        block = self._block
        self._frozen = block.squares(block.offsets(block.constants)) if block.constants else None
        offsets = self._offsets([slot.x for slot in self.slots])
        self._squares = block.squares(offsets)
        self._start = self._total(self._squares)
        value = self._start - block.limit
        self._first = step.first_theta(-value) if self._theta0 is None else self._theta0
        self._fed = any(step.base.remembers(slot.group) for slot in self.slots)
        if self._fed:
            for slot, x, z in zip(self.slots, offsets, self._each(self._z)):
                slot.grad = torch.addcmul(slot.grad, x, z, value=2 * slot.sign, out=slot.spare)
        return value

    def _aim(self, step: Step) -> Tensor | float:
        """The squared norm to stay below: a floor further in than the check asks for."""
        block = self._block
        theta0 = self._first if step.given_theta else min(self._first, SHARE * block.limit)
        self._theta = max(theta0 * step.theta_decay, block.least_slack)
        aim = block.limit - self._theta - block.least_slack
        if step.given_theta:  # A start outside N(θ) is kept.
            aim = (self._start - block.least_slack).clamp_min(aim)  # type: ignore[assignment]
        return aim if self._frozen is None else (aim - self._frozen).maximum(self._squares / 2)

    def propose(self, step: Step, survey: list[float]) -> None:
        self._room = self._aim(step)
        inverse = [step.base.inverse_scaling(s, s.spare if self._fed else None) for s in self.slots]
        rounds = 12 if step.given_mu else 1
        if isinstance(inverse[0], float) and len(set(inverse)) == 1:
            self._towards_centre(1 / inverse[0], step.mu, rounds)
        else:
            self._towards_anchor(inverse, step.mu, rounds)
        for slot in self.slots:
            slot.store()

    def _towards_centre(self, weight: float, mu: float, rounds: int) -> None:
        ys = [slot.y for slot in self.slots]
        if self._fed:
            for y, x, z in zip(ys, self._offsets([s.old for s in self.slots]), self._each(self._z)):
                y.addcmul_(x, z, value=2 * weight)
        ends = self._offsets(ys)
        t0 = self._block.squares(ends).div_(self._room).sqrt_()
        self._extra = stretch(t0, t0, 2 * weight * mu / self._room, rounds)
        self._per_kappa: Tensor | float = 0.5 / weight
        self._land(self._centers, ends)

    def _towards_anchor(self, inverse: list[Tensor | float], mu: float, rounds: int) -> None:
        block, ys = self._block, [slot.y for slot in self.slots]
        xs = self._offsets([slot.old for slot in self.slots])
        xs = [x.to(slot.dtype) for x, slot in zip(xs, self.slots)]
        vs = [torch.div(x, w, out=slot.spare) for x, w, slot in zip(xs, inverse, self.slots)]
        xv, vv = block.inner(xs, vs), block.squares(vs)
        ratio = torch.where(vv > _TINY, xv / vv, 1 / self.rate)
        for slot, v, z, c in zip(self.slots, vs, self._each(self._z), self._each(ratio)):
            if self._fed:
                slot.y.addcmul_(v, z, value=2)
            slot.y.sub_(torch.addcmul(slot.old, v, c, value=-1, out=v))
        anchors, ends = vs, ys
        depth = xv * ratio
        room = (depth - self._squares + self._room).maximum(depth / 2).clamp_min_(_TINY)
        tilt = block.inner(self._offsets(anchors), ends).div_(room)
        root = block.squares(ends).div_(room).addcmul_(tilt, tilt).sqrt_()
        self._extra = stretch(root + tilt, root - tilt, 2 * mu / (ratio * room), rounds)
        self._per_kappa = ratio / 2
        self._land(anchors, ends)

    def _land(self, anchors: list[Tensor] | None, ends: list[Tensor]) -> None:
        scales = self._each(self._extra.add(1).reciprocal_())
        if anchors is None:
            torch._foreach_mul_(ends, scales)
        else:
            for slot, anchor, end, scale in zip(self.slots, anchors, ends, scales):
                torch.addcmul(anchor, end, scale, out=slot.y)

    def verdict(self, step: Step) -> Tensor:
        self._now = self._block.squares(self._offsets([slot.x for slot in self.slots]))
        extra = self._extra if len(self._extra) == 1 else largest(self._extra).view(1)
        return torch.cat([self._start, self._total(self._now), extra])

    def accepts(self, step: Step, verdict: list[float]) -> bool:
        start, now, extra = verdict
        limit = self._block.limit
        self._peak, self._kept = now - limit, min(self._theta, limit - start)
        self._finite = math.isfinite(extra + now)
        return self._finite and now <= max(limit - self._theta, start)

    def retry(self, step: Step, attempt: int) -> bool:
        if attempt > _RETRIES or not self._finite:
            return False
        # Rounding took a row too far out. Rows that passed keep their step.
        room = self._room - self._block.least_slack * (2 ** (attempt - 1) - 1)
        scale = torch.where(self._now > self._room, (room / self._now).clamp_min(0).sqrt(), 1.0)
        offsets = self._offsets([slot.x for slot in self.slots])
        for slot, offset, factor in zip(self.slots, offsets, self._each(scale - 1)):
            slot.x.copy_(torch.addcmul(slot.x, offset, factor))
        return True

    def commit(self, step: Step) -> None:
        self._theta0, block = self._first, self._block
        if not step.faint:
            self._z = self._extra * self._per_kappa
        z = self._z
        self.outcome = Outcome(
            self._kept, self._peak, multipliers=lambda: {block: block.multipliers(z.clone())}
        )

    def remember(self) -> Memory:
        return {self._block: {"z": self._z.tolist(), "theta0": self._theta0}}
