"""The solver for ``Expected``.

Each step evaluates a batch at this point and at the last one, updates the estimates, and adds the
force Jᵀz to the gradient. After the optimizer's step it corrects the point by a Newton step. After
the first steps, a constraint takes two forward passes and at most two backward passes, however many
outputs it has, unless ``_pool.py`` finds one batch too small. One copy of the parameters is stored.
This works around any optimizer.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import partial
from itertools import islice
from operator import mul
from typing import Any

import torch
from torch import Tensor

from .._distributed._shards import Shards
from .._functions._draws import Draws
from .._solvers._layout import Layout
from .._solvers._protocol import Gradients, Move, Outcome, Solver, Start, Step
from .._solvers._slots import Slot, rate, store
from .._torch import foreach_add_, foreach_copy_, foreach_mul, foreach_norm, foreach_sub, local
from .._vector import WIDE, elements, storable
from .._warn import warn
from ..constraints._expected import Average, Gradient
from ..errors import ConstraintError, StallWarning
from ._multipliers import Multipliers
from ._newton import Gram
from ._tracker import Tracker

PREVIOUS = "expected_previous"
"""The key of the last step's start in a parameter's state."""

Parts = list[Tensor]
"""A vector over all the slots, in the solver's layout."""

Normals = dict[Tracker, list[Parts]]
"""For each constraint, the gradients along the one or two directions of its Newton step."""


class Controller(Solver):
    """Pushes ``slots`` so that the ``averages`` stay inside their bounds.

    Only if it is ``alone`` does it try the end of a step. Other constraints have yet to correct
    that point, and the function may not be defined there.
    """

    def __init__(self, averages: list[Average], slots: list[Slot], alone: bool) -> None:
        super().__init__([], slots)
        self._averages, self._layout, self._alone = averages, Layout(slots), alone
        self._elements = sum(elements(slot.param) for slot in slots)
        # Where the loss has next to no gradient, one of this norm sets the scale of the force.
        self._faintest = 1e-6 if self.adaptive else 1e-2
        for slot in slots:  # Format 2 kept a gradient for each output.
            for name in [name for name in slot.state if name.startswith("expected_gradient")]:
                del slot.state[name]

    def begin(self, step: Step) -> Start:
        trackers = [Tracker(a, step.memory.get(a, {}), self.rate) for a in self._averages]
        for tracker in trackers:
            tracker.fetch()
        draws = Draws(self._averages[0].devices)
        normals = {t: [self._averaged(t.first_gradient(), step)] for t in trackers}
        squares, slopes = self._squares_and_slopes(step, normals)
        try:
            store(self._previous())
            with draws.replayed():
                for tracker, slope in zip(trackers, slopes):
                    if (gradient := tracker.second_gradient(slope)) is not None:
                        normals[tracker].append(self._averaged(gradient, step))
        finally:
            for average in self._averages:
                average.reshard()
            store({slot: step.start[slot] for slot in self.slots})
        add_force = partial(self._add_force, step, normals, squares)
        return Start([], add_force, partial(self._correct, step, normals, draws))

    def _squares_and_slopes(self, step: Step, normals: Normals) -> tuple[list[float], list[float]]:
        """The product of each first gradient with itself, and with the last step."""
        previous = self._layout.join(self._previous().__getitem__)
        last_step = list(foreach_sub(step.start.joined(self._layout), previous))
        dots = self._dots(step, [(x, y) for (x,) in normals.values() for y in (x, last_step)])
        for average, square in zip(self._averages, dots[::2]):
            if not math.isfinite(square):
                raise average.not_finite("gradient")
        return dots[::2], dots[1::2]

    def _previous(self) -> dict[Slot, Tensor]:
        return {slot: local(slot.state[PREVIOUS]) for slot in self.slots}

    def _observe(self, draws: Draws) -> list[Tensor]:
        """Each constraint's means on its batch, with the same random numbers every time."""
        with draws.replayed():
            return [average.observe() for average in self._averages]

    def _averaged(self, gradient: Gradient, step: Step) -> Parts:
        """The mean of each rank's ``gradient``. That of a sharded parameter is one already."""
        own = Gradients({s: gradient[s.param] for s in self.slots if s.param in gradient})
        pairs = zip(self._layout.groups, self._layout.join(own.dense))
        return [x if slots[0].is_sharded else step.ranks.mean(x) for slots, x in pairs]

    def _add_force(
        self, step: Step, normals: Normals, squares: list[float], gradients: Gradients
    ) -> None:
        total = loss = self._layout.join(gradients.dense)
        loss_square = max(*self._dots(step, [(loss, loss)]), self._faintest**2)
        for (tracker, (normal, *_)), square in zip(normals.items(), squares):
            if z := tracker.multipliers.force(square, loss_square):
                total = [torch.add(g, part, alpha=z) for g, part in zip(total, normal)]
        for slot, pushed in self._layout.split(total).items() if total is not loss else ():
            gradients[slot] = pushed.to_sparse(1) if slot.has_sparse_step() else pushed

    def _correction(self, step: Step, normals: Normals, move: Move) -> dict[Slot, Tensor]:
        """The sum of each constraint's Newton step, which is to be subtracted."""
        weights = move.soft_weights(self._layout, step.ranks if step.ranks.sharded else Shards())
        plans = [tracker.multipliers for tracker in normals]
        scaled = [[list(map(mul, weights, x)) for x in own] for own in normals.values()]
        terms = [self._full_step(weights, move, plans[0].scales.gradient_square)]
        for own, own_scaled in zip(normals.values(), scaled):
            terms += [self._products(x, y) for i, x in enumerate(own) for y in own_scaled[i:]]
        sums = iter(self._sums(step, terms))
        full_step = next(sums)
        for plan, own in zip(plans, normals.values()):
            plan.plan_correction(Gram(*islice(sums, 2 * len(own) - 1)), full_step)
        if not any(any(plan.newton) for plan in plans):
            return {}
        correction = _combination(scaled, plans)
        if len(plans) > 1:  # Constraints that push the same way share the work.
            (together,) = self._dots(step, [(_combination(normals.values(), plans), correction)])
            apart = sum(plan.gram.square(*plan.newton) for plan in plans)
            if together > apart:
                correction = list(foreach_mul(correction, apart / together))
                for plan in plans:
                    plan.shorten(apart / together)
        return self._layout.split(correction)

    def _full_step(self, weights: list[Any], move: Move, gradient_square: float) -> Parts:
        """For each part, the squared length in the scaling 1/W of a step without momentum.

        Adam then moves each element by the learning rate, and any other optimizer by W·gradient.
        """
        each = gradient_square / self._elements
        lengths = []
        for w, (first, *others) in zip(weights, self._layout.groups):
            if move.scaling(first).second is not None:
                lengths.append(w.reciprocal().sum() * rate(first.group) ** 2)
            elif isinstance(w, Tensor):
                lengths.append(w.sum() * each)
            else:
                count = sum(slot.x.numel() for slot in (first, *others))
                lengths.append(first.x.new_full((), storable(w * count * each), dtype=first.dtype))
        return [length.nan_to_num(0.0) for length in lengths]

    def _correct(self, step: Step, normals: Normals, draws: Draws, move: Move) -> Outcome:
        trackers, correction = list(normals), self._correction(step, normals, move)
        gamma = min(tracker.gamma(self._alone) for tracker in trackers)
        self._shorten(move, gamma)
        # Nothing is known yet of what a step does, so the first ones are tried on the batch.
        for _ in range(4 if self._alone and any(tracker.is_untried for tracker in trackers) else 0):
            after = [a.pooled(x)[0] for a, x in zip(self._averages, self._observe(draws))]
            share = min(t.affordable(means) for t, means in zip(trackers, after) if t.is_untried)
            if share > 0.9:
                break
            gamma *= max(share, 0.3)
            self._shorten(move, max(share, 0.3))
        if correction:
            foreach_add_([move.end[slot] for slot in correction], [*correction.values()], alpha=-1)
            store({slot: move.end[slot] for slot in self.slots})

        others = [[local(x).detach() for x in average.others] for average in self._averages]
        norms = [foreach_norm(x) if x else [] for x in ([slot.x for slot in self.slots], *others)]
        size, *checksums = map(sum, step.ranks.read_all(*norms))
        if not math.isfinite(size):
            self._require_finite(step)
        memory = {t.average: t.conclude(gamma, own) for t, own in zip(trackers, checksums)}
        _warn(trackers)
        return Outcome(gamma=gamma, memory=memory, writes=[partial(self._commit, move)])

    def _dots(self, step: Step, pairs: list[tuple[Parts, Parts]]) -> list[float]:
        return self._sums(step, [self._products(*pair) for pair in pairs])

    @staticmethod
    def _products(left: Parts, right: Parts) -> Parts:
        return [torch.dot(a.flatten(), b.flatten()) for a, b in zip(left, right)]

    def _sums(self, step: Step, terms: list[Parts]) -> list[float]:
        """Each list of one number for each part, added up over all ranks, in one read."""
        numbers = torch.stack([x.to(step.ranks.device) for own in terms for x in own])
        numbers = numbers.view(len(terms), -1).cpu().to(WIDE)
        if step.ranks.sharded:  # A part that is not sharded is the same on every rank.
            is_own = [slots[0].is_sharded or not step.ranks.rank for slots in self._layout.groups]
            numbers = step.ranks.sum(numbers[:, is_own].sum(1, True).to(step.ranks.device))
        return numbers.sum(1).tolist()

    def _require_finite(self, step: Step) -> None:
        (flags,) = step.ranks.read_all([~slot.x.isfinite().all() for slot in self.slots])
        if any(flags):
            raise ConstraintError(
                f"A step under {self._averages[0].label} would make a parameter infinite or NaN. "
                "Lower the learning rate. The parameters are as they were."
            )

    def _shorten(self, move: Move, share: float) -> None:
        """Move the end to ``share`` of the way from the start, and store it."""
        for slot in self.slots if share < 1 else ():
            move.end[slot].lerp_(move.start[slot].to(slot.dtype), 1 - share)
        store({slot: move.end[slot] for slot in self.slots})

    def _commit(self, move: Move) -> None:
        foreach_copy_(list(self._previous().values()), [move.start[slot] for slot in self.slots])
        for average in self._averages:
            average.advance()


def _combination(vectors: Iterable[list[Parts]], plans: list[Multipliers]) -> Parts:
    """The sum of each constraint's ``vectors``, times the coefficients of its Newton step."""
    first, *others = [x for own, plan in zip(vectors, plans) for x in zip(own, plan.newton) if x[1]]
    total = list(foreach_mul(*first))
    for vector, size in others:
        foreach_add_(total, vector, alpha=size)
    return total


def _warn(trackers: list[Tracker]) -> None:
    """Give each new complaint, and name other outputs at a bound, which may be opposing it."""
    if not any(tracker.complaints for tracker in trackers):
        return
    troubled = [t.average.name_of(i) for t in trackers for i in t.near_a_bound()[:4]]
    for tracker in trackers:
        for place, text in tracker.complaints.items():
            name = tracker.average.name_of(place)
            others = ", ".join([other for other in troubled if other != name][:3])
            also = f" Also near or beyond a bound: {others}." if others else ""
            warn(f"{name[0].upper()}{name[1:]} {text}{also}", StallWarning)
