"""The problem as the solver sees it: flat float64 vectors, with the bounds set apart."""

from __future__ import annotations

import copy

import torch
from torch import Tensor

from .._linalg._flat_problem import FlatProblem
from .._linalg._null_space import FactoredNullSpace, NullSpace, null_space
from .._problem import Problem
from .._sets._protocol import Block

_DENSE_ELEMENTS = 400
_DENSE_ELEMENTS_IF_COUPLED = 1500
_DENSE_ENTRIES = 1 << 24


class SplitProblem(FlatProblem):
    """The free elements and the outputs of ``problem``.

    The inequalities are listed as the ``bounds``, then the ``general`` ones. Bound i is on
    ``element[i]``, and ``slope[i]`` is its derivative. A ``dense`` problem is held as matrices.
    A holds at one point only if some equalities are ``curved``; ``here`` gives it for another.
    """

    takes_curved_equalities = True
    P: NullSpace
    basis: Tensor | None

    def __init__(self, problem: Problem, units: Tensor | None = None) -> None:
        blocks = [b for b in problem.blocks if b.size and (b.params or b.is_callable)]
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

        outputs = sum(b.size for b in self.general + equalities)
        coupled = sum(b.size for b in blocks if not b.separable)
        most = _DENSE_ELEMENTS_IF_COUPLED if 10 * coupled > self.n else _DENSE_ELEMENTS
        stored = sum(p.numel() for p in self.params)
        self.dense = self.n <= most and outputs * stored <= _DENSE_ENTRIES
        self.curved = [f for f in problem.functions if f.equality]
        self._factor()

    def here(self) -> SplitProblem:
        """This problem, with A as the Jacobian of its equalities at the stored point."""
        if not self.curved:
            return self
        moved = copy.copy(self)
        moved._factor()
        return moved

    def _factor(self) -> None:
        self.A = A = self.linearize(self.A.blocks, self.dense and bool(self.curved))
        if self.dense and A.blocks:
            factored = FactoredNullSpace(A.matrix(), self.coordinates.ones(), True, A.error)
            self.P, self.basis = factored, factored.basis
        else:
            self.P, self.basis = null_space(A), None
        linears = dict(zip(A.blocks, A.stacked.linears))
        self._roundoffs: dict[Block, Tensor] = {
            f: f.roundoff_from_terms(linears[f]) for f in self.curved
        }

    def excess_drift(self) -> Tensor | None:
        """The equalities' values at the stored point; None while within their rounding error."""
        values, excessive = [], False
        for block in self.A.blocks:
            if block in self._roundoffs:
                value, roundoff = block.value(), self._roundoffs[block]
            else:
                linear = block.linearize()
                value, roundoff = linear.value, block.roundoff_at(linear)
            values.append(value)
            excessive = excessive or not (value.abs() <= roundoff).all()
        return torch.cat(values) if excessive else None

    def tangent(self, vector: Tensor) -> Tensor:
        """The part of ``vector`` in the null space of A."""
        if self.basis is not None:  # Exactly 0 where the equalities leave no freedom.
            return self.basis @ (vector @ self.basis)
        return self.P.project(vector)[0]

    def onto_elements(self, outputs: Tensor) -> Tensor:
        """For each element, the sum over its bounds of ``outputs``."""
        return outputs.new_zeros(max(self.n, 1)).index_add_(0, self.element, outputs)[: self.n]
