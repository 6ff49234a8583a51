"""The problem as the solver sees it: flat float64 vectors, with the bounds set apart."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from .._linalg._jacobian import Jacobian
from .._linalg._kkt import Coordinates, Projector, null_space
from .._problem import Problem
from .._vector import WIDE, Vector
from ..constraints._box import Bounds
from ..constraints._norms import Norms
from ..constraints._simplex import UnitSums

_DENSE_ELEMENTS = 400
_DENSE_ELEMENTS_IF_COUPLED = 1500
_DENSE_ENTRIES = 1 << 24


class Space:
    """The free elements and the rows of ``problem``.

    The inequalities are listed as the ``bounds``, then the ``general`` ones. Bound i is on
    ``element[i]``, and ``sign[i]`` is its derivative. A ``dense`` problem is held as matrices.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.params = problem, problem.movable
        self.coordinates = Coordinates(self.params, problem.blocks)
        self.n = self.coordinates.size
        blocks = [b for b in problem.blocks if b.size and (b.params or b in problem.functions)]
        self.bounds = Jacobian(self.params, [b for b in blocks if isinstance(b, Bounds)])
        self.general = [b for b in blocks if not (b.equality or isinstance(b, Bounds))]
        self.equalities = Jacobian(self.params, [b for b in blocks if b.equality])
        self.inequalities = self.bounds.blocks + self.general

        places = torch.arange(1, self.n + 1, dtype=WIDE, device=self.coordinates.device)
        signed = self.bounds.jvp(self.coordinates.split(places))
        self.element, self.sign = (signed.abs().long() - 1).clamp_min(0), signed.sign()

        rows = sum(b.size for b in self.general + self.equalities.blocks)
        coupled = sum(b.size for b in blocks if not isinstance(b, Bounds | Norms | UnitSums))
        most = _DENSE_ELEMENTS_IF_COUPLED if 10 * coupled > self.n else _DENSE_ELEMENTS
        stored = sum(p.numel() for p in self.params)
        self.dense = self.n <= most and rows * stored <= _DENSE_ENTRIES
        self.basis: Tensor | None = None
        if self.dense and self.equalities.blocks:
            A = self.coordinates.columns(self.equalities.matrices())
            self.basis, self.right_inverse = null_space(A)
        self._projector = Projector(self.equalities, self.coordinates)

    def store(self, x: Tensor) -> None:
        """Write ``x`` to the parameters, which may round it."""
        self.problem.write(self.params, self.coordinates.split(x))

    def slack(self) -> Tensor:
        """−c at the stored point."""
        return -self.bounds.join([block.value() for block in self.inequalities])

    def drift(self) -> Tensor | None:
        """Ax − b at the stored point; None while that is within its rounding level."""
        if not self.equalities.blocks:
            return None
        now = Jacobian(self.params, self.equalities.blocks)
        return None if (now.value.abs() <= now.floor()).all() else now.value

    def tangent(self, vector: Tensor) -> Tensor:
        """The part of ``vector`` in the null space of A."""
        if self.basis is not None:
            return self.basis @ (vector @ self.basis)
        return self._projector(vector)[0]

    def onto_elements(self, rows: Tensor) -> Tensor:
        """For each element, the sum over its bounds of ``rows``."""
        return rows.new_zeros(max(self.n, 1)).index_add_(0, self.element, rows)[: self.n]


class Point:
    """The stored point x, with f, ∇f, the slacks s = −c and the Jacobian J of the inequalities."""

    def __init__(self, space: Space, f: float, gradient: Vector) -> None:
        self.space, self.f, self.gradient = space, f, gradient
        self.x, self.g = space.coordinates.read(), space.coordinates.join(gradient)
        self.extent = max(float(self.x.norm()), 1.0)
        bounds = Jacobian(space.params, space.bounds.blocks)
        self.general = Jacobian(space.params, space.general)
        self.s = -torch.cat([bounds.value, self.general.value])
        self.theta = torch.cat([bounds.floor(), self.general.floor()])
        # A row already within θ of its boundary may stay there, but hardly come nearer.
        self.room = torch.maximum(self.s - self.theta, 1e-3 * self.s)
        self.G = space.coordinates.columns(self.general.matrices()) if space.dense else None

    def is_finite(self) -> bool:
        """Whether every derivative is."""
        return bool(self.g.isfinite().all() and self.lengths.isfinite().all())

    @cached_property
    def lengths(self) -> Tensor:
        """‖∇cᵢ‖ for each row."""
        if self.G is not None:
            squares = self.G.square().sum(1)
        else:
            ones = self.space.coordinates.split(torch.ones_like(self.x))
            squares = self.general.gram_diagonal(ones)
        return torch.cat([self.space.sign.abs(), squares.sqrt()])

    def revisit(self) -> None:
        """Make J usable again after a write, if it is held as a graph of autograd."""
        if self.G is None and not all(linear.exact for linear in self.general.linears):
            self.space.store(self.x)
            self.general = Jacobian(self.space.params, self.space.general)

    def jvp(self, d: Tensor) -> Tensor:
        """J d."""
        space = self.space
        general = self.general.jvp(space.coordinates.split(d)) if self.G is None else self.G @ d
        return torch.cat([d[space.element] * space.sign, general])

    def vjp(self, z: Tensor) -> Tensor:
        """Jᵀz."""
        space, count = self.space, len(self.space.sign)
        bounds, rest = space.onto_elements(z[:count] * space.sign), z[count:]
        if self.G is not None:
            return bounds + rest @ self.G
        return bounds + space.coordinates.join(self.general.vjp(rest)) if len(rest) else bounds
