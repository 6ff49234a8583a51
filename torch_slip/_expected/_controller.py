"""The solver for ``Expected``.

Each step evaluates a batch at this point and at the last one, updates the estimates, and adds the
force Jᵀz to the gradient. After the optimizer's step it corrects the point along that same vector.
This takes two forward passes, one backward pass and one copy of the parameters, however many
outputs there are, and works around any optimizer.
"""

from __future__ import annotations

import math
from functools import partial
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
from ._tracker import Tracker
from ._vectors import TINY

PREVIOUS = "expected_previous"
"""The key of the last step's start in a parameter's state."""

Parts = list[Tensor]
"""A vector over all the slots, in the solver's layout."""

Normals = dict[Tracker, Parts]
"""For each constraint, the gradient of its outputs weighted by z/‖z‖."""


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
        for average in self._averages:
            average.fetch()
        draws, normals = Draws(self._averages[0].devices), {}
        start = {slot: step.start[slot] for slot in self.slots}
        try:
            store(self._previous())
            before = self._observe(draws)
            store(start)
        except BaseException:
            store(start)
            raise
        for tracker, means in zip(trackers, before):
            tracker.evaluate(means)
            normals[tracker] = self._averaged(tracker.gradient(), step)
        add_force = partial(self._add_force, step, normals)
        return Start([], add_force, partial(self._correct, step, normals, draws))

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

    def _add_force(self, step: Step, normals: Normals, gradients: Gradients) -> None:
        total = loss = self._layout.join(gradients.dense)
        previous = self._layout.join(self._previous().__getitem__)
        last_step = list(foreach_sub(step.start.joined(self._layout), previous))
        pairs = [(normal, x) for normal in normals.values() for x in (normal, last_step)]
        loss_square, *dots = self._dots(step, [(loss, loss), *pairs])
        for (tracker, normal), square, slope in zip(normals.items(), dots[::2], dots[1::2]):
            if not math.isfinite(square):
                raise tracker.average.not_finite("gradient")
            if z := storable(
                tracker.multiplier(square, slope, max(loss_square, self._faintest**2))
            ):
                total = [torch.add(g, part, alpha=z) for g, part in zip(total, normal)]
        for slot, pushed in self._layout.split(total).items() if total is not loss else ():
            gradients[slot] = pushed.to_sparse(1) if slot.has_sparse_step() else pushed

    def _correction(self, step: Step, normals: Normals, move: Move) -> dict[Slot, Tensor]:
        """The sum of each constraint's Newton step along W·normal, which is to be subtracted."""
        weights = move.soft_weights(self._layout, step.ranks if step.ranks.sharded else Shards())
        trackers, vectors = list(normals), list(normals.values())
        scaled = [[w * part for w, part in zip(weights, normal)] for normal in vectors]
        lengths = self._full_step(weights, move, trackers[0].scales.gradient_square)
        *gains, full_step = self._sums(step, [*map(self._products, vectors, scaled), lengths])
        for tracker, gain in zip(trackers, gains):
            tracker.plan_correction(gain, full_step)
        sizes = [tracker.newton for tracker in trackers]
        if sum(map(bool, sizes)) > 1:  # Constraints that push the same way share the work.
            both = _combination(vectors, sizes), _combination(scaled, sizes)
            (together,) = self._dots(step, [both])
            apart = sum(size * size * gain for size, gain in zip(sizes, gains))
            for tracker in trackers:
                tracker.newton *= apart / max(together, apart, TINY)
        sizes = [tracker.newton for tracker in trackers]
        return self._layout.split(_combination(scaled, sizes)) if any(sizes) else {}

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
        gamma = min(tracker.gamma() for tracker in trackers)
        self._shorten(move, gamma)
        # Nothing is known yet of what a step does, so the first ones are tried on the batch.
        for _ in range(4 if self._alone and any(tracker.is_untried for tracker in trackers) else 0):
            after = [a.pooled(x, x)[0] for a, x in zip(self._averages, self._observe(draws))]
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


def _combination(vectors: list[Parts], sizes: list[float]) -> Parts:
    """The sum of ``vectors`` times ``sizes``."""
    total = list(foreach_mul(vectors[0], sizes[0]))
    for vector, size in zip(vectors[1:], sizes[1:]):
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
