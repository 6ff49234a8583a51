"""The problem as the solver sees it: flat float64 vectors, with the bounds set apart."""

from __future__ import annotations

import torch
from torch import Tensor

from .._linalg._flat_problem import FlatProblem
from .._linalg._null_space import FactoredNullSpace, NullSpace, null_space
from .._problem import Problem

_DENSE_ELEMENTS = 400
_DENSE_ELEMENTS_IF_COUPLED = 1500
_DENSE_ENTRIES = 1 << 24


class SplitProblem(FlatProblem):
    """The free elements and the rows of ``problem``.

    The inequalities are listed as the ``bounds``, then the ``general`` ones. Bound i is on
    ``element[i]``, and ``slope[i]`` is its derivative. A ``dense`` problem is held as matrices.
    """

    def __init__(self, problem: Problem, units: Tensor | None = None) -> None:
        blocks = [b for b in problem.blocks if b.size and (b.params or b.opaque)]
        self.bounds = [b for b in blocks if b.intervals is not None]
        self.general = [b for b in blocks if b.intervals is None and not b.equality]
        equalities = [b for b in blocks if b.equality]
        super().__init__(problem, problem.movable, self.bounds + self.general + equalities, units)
        self.n = self.coordinates.size
        self.units = self.coordinates.ones() if units is None else units

        bounds = self.linearize(self.bounds)
        places = torch.arange(1, self.n + 1, device=self.units.device) / self.units
        self.element = (bounds.jvp(places).abs().long() - 1).clamp_min(0)
        self.slope = bounds.jvp(self.coordinates.ones())

        rows = sum(b.size for b in self.general + equalities)
        coupled = sum(b.size for b in blocks if not b.separable)
        most = _DENSE_ELEMENTS_IF_COUPLED if 10 * coupled > self.n else _DENSE_ELEMENTS
        stored = sum(p.numel() for p in self.params)
        self.dense = self.n <= most and rows * stored <= _DENSE_ENTRIES
        self.basis: Tensor | None = None
        self.P: NullSpace
        if self.dense and equalities:
            self.P = FactoredNullSpace(self.A.matrix(), self.coordinates.ones(), complete=True)
            self.basis = self.P.basis
        else:
            self.P = null_space(self.A)

    def excess_drift(self) -> Tensor | None:
        """Ax − b at the stored point; None while that is within its rounding level."""
        if not self.A.blocks:
            return None
        now = self.linearize(self.A.blocks).stacked
        return None if (now.value.abs() <= now.floor()).all() else now.value

    def tangent(self, vector: Tensor) -> Tensor:
        """The part of ``vector`` in the null space of A."""
        if self.basis is not None:  # Exactly 0 where the equalities leave no freedom.
            return self.basis @ (vector @ self.basis)
        return self.P.project(vector)[0]

    def onto_elements(self, rows: Tensor) -> Tensor:
        """For each element, the sum over its bounds of ``rows``."""
        return rows.new_zeros(max(self.n, 1)).index_add_(0, self.element, rows)[: self.n]
