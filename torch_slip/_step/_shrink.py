"""The step under a ball, or a norm on each slice, that shares its parameters with nothing else.

The curvature is known, so no trial is needed. With the offset x from the centre, v = Wx and
κ = 2v·v/x·v, the step (u − WJᵀz)/(1 + κz) lands at a + (x + u − a)/t, where t = 1 + κz and the
anchor a = x − 2v/κ lies inside the ball. Under SGD the anchor is the centre. Each row then has
one scalar equation for t: z·slack(t) = μ, with the true slack.
"""

from __future__ import annotations

import math
from functools import partial

import torch
from torch import Tensor

from ..constraints._norms import Norms
from ..constraints._protocol import Block
from ._base import rate
from ._schedule import SHARE
from ._slot import Slot
from ._solver import Memory, Outcome, Solver, Step, recall, rows_tensor

_RETRIES = 4
_ROUNDS = 12


def stretch(t0: Tensor, t1: Tensor, pressure: Tensor | float) -> Tensor:
    """t − 1, where (t − 1)(t − t0) = pressure·t²/(t + t1), and t0 puts the point on the boundary.

    The right side varies slowly, so each round holds it fixed and solves the quadratic. That is
    for a μ that the user gave. The automatic one is good only to a factor anyway, and there the
    right side is taken as pressure/2, its value for a short step on the boundary.
    """
    half, t = (t0 - 1) / 2, t0.clamp_min(1)
    for _ in range(_ROUNDS):
        extra = (pressure * t.square() / (t + t1) + half.square()).sqrt() + half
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
        self._stored, self._olds = [slot.x for slot in slots], [slot.old for slot in slots]
        self._dtypes = [slot.dtype for slot in slots]
        self._groups = list({id(slot.group): slot.group for slot in slots}.values())
        self._indirect = [slot for slot in slots if not slot.in_place]
        self._spares: list[Tensor] = []
        block.keep(self._stored)
        z = rows_tensor(recall(memory, block, "z"), block.size, slots[0].x.device)
        self._force: tuple[Tensor, Tensor | float] = z, 2.0
        """Two factors of 2z, which a plain step never needs to multiply."""
        self._minus_half, self._one, self._scratch = z.new_tensor([[-0.5], [1.0], [0.0]])
        theta0 = memory.get(block, {}).get("theta0")
        self._theta0: float | None = theta0 if isinstance(theta0, float) else None

    @property
    def rows(self) -> int:
        return self._block.size

    def _offsets(self, tensors: list[Tensor]) -> list[Tensor]:
        return tensors if self._centers is None else list(map(torch.sub, tensors, self._centers))

    def _each(self, rows: Tensor) -> list[Tensor]:
        """``rows`` in the shape and dtype of each slot."""
        shaped, dtypes = self._block.expand(rows), self._dtypes
        if dtypes.count(dtypes[0]) == len(dtypes):
            return [shaped.to(dtypes[0])] * len(dtypes)
        return list(map(shaped.to, dtypes))

    def _longest(self, norms: Tensor) -> Tensor:
        """The largest norm, with the frozen tensors' share."""
        if self._block.size > 1:
            return norms.amax(0, True)
        return norms if self._frozen is None else norms.hypot(self._frozen)

    def _buffers(self) -> list[Tensor]:
        if not self._spares:
            self._spares = [slot.spare for slot in self.slots]
            self._block.keep(self._stored, self._olds, self._spares)
        return self._spares

    def begin(self, step: Step) -> Tensor:
        block = self._block
        self._frozen = block.norms(block.offsets(block.constants)) if block.constants else None
        offsets = self._offsets(self._stored)
        self._norms = block.norms(offsets)
        self._start = self._longest(self._norms)
        self._first = self._theta0
        if self._first is None:
            self._first = step.first_theta(block.limit - self._start.square())
        self._fed = None
        if any(map(step.base.remembers, self._groups)):
            self._fed = torch.mul(*self._force)
            for slot, x, force, out in zip(
                self.slots, offsets, self._each(self._fed), self._buffers()
            ):
                slot.grad = torch.addcmul(slot.grad, x, force, value=slot.sign, out=out)
        return self._start.add(self._one, alpha=-block.radius)

    def _aim(self, step: Step) -> Tensor | float:
        """The squared norm to stay below: a floor further in than the check asks for."""
        block, theta0 = self._block, self._first or 0.0
        theta0 = theta0 if step.given_theta else min(theta0, SHARE * block.limit)
        self._theta = max(theta0 * step.theta_decay, block.least_slack)
        aim: Tensor | float = block.limit - self._theta - block.least_slack
        if step.given_theta:  # A start outside N(θ) is kept.
            aim = (self._start.square() - block.least_slack).clamp_min(aim)
        if self._frozen is not None:
            aim = (aim - self._frozen.square()).maximum(self._norms.square() / 2)
        return aim

    def propose(self, step: Step, survey: list[float]) -> None:
        self._room = self._aim(step)
        weights = set(map(step.base.uniform_scaling, self._groups))
        weight = weights.pop()
        if weight is None or weights:
            self._towards_anchor(step)
        else:
            self._towards_centre(step, weight)
        for slot in self._indirect:
            slot.store()

    def _towards_centre(self, step: Step, weight: float) -> None:
        ys, room = [slot.y for slot in self.slots], self._room
        if self._fed is not None:
            torch._foreach_addcmul_(ys, self._offsets(self._olds), self._each(self._fed), weight)
        ends = self._offsets(ys)
        norms = self._block.norms(ends)
        if step.given_mu or isinstance(room, Tensor):
            t0 = norms / room**0.5
            self._extra = stretch(t0, t0, 2 * weight * step.mu / room)
        else:
            half = self._minus_half.add(norms, alpha=0.5 / math.sqrt(room))
            self._scratch.fill_(math.sqrt(weight * step.mu / room))
            self._extra = half.hypot(self._scratch).add_(half)
        self._reach: Tensor | float = 1 / weight
        stretches = self._each(self._extra.add(self._one))
        if self._centers is None:
            torch._foreach_div_(ends, stretches)
        else:
            for y, centre, end, t in zip(ys, self._centers, ends, stretches):
                torch.addcdiv(centre, end, t, out=y)

    def _towards_anchor(self, step: Step) -> None:
        """The point is x + d/t + (k/t − c)v, with the base step d, c = 2/κ and k = c + 2z_prev.

        In this form, the error of an inner product counts only in proportion to the step.
        """
        ds, vs, xs = [slot.y for slot in self.slots], self._buffers(), self._offsets(self._olds)
        if self._indirect:
            xs = list(map(Tensor.to, xs, self._dtypes))
        for slot, x, v in zip(self.slots, xs, vs):
            torch.div(x, step.base.inverse_scaling(slot, v), out=v)
        torch._foreach_sub_(ds, self._olds)
        xv, vv, xd, vd, dd = self._block.products(xs, vs, ds)
        fallback = 1 / max(map(rate, self._groups))
        c = xv.div(vv).nan_to_num_(fallback, fallback).clamp_min_(1e-150)
        k = c if self._fed is None else c.add(self._fed)
        depth = xv.mul_(c)
        room = depth.addcmul(self._norms, self._norms, value=-1).add_(self._room)
        room = room.maximum(depth.mul_(0.5))
        tilt = xd.addcmul_(c, vd, value=-1)
        length = dd.addcmul_(k, vd.addcmul_(k, vv, value=0.5), value=2)
        root = length.mul_(room).addcmul_(tilt, tilt).abs_().sqrt_()
        t0 = root.add(tilt).div_(room)
        if step.given_mu:
            self._extra = stretch(t0, (root - tilt) / room, 2 * step.mu / (c * room))
        else:
            half = self._minus_half.add(t0, alpha=0.5)
            square = half.mul(half).addcdiv_(self._one, room.mul_(c), value=step.mu)
            self._extra = square.sqrt_().add_(half)
        self._reach, t = c, self._extra.add(self._one)
        for d, old, own in zip(ds, self._olds, self._each(t)):
            torch.addcdiv(old, d, own, out=d)
        torch._foreach_addcmul_(ds, vs, self._each(c.addcdiv(k, t, value=-1)), -1)

    def verdict(self, step: Step) -> list[Tensor]:
        self._now = self._block.norms(self._offsets(self._stored))
        extra = self._extra.amax(0, True) if self._block.size > 1 else self._extra
        return [self._start, self._longest(self._now), extra]

    def accepts(self, step: Step, verdict: list[float]) -> bool:
        start, now, extra = verdict
        limit, start, now = self._block.limit, start * start, now * now
        self._peak, self._kept = now - limit, min(self._theta, limit - start)
        self._finite = math.isfinite(extra + now)
        return self._finite and now <= max(limit - self._theta, start)

    def retry(self, step: Step, attempt: int) -> bool:
        if attempt > _RETRIES or not self._finite:
            return False
        # Rounding took a row too far out. Rows that passed keep their step.
        room, now = self._room - self._block.least_slack * (2 ** (attempt - 1) - 1), self._now**2
        scale = torch.where(now > self._room, (room / now).clamp_min(0).sqrt(), 1.0)
        for x, offset, factor in zip(
            self._stored, self._offsets(self._stored), self._each(scale - 1)
        ):
            x.copy_(torch.addcmul(x, offset, factor))
        return True

    def commit(self, step: Step) -> None:
        self._theta0 = self._first
        if not step.faint:
            self._force = self._extra, self._reach
        report = partial(_multipliers, self._block, self._force)
        self.outcome = Outcome(self._kept, self._peak, 1.0, None, report)

    def remember(self) -> Memory:
        return {self._block: {"z": (torch.mul(*self._force) / 2).tolist(), "theta0": self._theta0}}


def _multipliers(block: Block, force: tuple[Tensor, Tensor | float]) -> dict[Block, Tensor]:
    return {block: block.multipliers(torch.mul(*force) / 2)}
