"""The Jacobian of a callable: gradients for a few outputs, and products alone for many."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from .._distributed._shards import (
    Shards,
    distributed_like,
    fixed_noise,
    is_distributed,
    local,
    local_like,
    shards_of,
)
from .._rollback import rollback
from .._sets._dense import MatrixLinear
from .._sets._protocol import Linear, Scope
from .._vector import WIDE, dot, elements, rounding

FEW_OUTPUTS = 8
_BATCH = 128
_MAX_DENSE_OUTPUTS = 256
_MAX_DENSE_ENTRIES = 1 << 20


class Sides:
    """The inequalities that bounds make of a callable's outputs f: lower − f, then f − upper.

    Each finite bound makes one *side*. To the ``Block`` protocol, each side is an output.
    """

    def __init__(self, output: Tensor, bounds: tuple[Tensor, Tensor] | None) -> None:
        self.shape, self.outputs, self.device = output.shape, output.numel(), output.device
        self.size, self.plain = self.outputs, bounds is None
        self.width: Tensor | None = None
        self.offset_size: Tensor | float = 0.0
        self.upper = torch.zeros(self.outputs, dtype=WIDE, device=self.device)
        self.lower = self.upper - math.inf
        if bounds is not None:
            lower, upper = (b.to(output.device, WIDE).expand(self.shape).flatten() for b in bounds)
            self.lower, self.upper = lower, upper
            offsets = torch.cat([lower, -upper])
            self._place = offsets.isfinite().nonzero().squeeze(1)
            self._index, self._offset = self._place % self.outputs, offsets[self._place]
            self._sign = (self._place >= self.outputs).to(WIDE) * 2 - 1
            self._present = [bool(b.isfinite().any()) for b in (lower, upper)]
            self.size, self.offset_size = len(self._place), self._offset.abs()
            self.width = (upper - lower)[self._index]

    def outputs_of(self, sides: Tensor) -> list[list[int]]:
        """For each of ``sides``, the index of its output in the callable's result."""
        flat = sides if self.plain else self._index[sides]
        return torch.stack(torch.unravel_index(flat.cpu(), self.shape), 1).tolist()

    def value(self, output: Tensor) -> Tensor:
        """The value of each side."""
        flat = output.detach().reshape(-1).to(WIDE, copy=True)
        return flat if self.plain else self._offset.addcmul(flat[self._index], self._sign)

    def forward(self, change: Tensor) -> Tensor:
        """The change of each side, from that of each output, along the first dimension."""
        if self.plain:
            return change
        return change[self._index] * self._sign.view(-1, *[1] * (change.dim() - 1))

    def backward(self, z: Tensor) -> Tensor:
        """The transpose of ``forward``."""
        if self.plain:
            return z
        return z.new_zeros(self.outputs).index_add_(0, self._index, z * self._sign)

    def paired(self, z: Tensor, missing: float) -> Tensor:
        """A number for each side, as a lower and an upper one for each output."""
        both = z.new_full((2, self.outputs), missing)
        if self.plain:
            return torch.stack([both[0], z])
        return both.view(-1).index_copy_(0, self._place, z).view(2, -1)

    def unpack(self, z: Tensor) -> Tensor:
        """``z`` in the output's shape, with lower and upper stacked first if both exist."""
        if self.plain:
            return z.view(self.shape)
        both, (lower, upper) = self.paired(z, 0.0).view(2, *self.shape), self._present
        return both if lower == upper else both[int(upper)]


class Derivatives:
    """Differentiates one callable, and remembers which of autograd's modes work on it."""

    def __init__(
        self,
        label: str,
        scope: Scope,
        sides: Sides,
        modes: Callable[[], AbstractContextManager[Any]],
    ) -> None:
        self.label, self.ranks, self.sides, self._modes = label, scope.ranks, sides, modes
        self._movable = scope.movable
        self._batched = not any(map(is_distributed, scope.movable))
        self._twice_differentiable: bool | None = None
        self._reached: list[bool] = []
        self.params: list[Tensor] = []
        self.shards = Shards()

    def run(self, backward: Callable[[], Any]) -> Any:
        """Run a ``backward`` pass with the modules' modes of the forward pass, on all ranks."""
        with self._modes():
            return self.ranks.together(backward, self.label)

    def vjp(self, output: Tensor, seed: Tensor | None) -> list[Tensor]:
        """Jᵀ·``seed`` for each of ``params``. Without a seed, the graph is freed."""
        shaped = None if seed is None else seed.to(output.dtype).view(output.shape)
        return self.averaged(self._select(self._backward(output, shaped, seed is not None)))

    def of(self, output: Tensor, again: Callable[[], Tensor] | None = None) -> Linear:
        """The Jacobian of the sides of ``output``, which carries its graph.

        ``again`` computes the flat output anew. With it, a rough Jacobian is preferred to one
        that would take a backward pass for each of many outputs.
        """
        value, count = self.sides.value(output), self.sides.outputs
        if count > FEW_OUTPUTS:
            flat = output.reshape(-1)
            seed = torch.zeros_like(flat, requires_grad=True)
            self._select(self._backward(flat, seed.detach()))
            entries = count * sum(p.numel() for p in self.params)
            if entries and (count > _MAX_DENSE_OUTPUTS or entries > _MAX_DENSE_ENTRIES):
                products = self._products(value, flat, seed)
                if products is not None:
                    return products
                if again is not None:
                    return _DifferenceLinear(self, value, flat, again)
        stacks = self.vjp(output, None) if count == 1 else self.jacobian_rows(output, range(count))
        columns = [self.sides.forward(stack.reshape(count, -1).to(WIDE)) for stack in stacks]
        return MatrixLinear(self.params, value, self.shards, columns)

    @cached_property
    def phases(self) -> tuple[Tensor, Tensor]:
        """A fixed point on the unit circle for each output."""
        angles = 100 * fixed_noise(torch.empty(self.sides.outputs, device=self.sides.device), 1)
        return angles.cos(), angles.sin()

    def _products(self, value: Tensor, flat: Tensor, seed: Tensor) -> Linear | None:
        """The Jacobian as products, unless the backward pass cannot be differentiated again."""
        if self._twice_differentiable is None:
            try:
                works = _ProductLinear(self, value, flat, seed).is_consistent()
            except RuntimeError:
                works = False
            self._twice_differentiable = not self.ranks.worst([float(not works)])[0]
        return _ProductLinear(self, value, flat, seed) if self._twice_differentiable else None

    def _backward(
        self, output: Tensor, seed: Tensor | None, retain: bool = True
    ) -> list[Tensor | None]:
        """The gradient for each movable parameter; None where ``output`` does not read it."""

        def run() -> list[Tensor | None]:
            if not (output.requires_grad and self._movable):
                return [None] * len(self._movable)
            try:
                found = torch.autograd.grad(
                    output, self._movable, seed, retain_graph=retain, allow_unused=True
                )
            except RuntimeError as error:
                error.add_note(
                    f"Raised by the backward pass of {self.label}. It must compute its value from "
                    "the parameters on every call, and not from a tensor computed earlier."
                )
                raise
            return [None if g is None else dense_part(g, p) for g, p in zip(found, self._movable)]

        return self.run(run)

    def jacobian_rows(self, output: Tensor, rows: Sequence[int]) -> list[Tensor]:
        """For each of ``params``, the stacked gradients of some elements of the flat output."""
        wanted = torch.tensor(rows, device=output.device)[:, None]
        units = wanted == torch.arange(output.numel(), device=output.device)
        stacks = self._stacked(output, units.to(output.dtype).view(len(rows), *output.shape))
        return self.averaged(self._select(stacks, len(rows)))

    def _stacked(self, output: Tensor, units: Tensor) -> list[Tensor | None]:
        """A backward pass for each of ``units``; all in one where vmap can do that."""

        def batched() -> Sequence[Tensor] | None:
            try:
                return torch.autograd.grad(
                    output, self._movable, units, True, allow_unused=True, is_grads_batched=True
                )
            except (RuntimeError, TypeError, ValueError):
                return None

        if self._batched and len(units) > 1:
            found = self.run(batched)
            self._batched = not self.ranks.worst([float(found is None)])[0]
            if self._batched and found is not None:
                return [None if stack is None else local(stack) for stack in found]
        columns: Any = zip(*(self._backward(output, unit) for unit in units))
        return [None if column[0] is None else torch.stack(column) for column in columns]

    def _select(self, found: list[Tensor | None], *leading: int) -> list[Tensor]:
        """Set ``params`` to those that some rank has a gradient for, and return the gradients."""
        reached = [g is not None for g in found]
        if self.ranks.group is not None and reached:
            reached = list(map(bool, self.ranks.worst(list(map(float, reached)))))
        if reached != self._reached:
            self.params = [p for p, hit in zip(self._movable, reached) if hit]
            self.shards, self._reached = shards_of(self.params, self.label), reached
        return [
            local(p).new_zeros(*leading, *local(p).shape) if g is None else g
            for g, p, hit in zip(found, self._movable, reached)
            if hit
        ]

    def averaged(self, tensors: list[Tensor]) -> list[Tensor]:
        """The mean over the ranks, which keeps replicas bit-identical. Shards are left alone."""
        if self.ranks.group is None or self.shards.group is not None:
            return tensors
        return [self.ranks.mean(tensor) for tensor in tensors]


def dense_part(gradient: Tensor, param: Tensor) -> Tensor:
    """This process's part of a gradient of ``param``, as a dense tensor."""
    return local_like(gradient.to_dense() if gradient.is_sparse else gradient, param)


class _GraphLinear(Linear):
    """Jᵀz by a backward pass.

    It holds the graph, so it lasts only until the parameters are next written.
    """

    exact = False

    def __init__(self, owner: Derivatives, value: Tensor, flat: Tensor) -> None:
        super().__init__(owner.params, value, owner.shards)
        self._owner, self._flat = owner, flat

    def _grad(self, *arguments: Any, **options: bool) -> Sequence[Tensor]:
        options |= {"retain_graph": True, "materialize_grads": True}
        backward = partial(torch.autograd.grad, *arguments, **options)
        return self._owner.run(backward)

    @abstractmethod
    def _output_jvp(self, direction: Sequence[Tensor]) -> Tensor:
        """The change of each output along ``direction``."""

    def _output_vjp(self, seed: Tensor) -> list[Tensor]:
        """The transpose of ``_output_jvp``."""
        found = self._grad(self._flat, self.params, seed.to(self._flat.dtype))
        parts = self._owner.averaged(list(map(dense_part, found, self.params)))
        return [part.to(WIDE) for part in parts]

    def jvp(self, direction: Sequence[Tensor]) -> Tensor:
        return self._owner.sides.forward(self._output_jvp(direction))

    def vjp(self, z: Tensor) -> list[Tensor]:
        return self._output_vjp(self._owner.sides.backward(z))

    def gram_diagonal(self, weights: Sequence[Tensor]) -> Tensor:
        """An estimate from two random products; exact if no outputs share an element."""
        lengths, parts = self._lengths, []
        for phase in self._owner.phases:
            pulled = self._output_vjp(torch.where(lengths > 0, phase / lengths, 0.0))
            parts.append(self._output_jvp([part * w for part, w in zip(pulled, weights)]))
        return self._owner.sides.forward(torch.hypot(*parts) * lengths).abs()

    @cached_property
    def _lengths(self) -> Tensor:
        """The rough length of each output's gradient, so that long ones do not swamp the rest."""
        return torch.hypot(*(self._output_jvp(self._noise(seed)) for seed in (1, 2)))

    def _noise(self, seed: int) -> list[Tensor]:
        return [fixed_noise(p, 1000 * seed + t) for t, p in enumerate(self.params)]

    def magnitude(self) -> Tensor:
        return self._magnitude

    @cached_property
    def _magnitude(self) -> Tensor:
        return super().magnitude()


class _ProductLinear(_GraphLinear):
    """Jd by a backward pass through the one for Jᵀz, which is linear in z."""

    def __init__(self, owner: Derivatives, value: Tensor, flat: Tensor, seed: Tensor) -> None:
        super().__init__(owner, value, flat)
        self._seed, self._pulled = seed, self._grad(flat, self.params, seed, create_graph=True)

    def _output_jvp(self, direction: Sequence[Tensor]) -> Tensor:
        pairs = [
            (pulled, distributed_like(part.to(local(param).dtype), param))
            for pulled, part, param in zip(self._pulled, direction, self.params)
            if pulled.requires_grad
        ]
        if not pairs:
            return torch.zeros_like(self._flat, dtype=WIDE)
        outputs, seeds = zip(*pairs)
        (change,) = self._owner.averaged(list(self._grad(outputs, self._seed, seeds)))
        return change.to(WIDE)

    def matrices(self) -> list[Tensor]:
        """By batches of passes, along the shorter side of the matrix."""
        sizes, sides = list(map(elements, self.params)), self._owner.sides
        if self._owner.ranks.group is None and sum(sizes) < sides.outputs:
            units = torch.eye(sum(sizes), dtype=self._flat.dtype, device=self._flat.device)
            with suppress(RuntimeError):  # vmap has no rule for some operation.
                table = torch.cat([self._columns(batch) for batch in units.split(_BATCH)])
                return list(sides.forward(table.T.to(WIDE)).split_with_sizes(sizes, 1))
        outputs = range(sides.outputs)
        batches = [
            self._owner.jacobian_rows(self._flat, outputs[j : j + _BATCH])
            for j in outputs[::_BATCH]
        ]
        stacks = (torch.cat(parts).reshape(sides.outputs, -1) for parts in zip(*batches))
        return [sides.forward(stack.to(WIDE)) for stack in stacks]

    def _columns(self, units: Tensor) -> Tensor:
        """``_output_jvp`` for each row of ``units``, which spans the elements of all parameters."""
        parts = units.split_with_sizes(list(map(elements, self.params)), 1)
        live = [(pulled, part) for pulled, part in zip(self._pulled, parts) if pulled.requires_grad]
        with torch.enable_grad():
            outputs = [local(pulled) for pulled, _ in live]
        seeds = [
            part.to(y.dtype).reshape(len(units), *y.shape) for y, (_, part) in zip(outputs, live)
        ]
        return self._grad(outputs, self._seed, seeds, is_grads_batched=True)[0].view(len(units), -1)

    def is_consistent(self) -> bool:
        """Whether ``jvp`` is the transpose of ``vjp``; a custom backward pass may not be."""
        noise = self._noise(0)
        pushed = self.jvp(noise)
        z = fixed_noise(self.value, 1)
        pulled = self.vjp(z)
        forward, backward = pushed.dot(z), self.shards.sum(dot(pulled, noise))
        size = self.shards.sum(dot(pulled, pulled)).sqrt()
        tolerance = max(1e-4, *(16 * rounding(t.dtype) for t in [self._flat, *self.params]))
        return not (forward - backward).abs() > tolerance * size


class _DifferenceLinear(_GraphLinear):
    """Jd by a forward difference, which has about half the digits."""

    def __init__(
        self, owner: Derivatives, value: Tensor, flat: Tensor, again: Callable[[], Tensor]
    ) -> None:
        super().__init__(owner, value, flat)
        self._again = again

    def _output_jvp(self, direction: Sequence[Tensor]) -> Tensor:
        stored = [local(p).data for p in self.params]  # Writing to .data spares the graph.
        size, length = (self.shards.sum(dot(v, v)).sqrt() for v in (stored, direction))
        share = max(rounding(t.dtype) for t in [self._flat, *self.params]) ** 0.5
        h = share * size.where(size > 0, 1.0) / length.where(length > 0, 1.0)
        with rollback(stored, always=True):
            for x, part in zip(stored, direction):
                x.copy_(x + h * part)
            return ((self._again() - self._flat.detach()) / h).nan_to_num(0.0, 0.0, 0.0)
