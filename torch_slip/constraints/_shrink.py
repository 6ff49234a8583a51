"""The step under a ball, or a norm on each slice, that shares its parameters with nothing else.

The curvature is known, so no trial is needed. With the offset x from the centre, v = Wx and
κ = 2v·v/x·v, the step (u − WJᵀz)/(1 + κz) lands at a + (x + u − a)/t, where t = 1 + κz and the
anchor a = x − 2v/κ lies inside the ball. Where W is one number, the anchor is the centre. Each row
then has one scalar equation for t: z·slack(t) = μ, with the true slack.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._solver import (
    BaseStep,
    Outcome,
    Scaling,
    Slot,
    Solver,
    Start,
    Step,
    Tile,
    Trial,
    fusable,
    plus,
    recall,
    remembering_the_last,
)
from .._solver._margin import SHARE, kept, larger
from .._vector import WIDE, inner, sum_of_squares

_RETRIES = 4
_ROUNDS = 12

Dims = tuple[int, ...] | None
"""The dimensions of a tile that each row spans; None for all."""


class _Known(NamedTuple):
    """What a step knows before the base optimizer has run. Norms are squared."""

    step: Step
    norms: Tensor
    """Of the tensors that move."""
    frozen: Tensor | None
    longest: Tensor
    theta0: float
    z: Tensor


class Shrink(Solver):
    """Shrinks each row of a ``Norms`` block towards its anchor."""

    def __init__(self, block: Any, slots: list[Slot]) -> None:
        super().__init__([block], block.tiles(slots))
        self._block, self._dims, self.rows = block, block.dims, block.size
        self._centers = block.centers and {
            tile: tile.cut(lambda slot: block.centers[slot.param]) for tile in self.tiles
        }

    def _center(self, tile: Tile) -> Tensor | None:
        return tile.join(self._centers[tile]) if self._centers else None

    def _norms(self, points: Iterable[Tensor]) -> Tensor:
        centers = map(self._center, self.tiles)
        return self._block.total([_norms(x, c, self._dims) for x, c in zip(points, centers)])

    def _longest(self, norms: Tensor, frozen: Tensor | None) -> Tensor:
        """The largest squared norm, with the frozen tensors' share."""
        longest = norms.amax() if norms.dim() else norms
        return (longest if frozen is None else longest + frozen).view(1)

    def begin(self, step: Step) -> Start:
        block, memory = self._block, step.memory.get(self._block, {})
        frozen = block.squares(block.offsets(block.constants))[0] if block.constants else None
        norms = self._norms(tile.start for tile in self.tiles)
        longest, theta0 = self._longest(norms, frozen), memory.get("theta0")
        if isinstance(theta0, list):  # The general solver keeps one for each row.
            theta0 = min(theta0)
        if not isinstance(theta0, float):
            (theta0,) = step.margin.first_of_sets(block.limit - longest, step.ranks)
        z = recall(memory, "z", block.size, block.device).view(norms.shape)

        def force(tile: Tile, gradient: Tensor) -> Tensor:
            return _pushed(gradient, tile.start, self._center(tile), block.on_tile(z, tile))

        solve = partial(self._solve, _Known(step, norms, frozen, longest, theta0, z))
        return Start([longest - block.limit], force if self.feeds else None, solve)

    def _aim(self, known: _Known) -> tuple[float, Any]:
        """θ, and the squared norm to stay below: a rounding level further in than θ asks for."""
        block, margin = self._block, known.step.margin
        theta0 = known.theta0 if margin.given else min(known.theta0, SHARE * block.limit)
        theta = margin.theta(theta0, block.least_slack)
        aim = block.limit - theta - block.least_slack
        if margin.given:  # A start outside N(θ) is kept.
            aim = larger(known.longest[0] - block.least_slack, aim)
        if known.frozen is not None:
            aim = larger(aim - known.frozen, known.norms / 2)
        return theta, aim

    def _solve(self, known: _Known, base: BaseStep) -> Trial:
        block, step, (theta, aim) = self._block, known.step, self._aim(known)
        inverse = base.uniform_inverse(self.tiles)
        if inverse is None:
            z = self._towards_anchor(known, aim, base)
        else:
            z = self._towards_center(known, aim, base, 1 / inverse)

        norms = known.norms

        def measure() -> list[Tensor]:
            nonlocal norms
            norms = self._norms(tile.read() for tile in self.tiles)
            return [known.longest, self._longest(norms, known.frozen), self._longest(z, None)]

        for attempt in range(_RETRIES + 1):
            start, now, strongest = yield measure
            if not math.isfinite(now + strongest):
                break
            margin = kept(theta, block.limit - start)
            if now <= max(block.limit - theta, start):
                memory = {"z": known.z if step.low_rate else z, "theta0": known.theta0}
                return Outcome(now - block.limit, margin, memory={block: memory})
            # Rounding took a row too far out. Rows that passed keep their step.
            further = aim - block.least_slack * (2**attempt - 1)
            change = torch.where(norms > aim, (further / norms).clamp_min(0).sqrt() - 1, 0.0)
            for tile in self.tiles:
                x = tile.read()
                tile.store(_pushed(x, x, self._center(tile), block.on_tile(change / 2, tile)))
        return (yield from self.give_up(block))

    def _towards_center(self, known: _Known, aim: Any, base: BaseStep, weight: float) -> Tensor:
        """Store the point for a W that is the number ``weight``, and return z."""
        block, step = self._block, known.step
        fed = known.z * weight if self.feeds else None

        @remembering_the_last
        def end_of(tile: Tile) -> tuple[Tensor, Tensor]:
            share = None if fed is None else block.on_tile(fed, tile)
            start, center = tile.start, self._center(tile)
            return _end(start, center, *base.factors(tile), share, self._dims, tile.direct)

        norms = block.total([end_of(tile)[1] for tile in self.tiles])
        exact = step.given_mu or isinstance(aim, Tensor)
        t, z = _stretch_from_center(norms, aim, weight, step.mu, exact)
        for tile in reversed(self.tiles):
            _finish(tile, end_of, partial(_shrink, self._center(tile), block.on_tile(t, tile)))
        return z

    def _towards_anchor(self, known: _Known, aim: Any, base: BaseStep) -> Tensor:
        """Store the point for any diagonal W, and return z."""
        block, step = self._block, known.step

        @remembering_the_last
        def v_of(tile: Tile) -> tuple[Tensor, Tensor]:
            x, center, scaling = tile.start, self._center(tile), base.scaling(tile)
            return _products(x, center, base.move(tile), scaling, self._dims, tile.direct)

        parts = [v_of(tile)[1] for tile in self.tiles]
        fed = known.z if self.feeds else None
        along_d, along_v, z = _stretch_from_anchor(
            block.total(parts, 1), aim - known.norms, fed, 1 / self.rate, step.mu, step.given_mu
        )
        for tile in reversed(self.tiles):
            shares = block.on_tile(along_d, tile), block.on_tile(along_v, tile)
            _finish(tile, v_of, partial(_combine, tile.start, base.move(tile), *shares))
        return z


def _finish(
    tile: Tile, begun: Callable[[Tile], tuple[Tensor, Tensor]], edit: Callable[[Tensor], None]
) -> None:
    """Store what ``edit`` makes of the first pass's tensor. That waits in ``direct`` if it can."""
    if tile.direct is not None:
        edit(tile.direct)
    else:
        edit(point := begun(tile)[0])
        tile.store(point)


def _offset(x: Tensor, center: Tensor | None) -> Tensor:
    return x if center is None else x - center


@fusable
def _norms(x: Tensor, center: Tensor | None, dims: Dims) -> Tensor:
    return sum_of_squares(_offset(x, center), dims)


@fusable
def _pushed(gradient: Tensor, x: Tensor, center: Tensor | None, z: Tensor) -> Tensor:
    """g + Jᵀz."""
    return gradient.addcmul(_offset(x, center), z, value=2)


@fusable
def _end(
    x: Tensor,
    center: Tensor | None,
    move: Tensor,
    factor: float,
    fed: Tensor | None,
    dims: Dims,
    out: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """x + u, where u is factor·move with the force that was ``fed`` taken out, and its norms."""
    offset = _offset(x, center)
    end = plus(offset, move, factor, out)
    if fed is not None:
        end.addcmul_(offset, fed, value=2)
    return end, sum_of_squares(end, dims)


@fusable
def _shrink(center: Tensor | None, t: Tensor, end: Tensor) -> None:
    end.div_(t)
    if center is not None:
        end.add_(center)


@fusable
def _products(
    start: Tensor,
    center: Tensor | None,
    d: Tensor,
    scaling: Scaling,
    dims: Dims,
    out: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """v, and x·v, v·v, x·d, v·d and d·d in each row."""
    x = _offset(start, center)
    v = scaling.weigh(x, out)
    return v, torch.stack([inner(*pair, dims) for pair in [(x, v), (v, v), (x, d), (v, d), (d, d)]])


@fusable
def _combine(x: Tensor, d: Tensor, along_d: Tensor, along_v: Tensor, v: Tensor) -> None:
    plus(x, v, along_v, v).addcmul_(d, along_d)


def _excess(half: Tensor, t1: Tensor | None, pressure: Tensor | float) -> Tensor:
    """t − 1 for (t − 1)(t − t0) = 2·pressure·t²/(t + t1), and t0 = 2·half + 1 is on the boundary.

    The right side varies slowly, so each round holds it fixed and solves the quadratic. That is
    for a μ that the user gave. The automatic one is good only to a factor anyway, and without a
    ``t1`` the right side is taken as the pressure, its value for a short step on the boundary.
    """
    if t1 is None:
        return (half.square() + pressure).sqrt() + half
    t = (2 * half + 1).clamp_min(1)
    for _ in range(_ROUNDS):
        excess = (half.square() + 2 * pressure * t.square() / (t + t1)).sqrt() + half
        t = excess + 1
    return excess


@fusable
def _stretch_from_center(
    norms: Tensor, aim: Any, weight: float, mu: float, exact: bool
) -> tuple[Tensor, Tensor]:
    """t and z, from the squared ``norms`` of x + u."""
    half = (norms / (4 * aim)).sqrt() - 0.5
    excess = _excess(half, 2 * half + 1 if exact else None, weight * mu / aim)
    return excess + 1, excess / (2 * weight)


@fusable
def _stretch_from_anchor(
    products: Tensor, room: Tensor, fed: Tensor | None, usual: float, mu: float, exact: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The factors of d and v in x + d/t + (k/t − c)v, with c = 2/κ and k = c + 2·fed, and z.

    In this form, the error of an inner product counts only in proportion to the step. At the centre
    v is 0, and c takes its ``usual`` size.
    """
    xv, vv, xd, vd, dd = products.to(WIDE).unbind()
    c = torch.where(vv > 0, xv / vv, usual).clamp(1e-150, 1e150)
    k = c if fed is None else c.add(fed, alpha=2)
    depth = c * xv  # ‖x‖² − ‖a‖²
    room = (room + depth).maximum(depth / 2)  # What the anchor leaves below the aim.
    tilt = xd.addcmul(c, vd, value=-1)  # a·(x + u − a)
    length = dd.addcmul(k, vd.addcmul(k, vv, value=0.5), value=2)  # ‖x + u − a‖²
    root = (length * room).addcmul(tilt, tilt).abs().sqrt()
    t1 = (root - tilt) / room if exact else None
    excess = _excess((root + tilt - room) / (2 * room), t1, mu / (c * room))
    along_d = (excess + 1).reciprocal()
    return along_d, k * along_d - c, excess * c / 2
