"""The points that one step tries, with all the arithmetic on vectors over the parameters."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._distributed._ranks import Ranks
from ..._distributed._shards import fixed_signs
from ..._functions._function import Function
from ..._vector import dot
from .._layout import Layout
from .._protocol import Move, Outcome, Start
from .._slots import Slot, store
from ._outputs import Outputs, Parts, joined, to_device


class Trials:
    """Stores points near the end of the ``base`` step, and evaluates ``functions`` there.

    Each point passes through the solvers of the ``sets``, except for the ``bare`` slots, which are
    in none. Lengths are in the norm of 1/W.

    Attributes:
        weights: The diagonal of W.
        step: The base step, without any element that is not finite.
        gamma: The share of it that the trials take.
        at: The callables at the last point.
        outcomes: Those of the sets for that point.
    """

    def __init__(
        self,
        functions: Sequence[Function],
        layout: Layout,
        bare: Sequence[Slot],
        sets: Sequence[Start],
        base: Move,
        ranks: Ranks,
    ) -> None:
        self.functions, self._layout, self._bare, self._sets = functions, layout, bare, sets
        self._base, self._ranks, self.shards = base, ranks, functions[0].shards
        self.weights = base.soft_weights(layout, functions[0].shards)
        self.size = layout.size
        self.start, ends = base.start.joined(layout), layout.gather(base.end.__getitem__)
        self.step = [(y - x).nan_to_num_(0.0, 0.0, 0.0) for y, x in zip(ends, self.start)]

    def dot(self, left: Parts, right: Parts) -> Tensor:
        return self.shards.sum(dot(left, right))

    def weighted(self, force: Parts) -> Parts:
        return list(map(torch.mul, force, self.weights))

    def squared_length(self, move: Parts) -> Tensor:
        return self.dot(move, list(map(torch.div, move, self.weights)))

    def predict(self, gamma: float) -> None:
        """Store γ times the base step."""
        self.gamma = gamma
        self._end = [x.add(step, alpha=gamma) for x, step in zip(self.start, self.step)]
        self._store(self._end)

    def taken(self) -> Parts:
        """The move to the stored point."""
        return list(map(torch.sub, self._layout.gather(Slot.read), self.start))

    def correct(self, e: Tensor, expected: float, most: float) -> tuple[Tensor, Tensor]:
        """Move by −γWJᵀe, or less if its squared length is above the ``expected`` one or ``most``.

        Returns the outputs, and then the share that was taken and the squared length of the whole.
        """
        force = self.at.vjp(to_device(e, self.at.value.device))
        shift = self.weighted(force)
        length = self.dot(force, shift) * self.gamma
        share = torch.minimum(expected / length, (most / length).sqrt())
        share = share.nan_to_num(0.0, 1.0).clamp(0, 1)
        for end, part in zip(self._end, shift):
            end.sub_(part.mul_(share).nan_to_num_(0.0, 0.0, 0.0), alpha=self.gamma)
        self._store(self._end)
        return self.evaluate(torch.stack([share, length]))

    def probe(self, seed: int, length: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs after a further move of ±``length``·√W in each element, and that length."""
        sizes = [(w**0.5 * length).to(x.dtype) for x, w in zip(self._end, self.weights)]
        signs = (fixed_signs(x, seed + 16 * place) for place, x in enumerate(self._end))
        self._store([x + sign * size for x, sign, size in zip(self._end, signs, sizes)])
        return self.evaluate(length.view(1))

    def return_from_probes(self) -> None:
        self._store(self._end)
        self.evaluate()

    def evaluate(self, *more: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs at the stored point, and ``more`` vectors, in one read by the host."""
        vars(self).pop("at", None)  # The last graph goes before the next one comes.
        self.at = Outputs(self.functions, self._layout)
        found = self._ranks.max(joined([self.at.value, *more])).cpu()
        return found[: len(self.at.value)], found[len(self.at.value) :]

    def _store(self, end: Parts) -> None:
        base, gamma, layout = self._base, self.gamma, self._layout
        tops = (torch.finfo(group[0].x.dtype).max for group in layout.groups)
        parts = zip(end, tops, layout.scratch())
        ends = layout.split([torch.clamp(part, -top, top, out=out) for part, top, out in parts])
        store({slot: ends[slot] for slot in self._bare})
        # Beside an equality, a set's max_fraction would leave next to nothing of the step.
        caps_fraction = not any(function.equality for function in self.functions)
        move = Move(base.start, ends, lambda slot: base.scaling(slot).times(gamma), caps_fraction)
        self.outcomes: list[Outcome] = [start.correct(move) for start in self._sets]
