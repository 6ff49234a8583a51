"""The solver for ``Expected``, which acts through its force alone.

Each step evaluates a batch at this point and at the last one, updates the estimates, sets the
multipliers z, and adds Jᵀz to the gradient. That takes two forward passes, one backward pass and
one copy of the parameters, however many outputs there are, and works around any optimizer.
"""

from __future__ import annotations

import math
from functools import partial

import torch
from torch import Tensor

from .._functions._draws import Draws
from .._solvers._layout import Layout
from .._solvers._protocol import Gradients, Move, Outcome, Solver, Start, Step
from .._solvers._slots import Slot, store
from .._torch import foreach_add, foreach_copy_, foreach_norm, is_distributed, local
from .._vector import WIDE
from .._warn import warn
from ..constraints._expected import Average, Gradient
from ..errors import ConstraintError, StallWarning
from ._tracker import Tracker

PREVIOUS = "expected_previous"
"""The key of the last step's start in a parameter's state."""

_RECOVERY = 1.1
"""How fast γ grows back to 1 after one of the first steps was shortened."""


class Controller(Solver):
    """Pushes ``slots`` so that the ``averages`` stay inside their bounds.

    Only if it is ``alone`` does it try the end of a step. Other constraints have yet to correct
    that point, and the function may not be defined there.
    """

    def __init__(self, averages: list[Average], slots: list[Slot], alone: bool) -> None:
        super().__init__([], slots)
        self._averages, self._layout, self._alone = averages, Layout(slots), alone
        # Where the loss has next to no gradient, one of this norm sets the scale of the force.
        self._faintest = 1e-6 if self.adaptive else 1e-2
        for slot in slots:  # Format 2 kept a gradient for each output.
            for name in [name for name in slot.state if name.startswith("expected_gradient")]:
                del slot.state[name]

    def begin(self, step: Step) -> Start:
        trackers = [Tracker(a, step.memory.get(a, {}), self.rate) for a in self._averages]
        for average in self._averages:
            average.fetch()
        draws, forces = Draws(self._averages[0].devices), []
        start = {slot: step.start[slot] for slot in self.slots}
        try:
            store(self._previous())
            before = self._observe(draws)
            store(start)
        except BaseException:
            store(start)
            raise
        for tracker, means in zip(trackers, before):
            tracker.estimate(means)
            forces.append(self._averaged(tracker.force(), step))
        push = partial(self._push, step, trackers, forces)
        return Start([], push, partial(self._correct, step, trackers, draws))

    def _previous(self) -> dict[Slot, Tensor]:
        return {slot: local(slot.state[PREVIOUS]) for slot in self.slots}

    def _observe(self, draws: Draws) -> list[Tensor]:
        """Each constraint's means on its batch, with the same random numbers every time."""
        with draws.replayed():
            return [average.observe() for average in self._averages]

    def _averaged(self, force: Gradient, step: Step) -> list[Tensor]:
        """The mean of each rank's ``force``. That of a sharded parameter is one already."""
        own = Gradients({slot: force[slot.param] for slot in self.slots if slot.param in force})
        pairs = zip(self._layout.groups, self._layout.join(own.dense))
        return [x if is_distributed(slots[0].param) else step.ranks.mean(x) for slots, x in pairs]

    def _push(
        self, step: Step, trackers: list[Tracker], forces: list[list[Tensor]], gradients: Gradients
    ) -> None:
        total = loss = self._layout.join(gradients.dense)
        sums = [list(foreach_add(loss, force)) for force in forces]
        gradient_norm, *norms = self._norms(step, [loss, *forces, *sums])
        for tracker, force, norm, sum_norm in zip(trackers, forces, norms, norms[len(forces) :]):
            if not math.isfinite(norm):
                raise tracker.average.not_finite("gradient")
            if share := tracker.limit(norm, max(gradient_norm, self._faintest), sum_norm):
                total = [torch.add(g, part, alpha=share) for g, part in zip(total, force)]
        forces.clear()
        for slot, pushed in self._layout.split(total).items() if total is not loss else ():
            gradients[slot] = pushed.to_sparse(1) if slot.has_sparse_step() else pushed

    def _correct(self, step: Step, trackers: list[Tracker], draws: Draws, move: Move) -> Outcome:
        gamma = min(_RECOVERY * min(tracker.scales.gamma for tracker in trackers), 1.0)
        self._shorten(move, gamma)
        # Nothing is known yet of what a step does, so the first ones are tried on the batch.
        for _ in range(4 if self._alone and any(tracker.is_untried for tracker in trackers) else 0):
            after = [a.pooled(x, x)[0] for a, x in zip(self._averages, self._observe(draws))]
            share = min(t.affordable(means) for t, means in zip(trackers, after) if t.is_untried)
            if share > 0.9:
                break
            gamma *= max(share, 0.3)
            self._shorten(move, max(share, 0.3))

        others = [[local(x).detach() for x in average.others] for average in self._averages]
        norms = [foreach_norm(x) if x else [] for x in ([slot.x for slot in self.slots], *others)]
        size, *checksums = map(sum, step.ranks.read_all(*norms))
        if not math.isfinite(size):
            self._require_finite(step)
        memory = {t.average: t.conclude(gamma, own) for t, own in zip(trackers, checksums)}
        _warn(trackers)
        return Outcome(gamma=gamma, memory=memory, writes=[partial(self._commit, move)])

    def _norms(self, step: Step, vectors: list[list[Tensor]]) -> list[float]:
        """The norm of each vector in the layout, over all ranks, in one read."""
        norms = torch.stack([x.to(step.ranks.device) for v in vectors for x in foreach_norm(v)])
        squares = norms.view(len(vectors), -1).cpu().to(WIDE).square()
        if step.ranks.sharded:  # A part that is not sharded is the same on every rank.
            is_own = [
                is_distributed(slots[0].param) or not step.ranks.rank
                for slots in self._layout.groups
            ]
            squares = step.ranks.sum(squares[:, is_own].sum(1, True).to(step.ranks.device))
        return squares.sum(1).sqrt().tolist()

    def _require_finite(self, step: Step) -> None:
        (flags,) = step.ranks.read_all([~slot.x.isfinite().all() for slot in self.slots])
        if any(flags):
            raise ConstraintError(
                f"A step under {self._averages[0].label} would make a parameter infinite or NaN. "
                "Lower the learning rate. The parameters are as they were."
            )

    def _shorten(self, move: Move, share: float) -> None:
        """Store the point that ``share`` of the way from the start to the end, as the new end."""
        for slot in self.slots if share < 1 else ():
            move.end[slot].lerp_(move.start[slot].to(slot.dtype), 1 - share)
        store({slot: move.end[slot] for slot in self.slots})

    def _commit(self, move: Move) -> None:
        foreach_copy_(list(self._previous().values()), [move.start[slot] for slot in self.slots])
        for average in self._averages:
            average.advance()


def _warn(trackers: list[Tracker]) -> None:
    """Give each new complaint, and name other outputs in trouble, which may be opposing it."""
    if not any(tracker.complaints for tracker in trackers):
        return
    troubled = [t.average.name_of(i) for t in trackers for i in t.watch.in_trouble()[:4]]
    for tracker in trackers:
        for place, text in tracker.complaints.items():
            name = tracker.average.name_of(place)
            others = ", ".join([other for other in troubled if other != name][:3])
            also = f" Also near or beyond a bound: {others}." if others else ""
            warn(f"{name[0].upper()}{name[1:]} {text}{also}", StallWarning)
