"""The outputs' quadratic models, and linear solves with the Gram matrix of their gradients.

Output i is modelled as Jᵢd + ½ Hᵢd², whose gradient at d is J̃ᵢ = Jᵢ + Hᵢ∘d. Every Newton step
solves with J̃ D J̃ᵀ + diag(e): by Cholesky's method for few outputs, by conjugate gradients for
many.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product

import torch
from torch import Tensor

from .._conjugate_gradients import conjugate_gradients
from .._distributed._shards import Shards
from .._linalg._jacobian import Jacobian
from .._sets._dense import MatrixLinear
from .._sets._protocol import Linear
from .._vector import Vector

TINY = 1e-150
_MAX_DENSE_ROWS = 1024
_MAX_DENSE_ENTRIES = 1 << 21
_MAX_TABULATED_ROWS = 16
_MAX_CROSSED_ROWS = 4096
_RIDGE = 1e-12  # Relative to the diagonal: it lets dependent outputs through.


@dataclass
class CGBudget:
    """How long conjugate gradients may run, and how long they needed to."""

    limit: int
    read: Callable[[Tensor], bool] | None = None
    needed: list[Tensor] = field(default_factory=list)


class Gram(ABC):
    """J̃ D J̃ᵀ at one step d."""

    diagonal: Tensor

    @abstractmethod
    def solver(self, extra: Tensor, tolerance: Tensor, cg: CGBudget) -> Callable[[Tensor], Tensor]:
        """The inverse of this matrix plus diag(``extra``), good to ``tolerance`` in each output."""


class Operator:
    """The models of a Jacobian's outputs, applied block by block."""

    def __init__(self, jacobian: Jacobian) -> None:
        self.jacobian = jacobian
        self.curved = any(linear.curved for linear in jacobian.linears)
        self.shards = jacobian.linears[0].shards if jacobian.linears else Shards()

    def jvp(self, direction: Vector) -> Tensor:
        """J d."""
        return self.jacobian.jvp(direction)

    def vjp(self, z: Tensor) -> Vector:
        """Jᵀz."""
        return self.jacobian.vjp(z)

    def gather(self, direction: Vector) -> Tensor:
        """H v."""
        return self.jacobian.map_blocks(lambda linear, parts: linear.gather(parts), direction)

    def spread(self, z: Tensor) -> Vector:
        """Hᵀz."""
        return self.jacobian.sum_of(lambda linear, part: linear.spread(part), z)

    def rise(self, step: Vector) -> Tensor:
        """J d + ½ H d²."""
        slope = self.jvp(step)
        return slope.add(self.gather(step * step), alpha=0.5) if self.curved else slope

    def jvp_at(self, step: Vector, direction: Vector) -> Tensor:
        """J̃ v."""
        slope = self.jvp(direction)
        return slope + self.gather(step * direction) if self.curved else slope

    def vjp_at(self, step: Vector, z: Tensor) -> Vector:
        """J̃ᵀz."""
        return self.vjp(z) + step * self.spread(z) if self.curved else self.vjp(z)

    def gram(self, weights: Vector, step: Vector) -> Gram:
        """J̃ diag(``weights``) J̃ᵀ at ``step``."""
        return _ProductGram(self, weights, step)


class _DenseOperator(Operator):
    def __init__(self, jacobian: Jacobian) -> None:
        super().__init__(jacobian)
        shared = jacobian.params, jacobian.value, self.shards
        self._slopes = MatrixLinear(*shared, jacobian.matrices())
        if self.curved:
            curvatures = jacobian.stacked(lambda f: f.curvature_matrices() if f.curved else [])
            self._curvatures = MatrixLinear(*shared, curvatures)

    def jvp(self, direction: Vector) -> Tensor:
        return self._slopes.jvp(direction)

    def vjp(self, z: Tensor) -> Vector:
        return Vector(self._slopes.vjp(z))

    def gather(self, direction: Vector) -> Tensor:
        return self._curvatures.jvp(direction)

    def spread(self, z: Tensor) -> Vector:
        return Vector(self._curvatures.vjp(z))

    def gram(self, weights: Vector, step: Vector) -> Gram:
        columns = self._slopes.columns
        if self.curved:
            tilts = zip(columns, self._curvatures.columns, step)
            columns = [slopes.addcmul(curvatures, d.reshape(-1)) for slopes, curvatures, d in tilts]
        terms = [(part * w.reshape(-1)).mm(part.T) for part, w in zip(columns, weights)]
        return _DenseGram(self.shards.sum(sum(terms[1:], terms[0])))


class _CrossedOperator(Operator):
    """For sums of one tensor along several dimensions, and a few other outputs.

    Near a vertex their Gram matrix is too ill-conditioned for conjugate gradients. But the entry
    of two sums is just the weight of the elements that they share.
    """

    def gram(self, weights: Vector, step: Vector) -> Gram:
        jacobian, size = self.jacobian, len(self.jacobian.value)
        numbers = jacobian.split(torch.arange(size, device=jacobian.value.device))
        blocks = list(zip(jacobian.linears, jacobian.places, numbers))
        sums = [(t, rows[linear.owners()]) for linear, (t, *_), rows in blocks if linear.sums]
        matrix = jacobian.value.new_zeros(size, size)
        for (t, rows), (other, columns) in product(sums, sums):
            if t == other:
                matrix.index_put_((rows, columns), weights[t].expand_as(rows), accumulate=True)
        matrix, first = self.shards.sum(matrix), 0
        for linear, count in zip(jacobian.linears, jacobian.sizes):
            for row in () if linear.sums else range(first, first + count):
                unit = torch.zeros_like(jacobian.value)
                unit[row] = 1
                pulled = self.vjp_at(step, unit) * weights
                matrix[row] = matrix[:, row] = self.jvp_at(step, pulled)
            first += count
        return _DenseGram(matrix)


def _crossed(jacobian: Jacobian) -> bool:
    summed = [linear.params[0] for linear in jacobian.linears if linear.sums and linear.params]
    others = sum(len(linear.value) for linear in jacobian.linears if not linear.sums)
    few = len(jacobian.value) <= _MAX_CROSSED_ROWS and others <= _MAX_TABULATED_ROWS
    return few and len(set(summed)) < len(summed)


def operator_for(jacobian: Jacobian) -> Operator:
    """Dense matrices where they are small and no structure would be lost; products otherwise."""

    def tabulates(linear: Linear) -> bool:
        return isinstance(linear, MatrixLinear) or len(linear.value) <= _MAX_TABULATED_ROWS

    rows, elements = len(jacobian.value), sum(p.numel() for p in jacobian.params)
    small = rows <= _MAX_DENSE_ROWS and rows * elements <= _MAX_DENSE_ENTRIES
    dense = small and all(map(tabulates, jacobian.linears))
    if dense:
        return _DenseOperator(jacobian)
    return _CrossedOperator(jacobian) if _crossed(jacobian) else Operator(jacobian)


class _DenseGram(Gram):
    def __init__(self, matrix: Tensor) -> None:
        self._matrix, self.diagonal = matrix, matrix.diagonal()

    def solver(self, extra: Tensor, tolerance: Tensor, cg: CGBudget) -> Callable[[Tensor], Tensor]:
        shift = extra.add(self.diagonal, alpha=_RIDGE).clamp_min_(TINY)
        factor, _ = torch.linalg.cholesky_ex(self._matrix + shift.diag())

        def solve(z: Tensor) -> Tensor:
            half = torch.linalg.solve_triangular(factor, z[:, None], upper=False)
            return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]

        return solve


class _ProductGram(Gram):
    def __init__(self, operator: Operator, weights: Vector, step: Vector) -> None:
        self._operator, self._weights, self._step = operator, weights, step
        jacobian = operator.jacobian
        self.diagonal = jacobian.join(
            [
                linear.gram_diagonal_at([weights[t] for t in places], [step[t] for t in places])
                for linear, places in zip(jacobian.linears, jacobian.places)
            ]
        )

    def solver(self, extra: Tensor, tolerance: Tensor, cg: CGBudget) -> Callable[[Tensor], Tensor]:
        operator, step = self._operator, self._step
        shift = extra.add(self.diagonal, alpha=_RIDGE).clamp_min_(TINY)

        def apply(z: Tensor) -> Tensor:
            pulled = operator.vjp_at(step, z) * self._weights
            return operator.jvp_at(step, pulled).addcmul_(shift, z)

        scale = self.diagonal + shift

        def solve(z: Tensor) -> Tensor:
            solution, needed = conjugate_gradients(
                apply,
                z,
                scale,
                min(cg.limit, 2 * len(z)),
                reduction=1e-3,
                tolerance=tolerance,
                definite=True,
                read=cg.read,
            )
            cg.needed.append(needed)
            return solution

        return solve
