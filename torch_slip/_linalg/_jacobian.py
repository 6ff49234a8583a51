"""The Jacobians of several blocks, stacked into one operator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from .._distributed._shards import local
from .._sets._protocol import Block, Linear
from .._vector import WIDE, Vector


class Jacobian:
    """The Jacobian of ``blocks`` with respect to ``params``, at the stored point.

    ``linears`` default to a fresh ``linearize()`` of each block. Directions are float64 vectors.
    """

    def __init__(
        self,
        params: Sequence[Tensor],
        blocks: Sequence[Block],
        linears: Sequence[Linear] | None = None,
    ) -> None:
        self.params, self.blocks = list(params), list(blocks)
        self.linears = [b.linearize() for b in blocks] if linears is None else list(linears)
        place = {p: index for index, p in enumerate(params)}
        self.places = [[place[p] for p in linear.params] for linear in self.linears]
        self.sizes = [len(linear.value) for linear in self.linears]
        self.value = self.join([linear.value for linear in self.linears])

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """One vector over all outputs, from that of each block."""
        if not parts:
            return torch.zeros(0, dtype=WIDE, device=self.params[0].device)
        return parts[0] if len(parts) == 1 else torch.cat(list(parts))

    def split(self, z: Tensor) -> Sequence[Tensor]:
        """The inverse of ``join``."""
        return [z] if len(self.sizes) == 1 else z.split_with_sizes(self.sizes)

    @cached_property
    def equality(self) -> Tensor:
        """Which outputs are equalities."""
        flags = zip(self.linears, self.blocks)
        return self.join([torch.full_like(lin.value, b.equality) for lin, b in flags]).bool()

    def roundoff(self) -> Tensor:
        """The rounding error of each output."""
        return self.join([b.roundoff_at(linear) for b, linear in zip(self.blocks, self.linears)])

    def jvp(self, direction: Vector) -> Tensor:
        """J d."""
        return self.map_blocks(lambda linear, parts: linear.jvp(parts), direction)

    def vjp(self, z: Tensor) -> Vector:
        """Jᵀz."""
        return self.sum_of(lambda linear, part: linear.vjp(part), z)

    def gram_diagonal(self, weights: Vector) -> Tensor:
        """The diagonal of J diag(weights) Jᵀ; an estimate for a callable with many outputs."""
        return self.map_blocks(lambda linear, parts: linear.gram_diagonal(parts), weights)

    def matrices(self) -> list[Tensor]:
        """J as one dense (rows, elements) matrix for each parameter."""
        return self.stacked(lambda linear: linear.matrices())

    def map_blocks(self, apply: Callable[[Linear, list[Tensor]], Tensor], vector: Vector) -> Tensor:
        """Join what ``apply`` makes of each block's share of ``vector``."""
        return self.join(
            [
                apply(linear, [vector[t] for t in places])
                if places
                else torch.zeros_like(linear.value)
                for linear, places in zip(self.linears, self.places)
            ]
        )

    def sum_of(self, apply: Callable[[Linear, Tensor], list[Tensor]], z: Tensor) -> Vector:
        """Add up what ``apply`` makes of each block's share of ``z``."""
        total: dict[int, Tensor] = {}
        for linear, places, part in zip(self.linears, self.places, self.split(z)):
            for t, term in zip(places, apply(linear, part) if places else ()):
                total[t] = total[t] + term if t in total else term
        return Vector(
            total[t] if t in total else torch.zeros_like(local(p), dtype=WIDE)
            for t, p in enumerate(self.params)
        )

    def stacked(self, matrices_of: Callable[[Linear], list[Tensor]]) -> list[Tensor]:
        """Stack the matrices of each block, with zeros for the parameters that it does not read."""
        found = [
            dict(zip(places, matrices_of(linear) if places and size else ()))
            for linear, places, size in zip(self.linears, self.places, self.sizes)
        ]
        stacks = []
        for t, param in enumerate(self.params):
            n = local(param).numel()
            parts = [
                own[t] if t in own else self.value.new_zeros(size, n)
                for own, size in zip(found, self.sizes)
            ]
            stacks.append(self.join(parts) if parts else self.value.new_zeros(0, n))
        return stacks
