"""The step under callables with many outputs, or beside built-in sets: predict, measure, correct.

The base step on g + Jᵀz is stored and the callables are evaluated there, so the measured values
hold all curvature and rounding. A correction along WJᵀe then moves them into their bands. Its e
comes from a Gram matrix, which only steers and may be many steps old.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._functions._function import Function
from ..._vector import WIDE, ceiling, dot
from .._layout import Layout
from .._margin import CUT
from .._multipliers import STRONGEST, followed
from .._protocol import Gradients, Memory, Move, Outcome, Solver, Start, Step
from .._rounding import NOISE, trouble
from .._slots import Slot, store
from ._bands import Bands
from ._multipliers import change_of
from ._outputs import Outputs
from ._pace import Pace
from ._steering import Steering

_SHORTENINGS = 8
_CORRECTIONS = 8
_PATIENT_CORRECTIONS = 3
"""After this many, corrections go on only while each mends much of what is left."""

Parts = list[Tensor]
"""A vector in the solver's layout."""


class Corrector(Solver):
    """Corrects the move that it hands to the solvers of the ``sets`` that overlap the callables."""

    def __init__(self, functions: list[Function], slots: list[Slot], sets: list[Solver]) -> None:
        super().__init__(functions + [block for solver in sets for block in solver.blocks], slots)
        taken = {slot for solver in sets for slot in solver.slots}
        self.bare = [slot for slot in slots if slot not in taken]
        """The slots that are in none of the sets."""
        self.functions, self.sets, self.layout = functions, sets, Layout(slots)
        self.barriers = sum(f.size for f in functions) + sum(solver.barriers for solver in sets)

    def dot(self, left: Parts, right: Parts) -> Tensor:
        return self.functions[0].shards.sum(dot(left, right))

    def remembered(self) -> Memory:
        return {b: known for solver in self.sets for b, known in solver.remembered().items()}

    def begin(self, step: Step) -> Start:
        bands, layout = Bands(self.functions, step), self.layout
        pace = Pace(*step.memory.get(self.functions[0], {}).get("pace", ()))
        at = Outputs(self.functions, layout)
        force = at.pull(bands.z)
        size = self.dot(force, force).sqrt()
        starts = [solver.begin(step) for solver in self.sets]

        def push(gradients: Gradients) -> None:
            share = (STRONGEST * step.usual_norm / size).nan_to_num(1.0).clamp_max(1)
            force[:], bands.z = [part * share for part in force], bands.z * share
            gradients.update(
                layout.split(list(map(torch.add, layout.join(gradients.dense), force)))
            )
            for start in starts:
                start.push(gradients)

        checks = [bands.start_at(at.value, self.rate * pace.gamma(self.rate)), size - ceiling(WIDE)]
        checks += [check for start in starts for check in start.checks]
        # The gradient of a single output is at hand now, and serves its first correction too.
        held = at if len(bands.z) == 1 else None
        return Start(
            checks, push, lambda move: _Search(self, step, bands, force, held, starts, move).run()
        )


class _Verdict(NamedTuple):
    """What the host learns of a trial point."""

    outside: float
    excess: float
    """By how many margins the worst output misses."""
    pressing: float
    """Whether an output has a multiplier, or is nearer to its bound than aimed at."""
    peak: float
    theta: float
    """The least margin, negated."""
    misled: float
    length: float = 0.0
    pressure: float = 0.0


class _Point(NamedTuple):
    """A stored trial point, with the multipliers that led there and the outcomes of the sets."""

    verdict: _Verdict
    z: Tensor
    others: list[Outcome]


class _Search:
    """One step's trials."""

    def __init__(
        self,
        solver: Corrector,
        step: Step,
        bands: Bands,
        force: Parts,
        held: Outputs | None,
        starts: list[Start],
        move: Move,
    ) -> None:
        self._solver, self._step, self._bands, self._rate = solver, step, bands, solver.rate
        self._force, self._held, self._starts, self._base = force, held, starts, move
        known, shards = step.memory.get(solver.functions[0], {}), solver.functions[0].shards
        self._weights = move.soft_weights(solver.layout, solver.functions[0])
        self._start = solver.layout.join(move.start.__getitem__)
        self._known, self._pace = known, Pace(*known.get("pace", ()))
        self._steering = Steering(known, step, self._weights, self._rate, shards, len(bands.z))
        ends = solver.layout.join(move.end.__getitem__)
        self._move = [(y - x).nan_to_num_(0.0, 0.0, 0.0) for y, x in zip(ends, self._start)]
        self._length = self._squared_length(self._move)
        pushes = [weight * part for weight, part in zip(self._weights, force)]
        plain = [part + push for part, push in zip(self._move, pushes)]
        self._most = self._squared_length(plain)
        """The squared length of the base step without the force, which no correction exceeds."""
        if solver.feeds:  # Moments that have seen the force would never have taken that step.
            longest = self._rate * self._pace.longest**2
            self._most = self._most.clamp_max(longest).maximum(self._length)
        else:  # Nor does the force itself.
            share = (self._most / solver.dot(pushes, force)).nan_to_num(1.0).clamp_max(1).sqrt()
            self._move = [part - share * push for part, push in zip(plain, pushes)]
            self._force, bands.z = [share * part for part in force], share * bands.z
            self._length = self._squared_length(self._move)
        self._first: _Verdict | None = None

    def _squared_length(self, move: Parts) -> Tensor:
        return self._solver.dot(move, [part / weight for part, weight in zip(move, self._weights)])

    def run(self) -> Outcome:
        """Shorten the step until corrections bring it inside."""
        solver, bands, rate = self._solver, self._bands, self._rate
        gamma = first = self._pace.gamma(rate)
        for attempt in range(_SHORTENINGS):
            verdict, z, others = self._corrected(gamma, first=not attempt)
            if not verdict.outside:
                break
            gamma *= 0.3 ** (attempt + 1)
            self._steering.reject()

        assert self._first is not None
        length = math.sqrt(self._first.length / rate) if 0 < self._first.length < math.inf else 0.0
        pace = self._pace.after(length, self._first.pressure / rate, first, gamma)
        if verdict.outside or self._step.low_rate or gamma < CUT:
            z = bands.z
        else:
            z = followed(bands.z, z if solver.feeds else bands.released(z, self._last), solver)
        memory, function = bands.memory(z), solver.functions[0]
        memory[function] |= {"pace": list(pace), **self._steering.memory()}
        for own_function in solver.functions:
            memory[own_function] |= trouble(self._known, self._step, attempt > 1 or gamma < 0.5)
        if verdict.outside:
            return replace(solver.give_up(self._step, self._base, self._culprit()), memory=memory)
        own = Outcome(verdict.peak, -verdict.theta, gamma, memory)
        if length and gamma * length / pace.usual < CUT:
            own.cut = self._culprit()
        return Outcome.of_all([own, *others])

    def _corrected(self, gamma: float, first: bool) -> _Point:
        """Take γ times the base step, and correct it until it is inside or that seems hopeless."""
        bands, steering = self._bands, self._steering
        move, z = [gamma * part for part in self._move], bands.z
        at, verdict, others = self._try(move, gamma, z)
        moved, worst = (at.value - bands.start).abs(), math.inf
        if not (verdict.outside or verdict.pressing):
            bands.learn(0 * moved, moved, gamma * self._rate)
            return _Point(verdict, z, others)
        for count in range(_CORRECTIONS):
            if not verdict.excess < (math.inf if count < _PATIENT_CORRECTIONS else 0.7 * worst):
                break
            value, worst = at.value, verdict.excess
            at = self._held if self._held and not count else at
            gram = steering.gram(at, bands.slack(value), moved, z).times(gamma * self._rate)
            if count:
                change = change_of(gram, value, 0 * z, bands.rescue(value), steering.damping, True)
            else:
                aims = bands.aims(gram.diagonal, value, z)
                change = change_of(gram, value, z, aims, steering.damping, not first)
            push = at.pull(change.e)
            del at  # Its graph goes before the next one comes.
            shift = [gamma * weight * part for weight, part in zip(self._weights, push)]
            length = self._solver.dot(push, shift)
            share, expected = steering.trust(
                gram, value, change, length, gamma * self._most / (count + 1)
            )
            move = [m - part.mul_(share).nan_to_num_(0.0, 0.0, 0.0) for m, part in zip(move, shift)]
            z = z + share * change.e

            at, verdict, others = self._try(move, gamma, z)
            steering.compare(at.value, bool(self._starts))
            if verdict.misled > 0 or count:
                steering.doubt()
            if not count:
                miss = bands.slack(expected) - bands.slack(at.value)
            if not verdict.outside:
                if first:
                    bands.learn(miss, moved, gamma * self._rate)
                break
        return _Point(verdict, z, others)

    def _try(self, move: Parts, gamma: float, z: Tensor) -> tuple[Outputs, _Verdict, list[Outcome]]:
        """Store ``move``, as far as the sets allow it, and evaluate the callables there."""
        solver, base = self._solver, self._base
        ends = solver.layout.split(list(map(torch.add, self._start, move)))
        store({slot: ends[slot] for slot in solver.bare})
        bent = Move(base.start, ends, lambda slot: base.scaling(slot).times(gamma))
        others = [start.correct(bent) for start in self._starts]
        at = Outputs(solver.functions, solver.layout)
        numbers = [*self._bands.judge(at.value, z), self._steering.misled]
        if self._first is None:
            numbers += [self._length, self._pressure(at.value)]
        verdict = _Verdict(*self._step.ranks.read(torch.stack(numbers)))
        self._first, self._last = self._first or verdict, at.value
        return at, verdict, others

    def _pressure(self, value: Tensor) -> Tensor:
        """κᵀz, from what zᵀc has risen beyond its slope and its rounding."""
        bands, stored = self._bands, self._solver.layout.join(Slot.read)
        taken = list(map(torch.sub, stored, self._start))
        rise = bands.z.dot(value - bands.start) - self._solver.dot(self._force, taken)
        rise = rise - NOISE * bands.z.abs().dot(bands.floor)
        return (2 * rise / self._squared_length(taken)).nan_to_num(0.0, 0.0, 0.0)

    def _culprit(self) -> Function:
        """The callable whose outputs came nearest to their bounds, for their rounding level."""
        functions, bands = self._solver.functions, self._bands
        if len(functions) == 1:
            return functions[0]
        nearness = (bands.slack(self._last) / (bands.floor + 1e-300)).split(
            [f.outputs for f in functions]
        )
        return functions[int(torch.stack([part.amin() for part in nearness]).argmin())]
