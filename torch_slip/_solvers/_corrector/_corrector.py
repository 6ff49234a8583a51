"""The step under callables with many outputs, or beside built-in sets: predict, measure, correct.

The base step on g + Jᵀz is stored and the callables are evaluated there, so the measured values
hold all curvature and rounding. Corrections along WJᵀe then move them into their bands. If that
fails, the step is shortened. Vectors over the outputs are kept on the host.
"""

from __future__ import annotations

import math
from dataclasses import replace
from operator import is_

import torch
from torch import Tensor

from ..._functions._function import Function
from ..._vector import WIDE, ceiling, dot
from .._layout import Layout
from .._margin import CUT
from .._multipliers import MAX_FORCE, smoothed
from .._protocol import Gradients, Memory, Move, Outcome, Solver, Start, Step
from .._rounding import NOISE, measured_roundoff, trouble
from .._slots import Slot
from ._bands import Bands, Bounds, recalled
from ._corrections import Corrections
from ._gram import Gram
from ._outputs import Outputs, joined, to_device
from ._trials import Trials

_SHORTENINGS = 8

_FIRST = {"gamma": 1.0, "curvature": 0.0, "usual": 0.0, "margin": 0.0}
"""The first values of what is learned from step to step.

``gamma`` is the γ that is expected to pass, and ``margin`` is that of ``Corrections``. Per unit of
learning rate, ``curvature`` is the part of that of zᵀc which shortens the step, and ``usual`` is
the typical squared length of a step.
"""


class Corrector(Solver):
    """Corrects the step for ``functions``. Each trial point also goes through the ``sets``.

    ``sets`` are the solvers of the built-in sets on the same parameters, and ``bare`` the slots
    that are in none of them.
    """

    def __init__(self, functions: list[Function], slots: list[Slot], sets: list[Solver]) -> None:
        super().__init__(functions + [block for solver in sets for block in solver.blocks], slots)
        taken = {slot for solver in sets for slot in solver.slots}
        self.bare = [slot for slot in slots if slot not in taken]
        self.functions, self.sets, self.layout = functions, sets, Layout(slots)
        self.layouts = [self.layout]
        self.barriers = sum(f.size for f in functions) + sum(solver.barriers for solver in sets)
        self._roundoffs: list[Tensor] = []

    def remembered(self) -> Memory:
        return {b: known for solver in self.sets for b, known in solver.remembered().items()}

    def begin(self, step: Step) -> Start:
        roundoffs = [measured_roundoff(function, step) for function in self.functions]
        if not (self._roundoffs and all(map(is_, roundoffs, self._roundoffs))):
            self.bounds, self._roundoffs = Bounds.of(self.functions, roundoffs), roundoffs
        own = _CorrectorStep(self, step)
        return Start(own.checks, own.add_force, own.correct)


class _CorrectorStep:
    """One step of a ``Corrector``."""

    def __init__(self, solver: Corrector, step: Step) -> None:
        self._solver, self._step, functions, bounds = solver, step, solver.functions, solver.bounds
        z = recalled(functions, step, "multipliers")
        self._z = z * (torch.where(z > 0, bounds.upper, bounds.lower).abs() < math.inf)
        at = Outputs(functions, solver.layout)
        self._start, self._force = at.value, at.vjp(to_device(self._z, at.value.device))
        self._force_norm = functions[0].shards.sum(dot(self._force, self._force)).sqrt()
        self._sets = [own.begin(step) for own in solver.sets]
        lower, upper = map(joined, zip(*(function.band() for function in functions)))
        self.checks = [torch.maximum(lower - at.value, at.value - upper).amax()]
        self.checks += [self._force_norm - ceiling(WIDE)]
        self.checks += [check for start in self._sets for check in start.checks]
        # The gradient of a single output is at hand now, and serves its first correction too.
        self._single = at if len(z) == 1 else None

    def add_force(self, gradients: Gradients) -> None:
        layout, most = self._solver.layout, MAX_FORCE * self._step.usual_norm
        self._applied = (most / self._force_norm).nan_to_num(1.0).clamp_max(1)
        parts = zip(layout.gather(gradients.dense), self._force, layout.scratch())
        pushed = [torch.addcmul(g, force, self._applied, out=out) for g, force, out in parts]
        gradients.update(layout.split(pushed))
        for start in self._sets:
            start.add_force(gradients)

    def correct(self, base: Move) -> Outcome:
        """Shorten the step until corrections bring it inside."""
        solver, step, rate = self._solver, self._step, self._solver.rate
        functions, known = solver.functions, _FIRST | step.memory.get(solver.functions[0], {})
        trials = Trials(functions, solver.layout, solver.bare, self._sets, base, step.ranks)
        stable = 1 / (1 + rate * known["curvature"])  # A longer step would oscillate.
        first = min(known["gamma"], stable)
        value, length, spread, curvature = self._predict(trials, first)
        bands, gram, old = self._bands, Gram(known, self._z), self._z
        usual = min(max(length, 0.98 * known["usual"]), 1.1 * known["usual"] or length)
        longest = max(length, usual)
        corrections = Corrections(trials, bands, gram, bool(self._sets), longest, known["margin"])

        # Correct the predicted point. Each time that fails, start again from a shorter step.
        z: Tensor | None = None
        for attempt in range(_SHORTENINGS):
            if attempt:
                trials.predict(trials.gamma * 0.3**attempt)
                (value, _), gram.uses = trials.evaluate(), gram.uses + 64
            gamma = trials.gamma
            if not old.any() and (bands.bounds.slack(value) >= bands.least).all():
                z = old
            elif value.isfinite().all():
                trials.at = self._single if self._single and not attempt else trials.at
                gram.refresh(trials, value, rate, step.number)
                # Shortening helps only if the margins do not shrink with the step.
                sizes = gamma * rate, spread * math.sqrt(gamma), min(stable / gamma, 4.0)
                value, z = corrections.run(value, old, *sizes, step.mu if step.given_mu else None)
            if z is not None:
                break

        # What remains is to update the multipliers and the estimates for the next step.
        if z is None or step.low_rate or gamma < CUT:
            memory = bands.memory(old)
        else:  # Plain SGD takes the new multipliers whole, so none may be far too large.
            new = smoothed(old, z, solver) if solver.adds_force else bands.released(z, value)
            memory = bands.memory(new)
        fading = 0.97 if first > 0.03 else 0.5  # A huge curvature comes from a spike.
        memory[functions[0]] |= gram.memory() | {
            "gamma": min(1.5 * (max(gamma, first / 10) if attempt else known["gamma"]), 1.0),
            "curvature": max(_unstable(curvature, solver), fading * known["curvature"]),
            "usual": usual,
            "margin": corrections.margin,
        }
        for function in functions:
            memory[function] |= trouble(known, step, attempt > 1 or gamma < 0.5)
        if z is None:
            return replace(solver.give_up(step, base, bands.culprit(value)), memory=memory)
        cut = bands.culprit(value) if gamma**2 * length < CUT**2 * min(usual, length) else None
        own = Outcome(*bands.extremes(value), gamma, memory, cut=cut)
        return Outcome.of_all([own, *trials.outcomes])

    def _predict(self, trials: Trials, gamma: float) -> tuple[Tensor, float, float, float]:
        """Take the fraction ``gamma`` of the base step, and measure it in one read.

        Returns the outputs there, the base step's squared length per unit of learning rate, the
        root mean square of the move after the sets' projections, and the curvature of zᵀc along it.
        """
        solver, rate = self._solver, self._solver.rate
        trials.predict(gamma)
        taken = trials.taken()
        numbers = [self._applied, trials.dot(self._force, taken)]
        numbers += map(trials.squared_length, (trials.step, taken))
        del taken, self._force
        value, rest = trials.evaluate(torch.stack(numbers).nan_to_num(0.0, 0.0, 0.0), self._start)
        (applied, slope, length, moved), start = rest[:4].tolist(), rest[4:]
        self._z = z = self._z * applied
        self._bands = Bands(solver.functions, solver.bounds, self._step, start)
        rise = (
            float(z.dot(value - start) - NOISE * z.abs().dot(solver.bounds.roundoff))
            - applied * slope
        )
        curvature = min(2 * rise / moved / rate, 1e100) if moved and 0 < rise < math.inf else 0.0
        return value, length / rate, math.sqrt(moved / trials.size) / gamma, curvature


def _unstable(curvature: float, solver: Solver) -> float:
    """The part of the ``curvature`` of zᵀc that the base optimizer cannot bear by itself.

    Gradient descent diverges once γ·rate times the whole curvature is above 2, so plain SGD must
    leave room for the loss's part. Momentum raises that limit, and an adaptive W falls to meet it,
    so their γ is cut only to 2/(rate·curvature).
    """
    return curvature / 2 - 1 / solver.rate if solver.adds_force else curvature
