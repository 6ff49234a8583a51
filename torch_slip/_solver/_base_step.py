"""The base optimizer's step and its scaling W, as a solver sees them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._shards import Shards
from ._tiles import Tile

_SOFTENING = 0.1


class Scaling(NamedTuple):
    """1/W = factor·√second + offset on one tile. Without a ``second`` moment, just the offset."""

    second: Tensor | None
    factor: float
    offset: Tensor | float

    def inverse(self) -> Tensor | float:
        """1/W: the force that makes a steady step of unit length."""
        if self.second is None:
            return self.offset
        return self.second.sqrt().mul_(self.factor).add_(self.offset)

    def weigh(self, force: Tensor) -> Tensor:
        """W·force, as a new tensor."""
        inverse = self.inverse()
        if self.second is None or torch.compiler.is_compiling():
            return force / inverse
        assert isinstance(inverse, Tensor)
        return torch.div(force, inverse, out=inverse)

    def times(self, gamma: float) -> Scaling:
        """The scaling γW."""
        return Scaling(self.second, self.factor / gamma, self.offset / gamma)


class BaseStep(NamedTuple):
    """For each tile, the ``move`` that the base optimizer would make, which is only to be read."""

    move: Callable[[Tile], Tensor]
    scaling: Callable[[Tile], Scaling]

    def uniform_inverse(self, tiles: Sequence[Tile]) -> float | None:
        """1/W, if it is one number on all of ``tiles``."""
        if "betas" in tiles[0].group:
            return None
        inverses = {self.scaling(tile).offset for tile in tiles}
        return float(inverses.pop()) if len(inverses) == 1 else None

    def softened(self, tiles: Sequence[Tile], shards: Shards) -> BaseStep:
        """The same move, with each √v in W raised by a share of their mean over ``tiles``.

        W only spreads a change of the multipliers over the elements, so any W has the same fixed
        points. Adam's own is lr/eps where the loss has had no gradient, and would throw those
        elements far beyond the reach of any model of a callable.
        """
        scalings = {tile: self.scaling(tile) for tile in tiles}
        roots = {t: own.second.sqrt() for t, own in scalings.items() if own.second is not None}
        if not roots:
            return self
        count = sum(p.numel() for p in {piece.slot.param for t in tiles for piece in t.pieces})
        first, *others = (root.sum() for root in roots.values())
        lift = shards.sum(sum(others, first)) * (_SOFTENING / max(count, 1))
        for tile, root in roots.items():
            _, factor, offset = scalings[tile]
            scalings[tile] = Scaling(None, 0.0, root.add_(lift + offset / factor).mul_(factor))
        return BaseStep(self.move, scalings.__getitem__)
