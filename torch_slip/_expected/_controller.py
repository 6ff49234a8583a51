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
from .._torch import foreach_copy_, foreach_norm, is_distributed, local
from .._vector import WIDE
from .._warn import warn
from ..constraints._expected import Average, Gradient
from ..errors import ConstraintError, StallWarning
from ._tracker import Tracker
from ._watch import PATIENCE

PREVIOUS = "expected_previous"
"""The key of the last step's start in a parameter's state."""

_RECOVERY = 1.1
"""How fast γ grows back to 1 after one of the first steps was shortened."""


class Controller(Solver):
    """Pushes ``slots`` so that the ``averages`` stay inside their bounds."""

    def __init__(self, averages: list[Average], slots: list[Slot]) -> None:
        super().__init__([], slots)
        self._averages, self._layout = averages, Layout(slots)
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
        gradient_norm, *norms = self._norms(step, [loss, *forces])
        for tracker, force, norm in zip(trackers, forces, norms):
            if not math.isfinite(norm):
                raise tracker.average.not_finite("gradient")
            if share := tracker.limit(norm, max(gradient_norm, self._faintest)):
                total = [torch.add(g, part, alpha=share) for g, part in zip(total, force)]
        forces.clear()
        for slot, pushed in self._layout.split(total).items() if total is not loss else ():
            gradients[slot] = pushed.to_sparse(1) if slot.has_sparse_step() else pushed

    def _correct(self, step: Step, trackers: list[Tracker], draws: Draws, move: Move) -> Outcome:
        gamma = min(_RECOVERY * min(tracker.scales.gamma for tracker in trackers), 1.0)
        self._shorten(move, gamma)
        # Nothing is known yet of what a step does, so the first ones are tried on the batch.
        for _ in range(4 if any(tracker.is_untried for tracker in trackers) else 0):
            after = [a.pooled(x, x)[0] for a, x in zip(self._averages, self._observe(draws))]
            share = min(t.affordable(means) for t, means in zip(trackers, after) if t.is_untried)
            if share > 0.9:
                break
            gamma *= max(share, 0.3)
            self._shorten(move, max(share, 0.3))

        others = [[local(tensor).detach() for tensor in a.others] for a in self._averages]
        norms = (foreach_norm(x) if x else [] for x in ([s.x for s in self.slots], *others))
        end, *fingerprints = map(sum, step.ranks.read_all(*norms))
        if not math.isfinite(end) and any(
            step.ranks.read_all([~s.x.isfinite().all() for s in self.slots])[0]
        ):
            raise ConstraintError(
                f"A step under {self._averages[0].label} would make a parameter infinite or NaN. "
                "Lower the learning rate. The parameters are as they were."
            )
        memory = {}
        for tracker, fingerprint in zip(trackers, fingerprints):
            average, known = tracker.average, step.memory.get(tracker.average, {})
            is_disturbed = known.get("others", fingerprint) != fingerprint
            if is_disturbed and not known.get("told_of_others"):
                warn(average.moved_by_others(), StallWarning)
            memory[average] = tracker.conclude(gamma, is_disturbed) | {
                "others": fingerprint,
                "told_of_others": known.get("told_of_others") or is_disturbed,
            }
        _warn(trackers)
        for tracker in trackers:
            memory[tracker.average] |= vars(tracker.watch)
        return Outcome(gamma=gamma, memory=memory, writes=[partial(self._commit, move)])

    def _norms(self, step: Step, vectors: list[list[Tensor]]) -> list[float]:
        """The norm of each vector in the layout, over all ranks, in one read."""
        norms = torch.stack([x.to(step.ranks.device) for v in vectors for x in foreach_norm(v)])
        squares = norms.view(len(vectors), -1).cpu().to(WIDE).square()
        if step.ranks.sharded:  # A part that is not sharded is the same on every rank.
            is_own = [is_distributed(slots[0].param) or not step.ranks.rank for slots in self._layout.groups]
            squares = step.ranks.sum(squares[:, is_own].sum(1, True).to(step.ranks.device))
        return squares.sum(1).sqrt().tolist()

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
    for tracker in trackers:
        average = tracker.average
        for place, text in tracker.watch.complaints(
            average, tracker.filter, tracker.margin
        ).items():
            name = average.name_of(place)
            others = [
                other.average.name_of(i)
                for other in trackers
                for i in (other.watch.doubtful + other.watch.waiting > PATIENCE / 2)
                .nonzero()[:4, 0]
                .tolist()
                if (other, i) != (tracker, place)
            ]
            also = f" Also in trouble: {', '.join(others[:3])}." if others else ""
            warn(f"{name[0].upper()}{name[1:]} {text}{also}", StallWarning)
