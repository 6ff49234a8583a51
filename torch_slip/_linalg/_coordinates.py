"""The parameters as one flat vector."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from .._distributed._shards import local
from .._sets._protocol import Block
from .._vector import WIDE, Vector


class Coordinates:
    """The elements of ``params`` that no box among ``blocks`` fixes, as one float64 vector.

    With ``units``, the vector holds each element over its unit. Then ``read`` and ``split`` convert
    points and directions, and ``join`` and ``columns`` convert derivatives.
    """

    def __init__(
        self, params: Sequence[Tensor], blocks: Iterable[Block], units: Tensor | None = None
    ) -> None:
        self.params, self.units = [local(p) for p in params], units
        free = {p: torch.ones_like(local(p), dtype=torch.bool) for p in params}
        for box in (block.intervals for block in blocks):
            if box is not None and box.fixed is not None and box.tensor in free:
                free[box.tensor] &= ~box.fixed
        self.device = self.params[0].device
        self._free = torch.cat([mask.flatten().to(self.device) for mask in free.values()])
        self.size = int(self._free.sum())
        self._all_free = self.size == len(self._free)

    def join(self, parts: Iterable[Tensor]) -> Tensor:
        """The free elements of one tensor for each parameter."""
        return self.columns([part.reshape(-1) for part in parts])

    def columns(self, matrices: Iterable[Tensor]) -> Tensor:
        """The free columns of one (rows, elements) matrix for each parameter."""
        free = self._gather(matrices)
        return free if self.units is None else free * self.units

    def _gather(self, matrices: Iterable[Tensor]) -> Tensor:
        whole = torch.cat([matrix.to(self.device, WIDE) for matrix in matrices], -1)
        return whole if self._all_free else whole[..., self._free]

    def split(self, flat: Tensor) -> Vector:
        """One tensor for each parameter, with zeros in the fixed elements."""
        if self.units is not None:
            flat = flat * self.units
        if not self._all_free:
            flat = flat.new_zeros(len(self._free)).masked_scatter_(self._free, flat)
        parts = flat.split_with_sizes([p.numel() for p in self.params])
        return Vector(part.view(p.shape).to(p.device) for part, p in zip(parts, self.params))

    def read(self) -> Tensor:
        """The stored point."""
        x = self._gather(p.detach().reshape(-1) for p in self.params)
        return x if self.units is None else x / self.units

    def ones(self) -> Tensor:
        """A 1 for each free element."""
        return torch.ones(self.size, dtype=WIDE, device=self.device)
