"""The step under ``Expected``: keep each row's running estimate a confidence margin inside.

The ``Tracker`` is the outermost solver. It adds its force to the gradient and corrects the base
step, and the solvers of the exact constraints then make of that move what they always do.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from itertools import count, islice
from typing import NamedTuple

import torch
from torch import Tensor

from .._solver import (
    BaseStep,
    Memory,
    Outcome,
    Reading,
    Slot,
    Solver,
    Start,
    Step,
    Tile,
    Trial,
    flat_tiles,
    lockstep,
    rate,
    still_hold,
)
from .._vector import WIDE
from .._warn import warn
from ..constraints._expected import Average
from ..errors import ConstraintError, StallWarning
from ._filter import Observation
from ._row import Row
from ._steering import Model, steer
from ._store import State, Store
from ._survey import Survey

_AVERAGING = 0.25
"""The weight of the newest batch in the averaged Jacobian."""

_FOLLOW = 0.1
"""The share of a step's change of the multipliers that is kept."""

_LOW_RATE = 0.2
"""Below this share of the highest rate, a correction says more of the noise than of z."""

_STRONGEST = 10.0
"""A row's force may be at most this many times as long as the loss's usual gradient."""

_FAINTEST = 0.01
"""Where the loss has next to no gradient, one of this norm sets the scale of the force."""

_FIRST_STEPS = 10
_TRIALS = 4
_INSIST = 3.0
"""A correction that the exact constraints have undone is raised by this many times its miss."""

_GROWTH, _SLOW, _LEAST_SHARE = 1.5, 0.2, 1e-3
"""For the share of a step: its fastest rise, what is worth a warning, and its floor."""


class _Pace(NamedTuple):
    """The ``share`` of a full step that was last taken, and what steps have been like."""

    share: float = 1.0
    longest: float = 0.0
    peak_rate: float = 0.0


class _Findings(NamedTuple):
    """What the host knows after the base step."""

    observations: list[Observation]
    model: Model
    last_length: float
    base_length: float
    strongest: list[float]
    """The largest multiplier that each row may have."""


class Tracker(Solver):
    """Steps all ``slots``, those of the ``inner`` solvers among them."""

    def __init__(
        self, averages: list[Average], slots: list[Slot], inner: list[Solver], state: State
    ) -> None:
        theirs = [tile for solver in inner for tile in solver.tiles]
        taken = {piece.slot for tile in theirs for piece in tile.pieces}
        self._bare = flat_tiles(slot for slot in slots if slot not in taken)
        super().__init__([b for solver in inner for b in solver.blocks], self._bare + theirs)
        self._averages, self._inner, self._store = averages, inner, Store(state)
        self.rows = sum(solver.rows for solver in inner)

    def begin(self, step: Step) -> Start:
        known = self._recalled(step.memory)
        rows: list[Row] = []
        z: list[float] = []
        names = []
        for average, own in known.items():
            stored = own.get("rows") or [None] * average.size
            risk = average.risk / average.size
            rows += [Row(a, b, risk, x) for a, b, x in zip(average.lower, average.upper, stored)]
            z += own.get("z") or [0.0] * average.size
            names += [(own["key"], row) for row in range(average.size)]
        weights = [max(1 / (row.filter.count + 1), _AVERAGING) for row in rows]
        given = torch.tensor([z, weights], dtype=WIDE, device=step.ranks.device)
        survey = Survey(self._averages, self.tiles, self._store, step.ranks, names, given)

        starts = [solver.begin(step) for solver in self._inner]
        theirs = {t: start.force for s, start in zip(self._inner, starts) for t in s.tiles}

        def force(tile: Tile, gradient: Tensor) -> Tensor:
            total = gradient + survey.forces[tile]
            return inner(tile, total) if (inner := theirs.get(tile)) else total

        checks = [check for start in starts for check in start.checks]
        return Start(checks, force, partial(self._solve, step, known, rows, z, survey, starts))

    def _recalled(self, memory: Memory) -> Memory:
        """The memory of each average. Its ``key`` names its tensors in the store."""
        known = {average: memory.get(average, {}) for average in self._averages}
        used = {own["key"] for own in known.values() if own}
        free = (key for key in count() if key not in used)
        return {average: own or {"key": next(free)} for average, own in known.items()}

    def _solve(
        self,
        step: Step,
        known: Memory,
        rows: list[Row],
        z: list[float],
        survey: Survey,
        starts: list[Start],
        base: BaseStep,
    ) -> Trial:
        soft = base.softened(self.tiles, self._averages[0].shards)
        moves = {tile: base.move(tile) for tile in self.tiles}
        found = yield from self._read(step, survey, moves, soft)
        pace, length = _Pace(*known[self._averages[0]].get("pace", ())), found.last_length

        # 1. The estimates at the start of this step.
        for row, seen in zip(rows, found.observations):
            row.filter.update(seen, length)

        # 2. The correction e, within the share of a full step whose effect is certain enough.
        growth = min(_GROWTH, *(row.headroom(length) for row in rows))
        share = min(max(pace.share * growth, _LEAST_SHARE), 1.0)
        rooms = [[end / share for end in row.room(length, share * self.rate)] for row in rows]
        gamma, e = steer(found.model, rooms, z)

        # 3. The step. One unlike those that the filters have seen is tried on this batch first.
        longest = max(length, 0.99 * pace.longest)
        is_new = min(row.filter.count + row.filter.unseen for row in rows) <= _FIRST_STEPS
        wary = is_new or share * gamma * found.base_length > 2 * longest
        for attempt in range(1, _TRIALS + 1):
            bent = self._bent(soft, base, moves, survey, share * gamma, [share * x for x in e])
            outcome = yield from self._try(bent, starts)
            if attempt == _TRIALS:
                break
            if wary and (affordable := min(map(Row.affordable, rows, (yield survey.change)))) < 0.9:
                share *= max(affordable, 0.3)
                continue
            if not self._inner:
                break
            # The exact constraints may have undone much of the correction. Then ask for more.
            misses = [row.miss(x, length) for row, x in zip(rows, (yield survey.effect))]
            if not any(misses):
                break
            rooms = [[end - _INSIST * x / share for end in room] for room, x in zip(rooms, misses)]
            if (firmer := steer(found.model, rooms, z)) == (gamma, e):
                break
            gamma, e = firmer

        # 4. What the next step starts from.
        for row, planned in zip(rows, found.model.effect(gamma, e)):
            slowed = share < _SLOW and row.headroom(length) < 2 * growth
            row.filter.expect(share * planned, share * self.rate)
            row.conclude(length, self.rate > pace.peak_rate, slowed)
        pace = _Pace(share, longest, max(self.rate, pace.peak_rate))
        follow = _FOLLOW * share * min(self.rate / (_LOW_RATE * pace.peak_rate), 1.0)
        z = list(map(_followed, rows, z, [follow * x for x in e], found.strongest))
        feeds = [average.feed.advance for average in self._averages if average.feed]
        own = Outcome(-math.inf, memory=self._memory(known, rows, z, pace))
        own.writes = [survey.commit, *feeds]
        return replace(Outcome.of_all([own, outcome]), gamma=share * gamma * outcome.gamma)

    def _read(
        self, step: Step, survey: Survey, moves: dict[Tile, Tensor], soft: BaseStep
    ) -> Reading[_Findings]:
        """Bring all that the host needs to it, in one trip."""
        level = torch.linalg.vector_norm(step.levels).clamp_min(_FAINTEST).view(1)
        each = level[0] / math.sqrt(sum(move.numel() for move in moves.values()))
        parts = [_products(t, survey.jacobians[t], moves[t], soft, each) for t in self.tiles]
        numbers = iter((yield lambda: [*survey.numbers, sum(parts[1:], parts[0]), level]))
        size = sum(average.size for average in self._averages)

        def vectors(how_many: int) -> list[list[float]]:
            return [list(islice(numbers, size)) for _ in range(how_many)]

        *seen, squared_norms = vectors(6)
        last = next(numbers)
        slope, *gram = vectors(1 + size)
        reach, base, usual_gradient = numbers
        return _Findings(
            [self._observation(place, *entry) for place, entry in enumerate(zip(*seen))],
            Model(slope, gram, reach),
            math.sqrt(last),
            math.sqrt(base),
            [
                min(_STRONGEST * usual_gradient / math.sqrt(x or 1e-300), 1e30)
                for x in squared_norms
            ],
        )

    def _observation(
        self, place: int, value: float, change: float, seen: float, paired: float, slope: float
    ) -> Observation:
        """From the sums over the ranks, and the numbers of ranks that had a share in them."""
        if not math.isfinite(value + slope):
            average = [a for a in self._averages for _ in range(a.size)][place]
            if average.feed:
                average.feed.advance()
            raise ConstraintError(
                f"The {'gradient' if math.isfinite(value) else 'value'} of {average.label} is not "
                "finite on this batch. Look for a log, a root or a division at 0. For a row that "
                "a batch says nothing about, return NaN. The parameters are as they were."
            )
        is_paired = paired and math.isfinite(change)
        return Observation(
            value / seen if seen else math.nan, change / paired if is_paired else math.nan, slope
        )

    def _bent(
        self,
        soft: BaseStep,
        base: BaseStep,
        moves: dict[Tile, Tensor],
        survey: Survey,
        gamma: float,
        e: list[float],
    ) -> BaseStep:
        """The base step γu − WJᵀe, as the inner solvers are to see it."""
        back = [max(-1e30, min(-change, 1e30)) for change in e]  # Within the range of float32.
        bent = {tile: move if gamma == 1 else gamma * move for tile, move in moves.items()}
        for tile, jacobian in survey.jacobians.items() if any(e) else ():
            push = (jacobian.new_tensor(back) @ jacobian).view(tile.start.shape)
            bent[tile] = soft.scaling(tile).weigh(push).add_(bent[tile])
        return BaseStep(bent.__getitem__, lambda tile: base.scaling(tile).times(gamma))

    def _try(self, bent: BaseStep, starts: list[Start]) -> Trial:
        """Store the move, as far as the exact constraints allow."""
        for tile in self._bare:
            tile.store(tile.start + bent.move(tile))
        outcomes, _, early = yield from lockstep([start.solve(bent) for start in starts])
        if unsure := [b for place in early for b in self._inner[place].blocks if b.opaque]:
            outcomes.append((yield from still_hold(unsure)))
        return Outcome.of_all(outcomes)

    def _memory(self, known: Memory, rows: list[Row], z: list[float], pace: _Pace) -> Memory:
        memory: Memory = {}
        start = 0
        for average, before in known.items():
            span = slice(start, start := start + average.size)
            memory[average] = {
                "pace": list(pace),
                "key": before["key"],
                "rows": [row.stored() for row in rows[span]],
                "z": z[span],
                "position": average.feed.position + 1 if average.feed else 0,
                "warned": before.get("warned") or _complains(average, rows[span]),
            }
        return memory


def _products(tile: Tile, jacobian: Tensor, move: Tensor, base: BaseStep, usual: Tensor) -> Tensor:
    """A tile's share of the ``Model``, and of ‖u‖². An element's gradient is about ``usual``."""
    inverse, move = base.scaling(tile).inverse(), move.flatten()
    length = move.dot(move)
    if isinstance(inverse, Tensor):  # Adam's full step moves each element by the rate.
        inverse = inverse.flatten()
        reach = inverse.sum() * rate(tile.group) ** 2
    else:  # SGD's own step vanishes wherever the force balances the loss.
        weight = math.sqrt(rate(tile.group) / inverse)  # Momentum averages a part of it away.
        reach = length * inverse + usual.to(length).square() * len(move) * weight
    gram = (jacobian / inverse) @ jacobian.T
    return torch.cat([jacobian @ move, gram.flatten(), torch.stack([reach, length])]).to(usual)


def _followed(row: Row, z: float, e: float, most: float) -> float:
    """A row's next multiplier, which stops growing once that has proved useless."""
    if row.is_stuck:
        most = min(most, abs(z))
    z = max(-most, min(z + e, most))
    return z if abs(z) > 1e-20 else 0.0


def _complains(average: Average, rows: list[Row]) -> bool:
    """Warn of the first row that is in trouble, if there is one."""
    for place, row in enumerate(rows):
        if complaint := row.complaint():
            name = f"Row {place} of {average.label}" if average.size > 1 else average.label
            warn(f"{name[0].upper()}{name[1:]} {complaint}", StallWarning)
            return True
    return False
