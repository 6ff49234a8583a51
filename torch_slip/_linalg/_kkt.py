"""How far a point is from the KKT conditions, over the elements that are free to move."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._shards import local
from .._vector import WIDE, Vector, largest
from ..constraints._box import Bounds
from ..constraints._protocol import Block
from ._jacobian import Jacobian


class Coordinates:
    """The elements of ``params`` that no box among ``blocks`` fixes, as one float64 vector."""

    def __init__(self, params: Sequence[Tensor], blocks: Iterable[Block]) -> None:
        self.params = [local(p) for p in params]
        free = {p: torch.ones_like(local(p), dtype=torch.bool) for p in params}
        for block in blocks:
            if isinstance(block, Bounds) and block.fixed is not None and block.tensor in free:
                free[block.tensor] &= ~block.fixed
        self.device = self.params[0].device
        self._free = torch.cat([mask.flatten().to(self.device) for mask in free.values()])
        self.size = int(self._free.sum())
        self._all_free = self.size == len(self._free)

    def join(self, parts: Iterable[Tensor]) -> Tensor:
        """The free elements of one tensor for each parameter."""
        return self.columns([part.reshape(-1) for part in parts])

    def columns(self, matrices: Iterable[Tensor]) -> Tensor:
        """The free columns of one (rows, elements) matrix for each parameter."""
        whole = torch.cat([matrix.to(self.device, WIDE) for matrix in matrices], -1)
        return whole if self._all_free else whole[..., self._free]

    def split(self, flat: Tensor) -> Vector:
        """One tensor for each parameter, with zeros in the fixed elements."""
        if not self._all_free:
            flat = flat.new_zeros(len(self._free)).masked_scatter_(self._free, flat)
        parts = flat.split_with_sizes([p.numel() for p in self.params])
        return Vector(part.view(p.shape).to(p.device) for part, p in zip(parts, self.params))

    def read(self) -> Tensor:
        """The stored point."""
        return self.join(p.detach() for p in self.params)


def null_space(A: Tensor) -> tuple[Tensor, Tensor]:
    """An orthonormal basis of the null space of a dense A, as columns, and a right inverse of A."""
    lengths = torch.linalg.vector_norm(A, dim=1)
    lengths = torch.where(lengths > 1e-13 * largest(lengths), lengths, math.inf)
    left, sigma, right = torch.linalg.svd(A / lengths[:, None])
    rank = int((sigma > 1e-11 * largest(sigma)).sum())
    return right[rank:].T, (right[:rank].T / sigma[:rank]) @ left[:, :rank].T / lengths


def conjugate_gradients(
    apply: Callable[[Tensor], Tensor],
    target: Tensor,
    diagonal: Tensor,
    most: int,
    tolerance: float = 1e-13,
) -> Tensor:
    """Solve a semidefinite system with the given ``diagonal``, in at ``most`` so many steps.

    Returns the iterate of least residual, since rounding makes a singular system diverge late.
    """
    inverse = torch.where(diagonal > 0, 1 / diagonal, 0.0)
    best = solution = torch.zeros_like(target)
    residual, direction = target, inverse * target
    least = first = size = float(residual.dot(direction))
    for _ in range(most):
        if not tolerance**2 * first < size < 1e12 * least:
            break
        image = apply(direction)
        curvature = float(direction.dot(image))
        if not curvature > 0:
            break
        solution = solution.add(direction, alpha=size / curvature)
        residual = residual.sub(image, alpha=size / curvature)
        scaled = inverse * residual
        previous, size = size, float(residual.dot(scaled))
        direction = scaled.add(direction, alpha=size / previous)
        if size < least:
            best, least = solution, size
    return best


class Projector:
    """The paper's P, which removes from a gradient what equalities and fixed elements absorb."""

    def __init__(self, jacobian: Jacobian, coordinates: Coordinates | None = None) -> None:
        self.coordinates = coordinates or Coordinates(jacobian.params, jacobian.blocks)
        pairs = [pair for pair in zip(jacobian.blocks, jacobian.linears) if pair[0].equality]
        self._A = Jacobian(jacobian.params, [b for b, _ in pairs], [lin for _, lin in pairs])
        ones = torch.ones(self.coordinates.size, dtype=WIDE, device=self.coordinates.device)
        diagonal = self._A.gram_diagonal(self.coordinates.split(ones))
        self._diagonal = torch.where(diagonal > 1e-26 * largest(diagonal), diagonal, 0.0)

    def __call__(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """g + Aᵀy and y, for the y that makes it shortest. g is flat, as ``coordinates`` join."""
        if not len(self._diagonal):
            return gradient, self._diagonal
        y = conjugate_gradients(
            lambda rows: self._push(self._pull(rows)),
            -self._push(gradient),
            self._diagonal,
            most=min(4 * len(self._diagonal) + 10, 2000),
        )
        return gradient + self._pull(y), y

    def _push(self, flat: Tensor) -> Tensor:
        return self._A.jvp(self.coordinates.split(flat))

    def _pull(self, rows: Tensor) -> Tensor:
        return self.coordinates.join(self._A.vjp(rows))


@dataclass(frozen=True)
class Residuals:
    """The KKT residuals at a point, each as its largest absolute element."""

    stationarity: float
    """∇f + ∇c z + Aᵀy, over the elements that are free to move."""
    complementarity: float
    """zᵢcᵢ(x)."""
    feasibility: float
    """Ax − b, with any inequality that is above 0."""


def kkt_residuals(jacobian: Jacobian, gradient: Vector, z: Tensor) -> tuple[Residuals, Tensor]:
    """The residuals, and the multipliers of all rows: ``z``, with the least-squares y in place.

    ``z`` has an element for every row of ``jacobian``; those of the equalities are ignored.
    """
    project, equality, value = Projector(jacobian), jacobian.equality, jacobian.value
    z = z.masked_fill(equality, 0.0)
    join = project.coordinates.join
    residual, y = project(join(gradient) + join(jacobian.vjp(z)))
    outside = torch.where(equality, value, value.clamp_min(0))
    sizes = map(max_norm, (residual, z * value, outside))
    return Residuals(*sizes), z.masked_scatter(equality, y)


def max_norm(tensor: Tensor) -> float:
    """The largest absolute element, and 0 for an empty tensor."""
    return float(tensor.abs().amax()) if tensor.numel() else 0.0


class BarrierGradient:
    """P∇φ(x, μ) at one strictly feasible x, for any μ. It stays valid when the parameters move."""

    def __init__(self, jacobian: Jacobian, gradient: Vector) -> None:
        project = Projector(jacobian)
        pull = jacobian.vjp((-1 / jacobian.value).masked_fill(jacobian.equality, 0.0))
        self._objective, self._barrier = (
            project(project.coordinates.join(part))[0] for part in (gradient, pull)
        )

    def norm(self, mu: float) -> float:
        """‖P∇φ(x, μ)‖₂."""
        return float(torch.linalg.vector_norm(self._objective + mu * self._barrier))


def relative_stationarity(
    first: BarrierGradient, last: BarrierGradient, mu_first: float, mu_last: float
) -> float:
    """The paper's ‖P∇φ(x_K, μ_K)‖ / min(‖P∇φ(x₁, μ₁)‖, ‖P∇φ(x₁, μ_K)‖), with 0/0 as 0."""
    end, start = last.norm(mu_last), min(first.norm(mu_first), first.norm(mu_last))
    return end / start if start > 0 else math.inf if end > 0 else 0.0
