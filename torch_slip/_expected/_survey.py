"""What a step's batches show at its start: values, the last step's effect, and gradients."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain

import torch
from torch import Tensor

from .._distributed._ranks import Ranks
from .._functions._draws import Draws
from .._solver import Tile
from .._torch import foreach_copy_
from .._vector import WIDE
from ..constraints._expected import Average, Gradient
from ._store import Store


def pooled(values: Tensor, ranks: Ranks) -> tuple[Tensor, Tensor]:
    """The sum of ``values`` over the ranks that have one, and the number of those."""
    seen = values == values
    if ranks.group is None:
        return values.where(seen, 0.0), seen.to(WIDE)
    both = ranks.sum(torch.stack([values.where(seen, 0.0), seen]))
    return both[0], both[1]


class Survey:
    """Evaluates the ``averages`` at the last step's start and at this one's, with one batch each.

    Attributes:
        numbers: For the host. Six for each row, and the squared length of the last step.
        forces: For each tile, Jᵀz with this batch's Jacobian. z does not depend on this batch.
        jacobians: For each tile, the running mean of the batches' Jacobians.
    """

    def __init__(
        self,
        averages: Sequence[Average],
        tiles: Sequence[Tile],
        store: Store,
        ranks: Ranks,
        names: list[tuple[int, int]],
        z_and_weights: Tensor,
    ) -> None:
        self._previous = {tile: store.previous(tile) for tile in tiles}
        self._averaged = {tile: [store.gradient(tile, *name) for name in names] for tile in tiles}
        for average in averages:
            average.fetch()
        self._averages, self._ranks, self._draws = averages, ranks, Draws(averages[0].devices)
        for tile in tiles:
            foreach_copy_(tile.stored, self._previous[tile])
        before = self._observe()
        for tile in tiles:
            tile.store(tile.start)
        values, gradients = zip(*(average.differentiate() for average in averages))
        self._own = torch.cat(values)
        sums, counts = pooled(torch.stack([self._own, self._own - before]), ranks)

        self.forces: dict[Tile, Tensor] = {}
        self.jacobians: dict[Tile, Tensor] = {}
        rows, (z, weights) = list(chain(*gradients)), z_and_weights
        weights = weights * counts[0].clamp_max(1)
        parts = [self._on_tile(tile, rows, counts[0], z, weights, ranks) for tile in tiles]
        self.numbers = [sums.flatten(), counts.flatten(), sum(parts[1:], parts[0])]

    def _observe(self) -> Tensor:
        with self._draws.replayed():
            return torch.cat([average.observe() for average in self._averages])

    def change(self) -> list[Tensor]:
        """What the stored point makes of this step's batches, less what the start does."""
        total, seen = pooled(self._observe() - self._own, self._ranks)
        return [(total / seen).nan_to_num(0.0)]

    def effect(self) -> list[Tensor]:
        """The same to first order, by the averaged Jacobian, which takes no pass."""
        parts = (mean @ (t.read() - t.start).flatten() for t, mean in self.jacobians.items())
        return [torch.stack([part.to(self._ranks.device, WIDE) for part in parts]).sum(0)]

    def _on_tile(
        self,
        tile: Tile,
        rows: list[Gradient],
        seen: Tensor,
        z: Tensor,
        weights: Tensor,
        ranks: Ranks,
    ) -> Tensor:
        fresh = _matrix([tile.gather(row) for row in rows])
        fresh = fresh.masked_fill(self._own.isnan().to(fresh.device)[:, None], 0.0)
        if ranks.group is not None:
            fresh = ranks.sum(fresh) / seen.clamp_min(1).to(fresh)[:, None]
        last = (tile.start - tile.join(self._previous[tile])).flatten()
        slope = fresh @ last  # NaN if a gradient is not finite, which the host then reports.
        fresh = fresh.nan_to_num_(0.0, 0.0, 0.0)
        self.forces[tile] = (z.to(fresh) @ fresh).view(tile.start.shape)
        averaged = _matrix([tile.join(pieces) for pieces in self._averaged[tile]])
        self.jacobians[tile] = mean = averaged.lerp(fresh, weights.to(fresh)[:, None])
        found = torch.cat([slope, torch.linalg.vecdot(mean, mean), last.dot(last).view(1)])
        return found.to(ranks.device, WIDE)

    def commit(self) -> None:
        """Keep this step's start and the averaged gradients for the next."""
        for tile, jacobian in self.jacobians.items():
            rows = (row.view(tile.start.shape) for row in jacobian)
            targets = [*self._previous[tile], *chain(*self._averaged[tile])]
            foreach_copy_(targets, [part for x in (tile.start, *rows) for part in tile.split(x)])


def _matrix(rows: list[Tensor]) -> Tensor:
    """One row for each tensor, to be read only."""
    return rows[0].reshape(1, -1) if len(rows) == 1 else torch.stack(rows).reshape(len(rows), -1)
