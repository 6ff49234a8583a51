"""The step under a callable with one output: three inner products, then arithmetic on the host.

The output is modelled as c + J·d ± ½κ‖d‖², in the norm of 1/W, with a κ for each of its two bounds
that is learned from the rise that each step shows. κ is kept per unit of learning rate, so that a
scheduler does not make it stale.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._functions._function import Function
from ..._gamma import longest_fraction
from ..._solver import (
    BaseStep,
    Outcome,
    Scaling,
    Slot,
    Solver,
    Start,
    Step,
    Tile,
    Trial,
    flat_tiles,
    fusable,
    plus,
)
from ..._solver._margin import SOLVES, TRIALS, forgetting, kept, shortening
from ..._vector import WIDE, ceiling, inner, norms
from ._levels import NOISE, rounding_level, trouble
from ._pace import STRONGEST, followed

_SAFETY = 1.2
"""The model uses this multiple of κ."""

_LEAP = 1e3
"""One trial may show a rise of at most this many times the slack and the first-order change.
An exponential wall or a NaN would otherwise set a κ that takes hundreds of steps to forget."""

_DAMPED = 1e-2
"""A step counts as cut if less than this share is left. At a kink, κ leaves a few thousandths."""

_TINY = 1e-290

Gradient = dict[Tile, Tensor]


class _Products(NamedTuple):
    """‖m‖², J·m and JWJᵀ for the base optimizer's move m, made with the multiplier ``fed``."""

    energy: float
    slope: float
    gram: float
    fed: float

    def at(self, z: float) -> tuple[float, float]:
        """J·u and ‖u‖² for u = m + (fed − z)WJᵀ."""
        change = self.fed - z
        length = self.energy + change * (2 * self.slope + change * self.gram)
        return self.slope + change * self.gram, max(length, 0.0)


class _Move(NamedTuple):
    """The step d = γ·shrink·(u − zWJᵀ) for a signed z, with J·d and ‖d‖²."""

    z: float
    gamma: float
    shrink: float
    slope: float
    length: float


@dataclass
class _Row:
    """The output at the start, and what trials teach. Side 1 is the upper bound, −1 the lower."""

    value: float
    lower: float
    upper: float
    floor: float
    kappa: dict[int, float]
    aim: float = 0.0
    kept: float = 0.0
    deeper: float = 0.0
    """How much further in to aim, after misses that rounding may have caused."""
    bias: float = 0.0
    """What the model was seen to miss, once the band has proved narrower than that."""
    earlier: tuple[float, float] | None = None
    """The bias of the trial before, and by how much it was wrong."""

    def slack(self, side: int, value: float) -> float:
        return self.upper - value if side > 0 else value - self.lower

    def nearer(self, value: float) -> int:
        return 1 if self.slack(1, value) <= self.slack(-1, value) else -1

    def least_slack(self, value: float) -> float:
        return min(self.upper - value, value - self.lower) if math.isfinite(value) else -math.inf


class OneRow(Solver):
    """Solves the model exactly, so that an ordinary step needs one gradient and one check."""

    def __init__(self, function: Function, slots: list[Slot]) -> None:
        super().__init__([function], flat_tiles(slots))
        self._function, self.rows = function, function.size
        self._ceiling = min(ceiling(slot.dtype) for slot in slots)

    def begin(self, step: Step) -> Start:
        function, known = self._function, step.memory.get(self._function, {})
        floor, at = rounding_level(function, step), function.evaluate()
        gradient, (lower, upper) = {t: t.gather(at.gradient()) for t in self.tiles}, function.band()
        z = float(known["multipliers"][0]) if known else 0.0

        def force(tile: Tile, loss_gradient: Tensor) -> Tensor:
            return loss_gradient.add(gradient[tile], alpha=_storable(z))

        checks, start = [lower - at.value, at.value - upper], [at.value, lower, upper, floor]
        if self.feeds:  # Otherwise no moment is at risk, and the products will tell.
            sizes = norms(list(gradient.values()), function.device)
            checks.append(sizes - self._ceiling)
            start.append((step.levels.norm() / sizes.norm()).view(1))
        solve = partial(self._solve, step, known, start, gradient, z)
        return Start(checks, force if self.feeds else None, solve)

    def _solve(
        self,
        step: Step,
        known: dict[str, Any],
        start: list[Tensor],
        gradient: Gradient,
        z: float,
        base: BaseStep,
    ) -> Trial:
        function, rate = self._function, self.rate
        base = base.softened(self.tiles, function.shards)
        parts = [_products(*base.factors(t), gradient[t], base.scaling(t)) for t in self.tiles]
        sums = function.shards.sum(sum(parts[1:], parts[0].to(WIDE)))
        energy, slope, gram, value, lower, upper, floor, *balancing = yield [sums, *start].copy
        if not gram < math.inf:
            raise function.bad_gradient()
        products = _Products(energy, slope, gram, z if self.feeds else 0.0)

        row = _Row(value, lower, upper, floor, dict(zip((-1, 1), known.get("kappa", [0.0] * 2))))
        slack, width = row.least_slack(value), upper - lower
        theta0 = (known and float(known["theta0"][0])) or step.margin.first(slack)
        theta = 0.0 if function.equality else min(step.margin.theta(theta0, floor), width / 8)
        row.kept = kept(theta, slack)
        row.aim = width / 2 if function.equality else min(step.margin.aim(theta, floor), width / 2)
        memory = {"multipliers": [z], "theta0": [theta0], "floor": [floor]}

        for attempt in range(TRIALS):
            move = _move(row, products, step.mu, rate, attempt)
            self._store(base, gradient, move, products.fed)
            (now,) = yield lambda: [function.evaluate().value]
            seen = _curvature(row, move, now, gram, rate)
            if row.least_slack(now) >= row.kept and row.least_slack(now) > 0:
                break
            _learn(row, move, now, seen, rate, attempt)
        else:
            memory["kappa"] = list(row.kappa.values())
            return (yield from self.give_up(function, {function: memory | {"troubled": True}}))

        if not step.low_rate and math.isfinite(move.z) and attempt < SOLVES:
            most = STRONGEST * balancing[0] if balancing else math.inf
            z = followed(z, move.z, self)
            memory["multipliers"] = [math.copysign(min(abs(z), most), z)]
        fading = forgetting(move.shrink)
        memory["kappa"] = [max(side * seen, fading * k) for side, k in row.kappa.items()]
        # A gradient spike counts as a step of the usual size.
        energy = products.at(0.0)[1]
        usual = min(energy, 1.05 * known.get("usual", 0.0) or energy)
        share = move.gamma * move.shrink * (math.sqrt(energy / usual) if energy else 1.0)
        peak = -math.inf if function.equality else -row.least_slack(now)
        outcome = Outcome(peak, math.inf if function.equality else row.kept, move.gamma)
        hindered = attempt > 1 or share < 0.5 or slack < min(floor, width / 8)
        outcome.memory[function] = memory | {"usual": usual} | trouble(known, step, hindered)
        outcome.cut = function if share < _DAMPED else None
        return outcome

    def _store(self, base: BaseStep, gradient: Gradient, move: _Move, fed: float) -> None:
        scale = move.gamma * move.shrink
        for tile in self.tiles:
            direction, factor = base.factors(tile)
            along = _storable(scale * factor), _storable(scale * (fed - move.z))
            tile.write(_point, tile.start, direction, gradient[tile], base.scaling(tile), *along)


@fusable
def _products(direction: Tensor, factor: float, gradient: Tensor, scaling: Scaling) -> Tensor:
    """``_Products`` on one tile, for the move factor·direction."""
    inverse, slope = scaling.inverse(), inner(gradient, direction) * factor
    if isinstance(inverse, Tensor) and inverse.dim():
        energy, gram = inner(direction * inverse, direction), inner(gradient / inverse, gradient)
        return torch.stack([energy * factor**2, slope, gram])
    energy = inner(direction, direction) * (factor**2 * inverse)
    return torch.stack([energy, slope, inner(gradient, gradient) / inverse])


@fusable
def _point(
    start: Tensor,
    move: Tensor,
    gradient: Tensor,
    scaling: Scaling,
    scale: float,
    push: float,
    out: Tensor | None,
) -> Tensor:
    inverse, point = scaling.inverse(), plus(start, move, scale, out)
    if torch.compiler.is_compiling():  # There the numbers are tensors, which no alpha may be.
        return point.add_(push * gradient / inverse)
    if isinstance(inverse, Tensor):
        return point.addcdiv_(gradient, inverse, value=push)
    return point.add_(gradient, alpha=_storable(push / inverse))


def _storable(factor: float) -> float:
    """``factor`` within the range of float32, outside which the kernels refuse it."""
    return max(-3e38, min(factor, 3e38))


def _move(row: _Row, products: _Products, mu: float, rate: float, attempt: int) -> _Move:
    """The step that the model asks for, against the bound to which the base step comes nearer."""
    (slope, energy), gram, short = products.at(0.0), products.gram, shortening(attempt)
    slope, energy, value = slope * short, energy * short**2, row.value + row.bias
    side = row.nearer(value + slope)
    kappa, slack = _SAFETY * rate * row.kappa[side], row.slack(side, value)
    room, mu = slack - row.aim, max(mu * short, 1e-15 * energy, 1e-100)
    if row.aim >= (row.upper - row.lower) / 2:
        mu = 1e-100  # The aim is the middle of the band, where the two barriers cancel.
    elif not row.bias:  # A start nearer to the bound than the aim backs away only from rounding.
        most = math.sqrt(gram * energy)  # The effect of a move as long as the base step.
        room = max(max(room, -row.floor, -most / 10) - row.deeper, -most)
    z = _multiplier(gram, side * slope, energy, kappa, room, mu)
    shrink = 1 / (1 + kappa * z)
    slope, length = products.at(side * z / short)
    slope, length = slope * short * shrink, length * (short * shrink) ** 2
    gamma = 1.0
    if not row.bias:
        spare = row.slack(side, row.value) - row.kept
        allowed = spare - min(spare, row.floor) / 2  # Rounding needs room too.
        gamma = min(gamma, longest_fraction(side * slope, kappa * length / 2, allowed))
    return _Move(side * z / short, gamma * short, shrink, slope * gamma, length * gamma**2)


def _multiplier(
    gram: float, slope: float, energy: float, kappa: float, room: float, mu: float
) -> float:
    """The z with z·slack = μ. The slack is depth·(z − z0)(t + t0)/t², where t = 1 + κz."""
    depth = max(kappa * room + gram / 2, gram / 4, _TINY)
    t0 = math.sqrt(max(kappa * (kappa * energy + 2 * slope) + gram, 0.0) / (2 * depth))
    z0 = (kappa * energy / 2 + slope - room) / (depth * (t0 + 1))
    if gram == 0 and (z0 < -1e100 or not kappa):
        return mu / room if room > 0 else 0.0
    z = max(z0, 0.0)
    for _ in range(50):
        t = 1 + kappa * z
        product = mu * t / (depth * (1 + t0 / t))
        root = math.hypot(z0, 2 * math.sqrt(product))
        z, previous = (z0 + root) / 2 if z0 > 0 else 2 * product / (root - z0 + _TINY), z
        if abs(z - previous) <= 1e-9 * z:
            break
    return z


def _curvature(row: _Row, move: _Move, now: float, gram: float, rate: float) -> float:
    """The signed κ that a trial shows beyond rounding. A NaN counts against the nearer bound."""
    most = row.least_slack(row.value) + math.sqrt(gram * move.length)
    rise = now - row.value - move.slope
    if not math.isfinite(rise):
        rise = 4 * most * row.nearer(row.value + move.slope)
    size, length = min(abs(rise) - NOISE * row.floor, _LEAP * most), move.length * rate
    return math.copysign(min(2 * size / length, 1e150), rise) if min(size, length) > 0 else 0.0


def _learn(row: _Row, move: _Move, now: float, seen: float, rate: float, attempt: int) -> None:
    """Mend the model after a trial that ended outside, at ``now``."""
    miss, width = now - row.value - move.slope, row.upper - row.lower
    is_narrow = bool(row.bias) or width < 4 * (abs(miss) + row.floor)
    if not row.bias or not math.isfinite(miss):
        again = 2 if attempt and seen and not is_narrow else 1
        row.kappa = {side: max(k, side * seen) * again for side, k in row.kappa.items()}
    used, earlier, row.earlier = row.bias, row.earlier, None
    row.bias, row.deeper = 0.0, min(row.deeper + min(NOISE * row.floor, abs(miss)), width / 8)
    if is_narrow and math.isfinite(miss) and attempt + 1 != SOLVES:
        side = 1 if move.z > 0 else -1
        row.bias = miss - side * _SAFETY * rate * row.kappa[side] * move.length / 2
        wrong = row.bias - used
        if earlier and abs(wrong - earlier[1]) > NOISE * row.floor:  # The secant method.
            row.bias = used - wrong * (used - earlier[0]) / (wrong - earlier[1])
        row.earlier = (used, wrong) if used else None
