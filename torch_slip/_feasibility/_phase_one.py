"""The paper's Algorithm 2: an infeasible interior-point method that stops once it is inside.

It takes Newton steps on  min −Σ log sᵢ  with  c(x) + s = 0  and  Ax = b,  in dense float64.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._distributed._shards import is_distributed
from .._linalg._flat_problem import FlatProblem
from .._linalg._null_space import FactoredNullSpace
from .._problem import Problem
from .._sets._protocol import Block
from .._vector import WIDE, elements

MAX_ELEMENTS = 2000
"""The most parameters that the dense n×n algebra is offered for."""

_STEPS = 1000
_MARGIN = 1e-4
_MIN_EIGENVALUE = 1e-4
_HALVINGS = 40


def phase_one(problem: Problem) -> None:
    """Move the parameters inside by the paper's margins, or return when the steps run out or stall.

    Where a set is too thin for the margins, the last strictly feasible iterate is kept.
    """
    read = {p for block in problem.blocks for p in block.params}
    params = [p for p in problem.movable if p in read]
    if not params:
        return
    count = sum(map(elements, params))
    if count > MAX_ELEMENTS or any(map(is_distributed, params)):
        raise ValueError(
            f'method="phase1" forms dense matrices, so it takes at most {MAX_ELEMENTS} unsharded '
            f'elements, but the constraints read {count}. Use method="default".'
        )
    search = _NewtonSearch(problem, params)
    inside = None
    for _ in range(_STEPS):
        if search.is_interior():
            return
        if not problem.violated():
            inside = search.x
        if not search.step():
            break
    if inside is not None and problem.violated():
        search.move(inside)


class _NewtonSearch:
    """The iterate (x, s, z) and the merit parameter τ. The parameters hold x between steps."""

    def __init__(self, problem: Problem, params: list[Tensor]) -> None:
        blocks = [b for b in problem.blocks if b.equality or b.params]
        self.flat = flat = FlatProblem(problem, params, blocks)
        self.coordinates, self.blocks = flat.coordinates, flat.inequalities
        self.curved = [b for b in self.blocks if b.curvature != 0]
        self.null_space = FactoredNullSpace(flat.A.matrix(), flat.coordinates.ones(), complete=True)
        self.basis = self.null_space.basis
        self.eps = max(torch.finfo(p.dtype).eps for p in params)

        self.x = self.move(self.move(self.coordinates.read()))
        self.jacobian = flat.linearize(self.blocks)
        widths = self.jacobian.stacked.join([_widths(b) for b in self.blocks])
        self.margin = _MARGIN * widths.clamp_max(1)
        self.s = (-self.jacobian.value).clamp_min(1)
        self.z, self.tau = 1 / self.s, 1.0

    def move(self, x: Tensor) -> Tensor:
        """Store the point nearest to ``x`` with Ax = b, and return it as stored."""
        self.flat.store(x)
        if self.flat.A.blocks:
            self.flat.store(self.coordinates.read() - self.null_space.lift(self.flat.drift()))
        return self.coordinates.read()

    def is_interior(self) -> bool:
        return (
            bool((self.jacobian.value <= -self.margin).all()) and not self.flat.problem.violated()
        )

    def step(self) -> bool:
        """One iteration; False if it finds no step that lowers the merit function."""
        J, s = self.jacobian.matrix(), self.s
        if not (J.numel() and self.basis.numel() and J.isfinite().all()):
            return False
        gap = self.jacobian.value + s
        H = self.hessian()
        # The paper's four block rows, with dˢ and dᶻ eliminated, on the null space of A.
        scaled = J @ self.basis / s[:, None]
        matrix = self.basis.T @ H @ self.basis + scaled.T @ scaled
        reduced, _ = torch.linalg.solve_ex(matrix, -scaled.T @ (1 + gap / s))
        dx = self.basis @ reduced
        ds = -gap - J @ dx
        dz = (1 - ds / s) / s - self.z
        if not dx.isfinite().all():
            return False

        violation, slope = float(gap.abs().sum()), -float((ds / s).sum())
        curvature = float(dx @ H @ dx + (ds / s).square().sum())
        if slope + curvature > 0 and self.tau > 0.5 * violation / (slope + curvature) > 0:
            self.tau = (1 - 1e-6) * 0.5 * violation / (slope + curvature)
        predicted = violation - self.tau * (slope + 0.5 * curvature)

        alpha = 0.9 / max(0.9, float((-ds / s).max()))
        for _ in range(_HALVINGS):
            x, slack = self.move(self.x + alpha * dx), s + alpha * ds
            value = -self.flat.slack()
            fall = violation - (value + slack).abs().sum() + self.tau * (slack / s).log().sum()
            if fall >= 1e-4 * alpha * predicted and fall > 0:
                self.x, self.s, self.z = x, slack, self.z + alpha * dz
                self.jacobian = self.flat.linearize(self.blocks)
                return True
            alpha /= 2
        self.flat.store(self.x)
        return False

    def hessian(self) -> Tensor:
        """I + Σ zᵢ∇²cᵢ + λI. Differences of gradients serve, so a callable needs no more."""
        identity = torch.eye(len(self.x), dtype=WIDE, device=self.x.device)
        if not self.curved:
            return identity
        pairs = zip(self.blocks, self.jacobian.stacked.split(self.z))
        z = torch.cat([part for block, part in pairs if block in self.curved])

        def gradient_at(x: Tensor) -> Tensor:
            self.flat.store(x)
            return self.flat.linearize(self.curved).vjp(z)

        spacing = math.sqrt(self.eps) * self.x.abs().clamp_min(1)
        ahead = torch.stack([gradient_at(self.x + shift) for shift in spacing.diag()])
        second = ((ahead - gradient_at(self.x)) / spacing[:, None]).nan_to_num(0.0, 0.0, 0.0)
        H = identity + (second + second.T) / 2
        return H + (_MIN_EIGENVALUE - torch.linalg.eigvalsh(H)[0]).clamp_min(0) * identity


def _widths(block: Block) -> Tensor:
    """For each output, the distance between its two bounds; infinite for a one-sided output."""
    if (box := block.intervals) is not None:
        width = (box.upper - box.lower).to(WIDE).expand(box.tensor.shape)
        return block.linearize().gram_diagonal([width])
    if block.width is not None:
        return block.width
    return torch.full_like(block.value(), math.inf)
