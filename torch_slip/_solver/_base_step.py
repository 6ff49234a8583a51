"""The base optimizer's step and its scaling W, as a solver sees them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._distributed._shards import Shards
from ._fusion import plus
from ._tiles import Tile

_SOFTENING = 0.1


class Scaling(NamedTuple):
    """1/W = factor·√second + offset on one tile. Without a ``second`` moment, just the offset."""

    second: Tensor | None
    factor: float
    offset: Tensor | float

    def inverse(self, out: Tensor | None = None) -> Tensor | float:
        """1/W: the force that makes a steady step of unit length."""
        if self.second is None:
            return self.offset
        root = torch.sqrt(self.second, out=out)
        return plus(cast(Tensor, self.offset), root, self.factor, root)

    def weigh(self, force: Tensor, out: Tensor | None = None) -> Tensor:
        """W·force, in ``out`` or else in a new tensor."""
        if torch.compiler.is_compiling():
            return force / self.inverse() if out is None else out.copy_(force / self.inverse())
        inverse = self.inverse(out)
        return torch.div(force, inverse, out=out if self.second is None else cast(Tensor, inverse))

    def times(self, gamma: float) -> Scaling:
        """The scaling γW."""
        return Scaling(self.second, self.factor / gamma, self.offset / gamma)


class BaseStep(NamedTuple):
    """For each tile, the ``move`` that the base optimizer would make, which is only to be read."""

    move: Callable[[Tile], Tensor]
    scaling: Callable[[Tile], Scaling]
    unscaled: Callable[[Tile], tuple[Tensor, float]] | None = None

    def factors(self, tile: Tile) -> tuple[Tensor, float]:
        """A tensor and a number whose product is the move. For plain SGD that spares a pass."""
        return self.unscaled(tile) if self.unscaled else (self.move(tile), 1.0)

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
        return self._replace(scaling=scalings.__getitem__)
