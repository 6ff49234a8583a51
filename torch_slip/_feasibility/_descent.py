"""The default search for a feasible point: Levenberg-Marquardt steps on the violation.

Each step is the shortest that would satisfy the linearized rows with a small margin, within the
bounds. A search that overshoots, or needs a nudge, then returns towards its start.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._distributed._shards import fixed_noise, local
from .._linalg._jacobian import Jacobian
from .._problem import Problem, components
from .._sets._protocol import Block, Linear
from .._vector import WIDE, Vector
from ._alternation import alternate
from ._model import Limits, LocalModel

MARGIN = 1e-3
"""How far inside a violated row is put, as a share of its scale."""

_MOST_STEPS, _MOST_SLOW_STEPS, _MOST_GROUPINGS = 200, 8, 8
_LEAST_DAMPING, _FIRST_DAMPING, _MOST_DAMPING = 1e-10, 1e-8, 1e10
_WASTE = 0.03
"""The share of the distance moved that is not worth another step."""


class _Regroup(Exception):
    """A callable has taken a branch that reads other parameters."""


def descend(problem: Problem, violated: list[Block]) -> None:
    """Move the parameters of the ``violated`` blocks inside, or as near as this search gets."""
    for _ in range(_MOST_GROUPINGS):
        # The gradients tell which parameters each callable reads here.
        known: dict[Block, Linear] = {block: block.model() for block in problem.functions}
        try:
            for blocks in components(problem.blocks):
                concerned = blocks[0].params and not set(violated).isdisjoint(blocks)
                if concerned and any(block.projected for block in blocks):
                    alternate(
                        problem, blocks, MARGIN, lambda b: _DampedSearch(problem, b, {}).find()
                    )
                elif concerned and not _project(problem, blocks):
                    _DampedSearch(problem, blocks, known).find()
        except _Regroup:
            violated = problem.violated()
        else:
            return


def _project(problem: Problem, blocks: list[Block]) -> bool:
    """Move inside in closed form, if ``blocks`` are one built-in set that has one."""
    alone = len({block.label for block in blocks}) == 1
    return alone and blocks[-1].project(MARGIN) and _hold(problem, blocks)


def _hold(problem: Problem, blocks: list[Block]) -> bool:
    return not (blocks and problem.ranks.read(~torch.stack([b.holds() for b in blocks]).all()))


class _DampedSearch:
    """The search on one group of blocks with parameters in common.

    ``known`` has the models of the callables at the start, so that none is differentiated twice.
    """

    def __init__(self, problem: Problem, blocks: list[Block], known: dict[Block, Linear]) -> None:
        self._problem, self._blocks, self._read = problem, blocks, problem.ranks.read
        self._params = list(dict.fromkeys(p for block in blocks for p in block.params))
        self._rowed = [block for block in blocks if block.intervals is None]
        self._bounds = [block for block in blocks if block.intervals is not None]
        self._built_in = [block for block in blocks if not block.opaque]
        self._known = {block: linear for block, linear in known.items() if linear.exact}
        self._shards, self._start = blocks[0].shards, self._point()
        self._root_count = math.sqrt(sum(p.numel() for p in self._params))
        self._margin, self._overshot = MARGIN, False
        self._box: Limits = None
        self._barely: Vector | None = None

    def find(self) -> None:
        """Search. A start with no gradient, or a local minimum of the violation, needs a nudge."""
        if self._run():
            if self._overshot:
                self._return()
            return
        if self._shrink() and self._run():
            return
        typical = self._typical(self._start)
        for seed, size in enumerate([typical / 1000, typical / 10, typical, typical.clamp_min(1)]):
            self._shake(size, seed)
            if self._run():
                self._return()
                return
        if self._barely is not None:
            self._write(self._barely)

    def _point(self) -> Vector:
        return Vector(local(p).to(WIDE, copy=True) for p in self._params)

    def _write(self, x: Vector) -> None:
        self._known = {}
        self._problem.write(self._params, x)

    def _norm(self, x: Vector) -> Tensor:
        return self._shards.sum(x.dot(x)).sqrt()

    def _typical(self, x: Vector) -> Tensor:
        """The size of an element; 1 at the origin."""
        size = self._norm(x) / self._root_count
        return torch.where(size > 0, size, 1.0)

    def _values(self) -> Tensor:
        return torch.cat([block.value() for block in self._rowed])

    def _shrink(self) -> bool:
        """Scale the point towards the origin until the inequalities hold, if they ever do.

        Steps stall at the kinks of a norm such as the spectral one, but scaling gets past them.
        """
        x, blocks = self._point(), [block for block in self._rowed if not block.equality]

        def holds_after(halvings: float) -> bool:
            self._write(x * 0.5**halvings)
            return _hold(self._problem, blocks)

        few, enough = 0.0, next(filter(holds_after, (1.0, 4.0, 16.0) if blocks else ()), None)
        if enough is None:
            self._write(x)
            return False
        while enough - few > MARGIN:
            middle = (few + enough) / 2
            few, enough = (few, middle) if holds_after(middle) else (middle, enough)
        return holds_after(enough + 2 * MARGIN) or holds_after(enough)

    def _shake(self, size: Tensor, seed: int) -> None:
        x = self._point()
        noise = Vector(fixed_noise(p, 100 * seed + t) for t, p in enumerate(self._params))
        self._write(x + noise * size)
        if self._rowed and self._read(~self._values().isfinite().all()):
            self._write(x)

    def _limits(self) -> tuple[Vector, Vector]:
        """The box to search in."""
        x = self._point()
        lower, upper = x * 0.0 - math.inf, x * 0.0 + math.inf
        for box in (block.intervals for block in self._blocks if block.intervals is not None):
            t = next(t for t, p in enumerate(self._params) if p is box.tensor)
            low, high = box.inner(self._margin)
            lower.parts[t], upper.parts[t] = lower[t].maximum(low), upper[t].minimum(high)
        # Where two boxes overlap by less than their margins, take the middle.
        middle = (lower + upper).map(torch.nan_to_num) * 0.5
        crossed = lower.map(torch.gt, upper)
        return crossed.map(torch.where, middle, lower), crossed.map(torch.where, middle, upper)

    def _run(self) -> bool:
        """Search, with narrower margins each time that the set proves too thin for them."""
        for margin in MARGIN, MARGIN**2, MARGIN**4:
            self._margin = margin
            if self._bounds:
                self._box = self._limits()
                if not _hold(self._problem, self._bounds):
                    self._write(self._point().map(torch.clamp, *self._box))
            if self._enter():
                return True
        return False

    def _linearize(self, slack: Tensor | None) -> LocalModel:
        """The model at the stored point. ``slack`` defaults to that of the rows here."""
        linears = [self._known.get(block) or block.model() for block in self._rowed]
        if any(set(linear.params) - set(self._params) for linear in linears):
            raise _Regroup
        jacobian, x = Jacobian(self._params, self._rowed, linears), self._point()
        slack = -jacobian.value if slack is None else slack
        return LocalModel(jacobian, x, self._typical(x), self._margin, slack)

    def _is_inside(self, model: LocalModel, value: Tensor) -> bool:
        return not self._read(~model.is_clear(value)) and _hold(self._problem, self._built_in)

    def _enter(self) -> bool:
        """Take steps until the point is inside, which is returned, or until they stall."""
        damping, boldness, slow, slack = _FIRST_DAMPING, 1.0, 0, None
        for _ in range(_MOST_STEPS if self._rowed else 0):
            model = self._linearize(slack)
            slack = -model.value if slack is None else slack
            if self._is_inside(model, model.value):
                return True
            room = model.room(boldness * self._typical(model.x) * self._root_count)
            merit = self._read(model.merit(model.value))
            while True:
                trial, planned = model.solve(room, damping, self._box, self._read)
                self._write(trial)
                value = self._values()
                # A callable that ends well below its model has gone further than it had to.
                surplus = planned - value - _WASTE * (model.value - planned).abs() - model.depth
                flags = [(room > model.room()).any(), ((model.value >= 0) & (surplus > 0)).any()]
                merits = [model.merit(value), model.merit(planned)]
                reached, predicted, held_back, overshot = self._read(torch.stack(merits + flags))
                if reached < merit:
                    break
                self._write(model.x)
                damping = max(100 * damping, 1e-2) if damping < 1 else 10 * damping
                if damping > _MOST_DAMPING or not predicted < merit * (1 - 1e-9):
                    return self._stalled()
                model.refresh()
            self._overshot |= bool(overshot)
            if self._is_inside(model, value):
                return True
            good = merit - reached > 0.25 * (merit - predicted)
            growing = good and held_back and damping < 1
            damping = max(damping / 10, _LEAST_DAMPING) if good else 3 * damping
            boldness = 2 * boldness if growing else 1.0
            slow = slow + 1 if reached > 0.99 * merit and not growing else 0
            if slow >= _MOST_SLOW_STEPS:
                break
        return self._stalled()

    def _stalled(self) -> bool:
        """Whether the stored point will do. One inside by mere rounding is a last resort."""
        if not _hold(self._problem, self._blocks):
            return False
        self._barely = self._point()
        if not self._rowed:
            return True
        model = self._linearize(None)
        return not self._read(((model.value >= -model.floor) & ~model.jacobian.equality).any())

    def _return(self) -> None:
        """From inside, step to the start's projection on the models, for as long as that pays."""

        def distance(x: Vector) -> float:
            return self._read(self._norm(x - self._start))

        for _ in range(_MOST_STEPS if self._rowed else 0):
            model = self._linearize(None)
            x, before = model.x, distance(model.x)
            goal, _ = model.solve(model.room(), _FIRST_DAMPING, self._box, self._read, self._start)
            if not distance(goal) < (1 - _WASTE) * before:
                return
            for share in 1.0, 0.5, 0.25:
                self._write(x + (goal - x) * share)
                if self._enter() and distance(self._point()) < (1 - _WASTE / 4) * before:
                    break
            else:
                self._write(x)
                return
