"""The solver for a callable with one output: three inner products, then ``barrier_step``.

The output is modelled as a quadratic along the step. Its curvature κ is learned, for each of the
two bounds, from how far each trial point departs from the linear model. κ is kept per unit of
learning rate, so that a scheduler does not make it stale.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._functions._function import Function
from .._vector import ceiling, dot, storable
from ._barrier import Products, barrier_step
from ._layout import Layout
from ._margin import SOLVES, TRIALS, curvature_decay, required_slack, shortening
from ._multipliers import MAX_FORCE, smoothed
from ._protocol import Gradients, Move, Outcome, Solver, Start, Step
from ._rounding import NOISE, measured_roundoff, trouble
from ._slots import Slot

_SAFETY = 1.2
"""The model uses this multiple of κ."""

_MAX_RISE = 1e3
"""One trial's rise counts for at most this many times the slack plus the linear change.

A very steep function or a NaN would otherwise set a κ that takes hundreds of steps to decay.
"""

_CUT = 1e-2
"""A step counts as cut if less than this share is left. At a kink, κ leaves a few thousandths."""


class _Trial(NamedTuple):
    """The step d = γ·shrink·(u − zWJᵀ) for a signed z, with J·d and ‖d‖²."""

    z: float
    gamma: float
    shrink: float
    slope: float
    length: float


@dataclass
class _Output:
    """The output at the start, and what trials show. Side 1 is the upper bound, −1 the lower."""

    value: float
    lower: float
    upper: float
    roundoff: float
    kappa: dict[int, float]
    aim: float = 0.0
    min_slack: float = 0.0
    """The slack that a trial must leave to pass. Trials target the larger slack ``aim``."""
    deeper: float = 0.0
    """How much further in to aim, after misses that rounding may have caused."""
    bias: float = 0.0
    """The model's measured error. It is used only if the bounds are about that close together."""
    earlier: tuple[float, float] | None = None
    """The bias of the trial before and its error, for the secant method."""

    def slack(self, side: int, value: float) -> float:
        return self.upper - value if side > 0 else value - self.lower

    def nearer(self, value: float) -> int:
        return 1 if self.slack(1, value) <= self.slack(-1, value) else -1

    def least_slack(self, value: float) -> float:
        return min(self.upper - value, value - self.lower) if math.isfinite(value) else -math.inf


class OneOutput(Solver):
    """Solves the model exactly, so that an ordinary step needs one gradient and one check."""

    def __init__(self, function: Function, slots: list[Slot]) -> None:
        super().__init__([function], slots)
        self._function, self._layout, self.barriers = function, Layout(slots), function.size
        self.layouts = [self._layout]
        self._ceiling = min(ceiling(slot.dtype) for slot in slots)

    def begin(self, step: Step) -> Start:
        function, layout = self._function, self._layout
        roundoff, at = measured_roundoff(function, step), function.evaluate()
        found, (lower, upper) = at.gradient(), function.band()
        jacobian = layout.join(lambda s: 0 * s.x if (j := found.get(s.param)) is None else j)
        known = step.memory.get(function, {})
        z = float(known["multipliers"][0]) if known else 0.0
        j_squared = function.shards.sum(dot(jacobian, jacobian))

        def add_force(gradients: Gradients) -> None:
            if self.adds_force:
                parts = zip(layout.gather(gradients.dense), jacobian, layout.scratch())
                pushed = [torch.add(g, j, alpha=storable(z), out=out) for g, j, out in parts]
                gradients.update(layout.split(pushed))

        checks = [lower - at.value, at.value - upper, j_squared - self._ceiling**2]
        start = [at.value, lower, upper, roundoff, j_squared]
        return Start(checks, add_force, partial(self._correct, step, known, start, jacobian, z))

    def _correct(
        self,
        step: Step,
        known: dict[str, Any],
        start: list[Tensor],
        jacobian: list[Tensor],
        z: float,
        move: Move,
    ) -> Outcome:
        function, layout, rate = self._function, self._layout, self.rate
        applied = z * self.adds_force
        starts, points = move.start.joined(layout), layout.gather(move.end.__getitem__)
        steps = [
            torch.sub(y, x, out=None if y is spare else spare)
            for y, x, spare in zip(points, starts, layout.scratch())
        ]
        w = move.soft_weights(layout, function.shards)
        products, (value, lower, upper, roundoff, j_squared) = self._read(
            step, steps, jacobian, w, start
        )
        if not all(map(math.isfinite, products)):
            return self.give_up(step, move, function)
        u = products.with_force(-applied)  # The step that the loss alone would have made.

        kappa = dict(zip((-1, 1), known.get("kappa", [0.0] * 2)))
        output = _Output(value, lower, upper, roundoff, kappa)
        slack, width, margin = output.least_slack(value), upper - lower, step.margin
        theta0 = (known and float(known["theta0"][0])) or margin.first(slack)
        theta = 0.0 if function.equality else min(margin.theta(theta0, roundoff), width / 8)
        output.min_slack = required_slack(theta, slack)
        output.aim = width / 2 if function.equality else min(margin.aim(theta, roundoff), width / 2)
        memory: dict[str, Any] = {"multipliers": [z], "theta0": [theta0], "floor": [roundoff]}

        # Solve the model, store its point, and evaluate there. Each failure improves the model.
        for attempt in range(TRIALS):
            trial = _trial(output, u, step.mu, rate, attempt)
            scale = trial.gamma * trial.shrink
            for y, x, d, j, own in zip(points, starts, steps, jacobian, w):
                torch.add(x, d, alpha=scale, out=y)
                _add_weighted(y, j, own, scale * (applied - trial.z))
            layout.write(points)
            (now,) = step.ranks.read(function.evaluate().value)
            seen = _curvature(output, trial, now, u.gram, rate)
            if output.least_slack(now) >= output.min_slack and output.least_slack(now) > 0:
                break
            _learn(output, trial, now, seen, rate, attempt)
        else:
            outcome = self.give_up(step, move, function)
            outcome.memory[function] = memory | {
                "kappa": [*output.kappa.values()],
                "troubled": True,
            }
            return outcome

        # The point is inside. What remains is to update z and κ for the next step.
        if not step.low_rate and math.isfinite(trial.z) and attempt < SOLVES:
            is_limited = self.adds_force and j_squared
            most = MAX_FORCE * step.usual_norm / math.sqrt(j_squared) if is_limited else math.inf
            z = smoothed(z, trial.z, self)
            memory["multipliers"] = [math.copysign(min(abs(z), most), z)]
        fading = curvature_decay(trial.shrink)
        memory["kappa"] = [max(side * seen, fading * k) for side, k in output.kappa.items()]
        # A gradient spike counts as a step of the usual size.
        usual = min(u.length, 1.05 * known.get("usual", 0.0) or u.length)
        share = scale * (math.sqrt(u.length / usual) if u.length else 1.0)
        outcome = Outcome(gamma=trial.gamma, cut=function if share < _CUT else None)
        if not function.equality:
            outcome.max_value, outcome.theta = -output.least_slack(now), output.min_slack
        hindered = attempt > 1 or share < 0.5 or slack < min(roundoff, width / 8)
        outcome.memory[function] = memory | {"usual": usual} | trouble(known, step, hindered)
        return outcome

    def _read(
        self, step: Step, d: list[Tensor], jacobian: list[Tensor], w: list[Any], start: list[Tensor]
    ) -> tuple[Products, list[float]]:
        """The products of the step ``d``, and the numbers in ``start``, which end with ‖J‖²."""
        is_uniform = not any(map(torch.is_tensor, w)) and len(set(w)) == 1
        terms = [dot(d if is_uniform else map(torch.div, d, w), d), dot(jacobian, d)]
        terms += [] if is_uniform else [dot(map(torch.mul, jacobian, w), jacobian)]
        sums, numbers = step.ranks.read_all([self._function.shards.sum(torch.stack(terms))], start)
        if is_uniform:  # One number for W spares three passes.
            sums = [sums[0] / w[0], sums[1], numbers[-1] * w[0]]
        return Products(*sums), numbers


def _add_weighted(point: Tensor, jacobian: Tensor, w: Any, factor: float) -> None:
    if isinstance(w, Tensor):
        point.addcmul_(jacobian, w, value=storable(factor))
    else:
        point.add_(jacobian, alpha=storable(factor * w))


def _trial(output: _Output, u: Products, mu: float, rate: float, attempt: int) -> _Trial:
    """The next step to try: the model's solution, for the bound that the step u approaches."""
    short, value = shortening(attempt), output.value + output.bias
    side = output.nearer(value + u.slope * short)
    toward = u._replace(slope=side * u.slope).times(short)
    room = output.slack(side, value) - output.aim
    mu = max(mu * short, 1e-15 * toward.length, 1e-100)
    if output.aim >= (output.upper - output.lower) / 2:
        mu = 1e-100  # The aim is the middle of the band, where the two barriers cancel.
    elif not output.bias:  # From nearer than the aim, back away by no more than rounding needs.
        most = math.sqrt(u.gram * toward.length)  # The effect of a move as long as u.
        room = max(max(room, -output.roundoff, -most / 10) - output.deeper, -most)
    spare = output.slack(side, output.value) - output.min_slack
    allowed = spare - min(spare, output.roundoff) / 2  # Rounding needs room too.
    z, shrink, gamma = barrier_step(toward, _SAFETY * rate * output.kappa[side], mu, room, allowed)
    gamma = 1.0 if output.bias else gamma
    d = toward.with_force(z).times(shrink * gamma)
    return _Trial(side * z / short, gamma * short, shrink, side * d.slope, d.length)


def _curvature(output: _Output, trial: _Trial, now: float, gram: float, rate: float) -> float:
    """The signed κ that a trial shows beyond rounding. A NaN counts against the nearer bound."""
    most = output.least_slack(output.value) + math.sqrt(gram * trial.length)
    rise = now - output.value - trial.slope
    if not math.isfinite(rise):
        rise = 4 * most * output.nearer(output.value + trial.slope)
    size, length = min(abs(rise) - NOISE * output.roundoff, _MAX_RISE * most), trial.length * rate
    return math.copysign(min(2 * size / length, 1e150), rise) if min(size, length) > 0 else 0.0


def _learn(
    output: _Output, trial: _Trial, now: float, seen: float, rate: float, attempt: int
) -> None:
    """Correct the model after a trial that ended outside, with the output at ``now``."""
    miss, width = now - output.value - trial.slope, output.upper - output.lower
    is_narrow = bool(output.bias) or width < 4 * (abs(miss) + output.roundoff)
    if not output.bias or not math.isfinite(miss):
        again = 2 if attempt and seen and not is_narrow else 1
        output.kappa = {side: max(k, side * seen) * again for side, k in output.kappa.items()}
    used, earlier, output.earlier = output.bias, output.earlier, None
    output.bias = 0.0
    output.deeper = min(output.deeper + min(NOISE * output.roundoff, abs(miss)), width / 8)
    if is_narrow and math.isfinite(miss) and attempt + 1 != SOLVES:
        side = 1 if trial.z > 0 else -1
        output.bias = miss - side * _SAFETY * rate * output.kappa[side] * trial.length / 2
        wrong = output.bias - used
        if earlier and abs(wrong - earlier[1]) > NOISE * output.roundoff:  # The secant method.
            output.bias = used - wrong * (used - earlier[0]) / (wrong - earlier[1])
        output.earlier = (used, wrong) if used else None
