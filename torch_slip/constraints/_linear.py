"""Linear inequalities and equalities."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._distributed._shards import local, own_part
from .._host import host_for
from .._sets._arguments import constant, require_broadcast, tensor_list
from .._sets._dense import MatrixLinear
from .._sets._polyhedron import half_space_multipliers
from .._sets._protocol import Block, Constraint, Depth, Linear, Scope, UserView
from .._vector import WIDE, largest, rounding
from ..errors import ConstraintError, InfeasibleError

_SMALL = 1 << 20  # A sparse matrix with at most this many places is faster as a dense one.
_MAX_REDUCED_ROWS = 2048
_MAX_PROJECTED_ENTRIES = 1 << 24


class _LinearConstraint(Constraint):
    def __init__(self, tensors: Tensor | Iterable[Tensor], A: Any, b: Any) -> None:
        name = type(self).__name__
        self._tensors = tensor_list(tensors, name)
        if len(set(self._tensors)) < len(self._tensors):
            raise ConstraintError(f"{name} lists a tensor twice. List it once and add its columns.")
        self.A, self.b = A, b
        with host_for(self._tensors):
            self._system(name)

    def limits(self) -> list[Any]:
        return [self.A, self.b]

    def _system(self, label: str) -> tuple[Tensor, Tensor, float]:
        """A and b in float64 on the parameters' device, and the rounding that they came with."""
        A, b = _matrix(self.A, label), constant(self.b, "b", label)
        n = sum(t.numel() for t in self._tensors)
        if A.dim() != 2 or A.shape[1] != n or not len(A):
            raise ConstraintError(
                f"{label} got A of shape {tuple(A.shape)}, but needs (rows, {n}): one column for "
                "each element of its tensors, flattened in order."
            )
        require_broadcast(b, A.shape[:1], "b", label)
        if not ((A.values() if A.is_sparse else A).isfinite().all() and b.isfinite().all()):
            raise ConstraintError(f"{label} has a NaN or an infinity in A or b. Remove that row.")
        device, noise = self._tensors[0].device, max(rounding(A.dtype), rounding(b.dtype))
        return A.to(device, WIDE), b.to(device, WIDE).expand(len(A)), noise


def _matrix(A: Any, label: str) -> Tensor:
    if hasattr(A, "tocoo"):  # SciPy's sparse matrices
        A = A.tocoo()
        places = torch.stack([torch.as_tensor(A.row), torch.as_tensor(A.col)])
        A = torch.sparse_coo_tensor(places, torch.as_tensor(A.data), A.shape, check_invariants=True)
    A = constant(A, "A", label)
    if A.layout is not torch.strided:
        A = A.to_dense() if A.numel() <= _SMALL else A.to_sparse_coo().coalesce()
    return A[None] if A.dim() == 1 else A


class LinearInequality(_LinearConstraint):
    """Ax < b, where x is ``tensors`` flattened in order. A is dense or sparse.

    Args:
        tensors: One parameter, or an iterable of them.
        A: A matrix with one column for each element, from PyTorch, NumPy or SciPy.
        b: A number, or one for each row of ``A``.

    >>> x = torch.nn.Parameter(torch.zeros(2))
    >>> constraints = [LinearInequality(x, [[1.0, 1.0]], [1.0])]
    """

    def bind(self, label: str, scope: Scope) -> list[Block]:
        A, b, _ = self._system(label)
        return [Affine(label, self._tensors, scope, A, b)]


class LinearEquality(_LinearConstraint):
    """Ax = b to rounding, where x is ``tensors`` flattened in order. A is dense or sparse.

    Rows may repeat or combine others, if they agree.

    Args:
        tensors: One parameter, or an iterable of them.
        A: A matrix with one column for each element, from PyTorch, NumPy or SciPy.
        b: A number, or one for each row of ``A``.

    >>> x = torch.nn.Parameter(torch.tensor([0.5, 0.5]))
    >>> constraints = [LinearEquality(x, [[1.0, 1.0], [2.0, 2.0]], [1.0, 2.0])]
    """

    def bind(self, label: str, scope: Scope) -> list[Block]:
        A, b, noise = self._system(label)
        mixing = None
        if not A.is_sparse and len(A) <= _MAX_REDUCED_ROWS:
            A, b, mixing = _orthonormal_rows(A, b, noise, label)
        return [Equalities(label, self._tensors, scope, A, b, mixing)]


def _orthonormal_rows(
    A: Tensor, b: Tensor, noise: float, label: str
) -> tuple[Tensor, Tensor, Tensor]:
    """An equivalent system TAx = Tb with orthonormal rows, and T.

    Directions that only the rounding of A makes independent are dropped: as constraints they
    would cut off true solutions.
    """
    lengths = torch.linalg.vector_norm(A, dim=1)
    lengths = torch.where(lengths > 0, lengths, 1.0)
    left, sigma, right = torch.linalg.svd(A / lengths[:, None], full_matrices=False)
    noise = max(noise, torch.finfo(WIDE).eps * max(A.shape))
    rank = int((sigma > noise * sigma[0]).sum())
    left, sigma, scaled = left[:, :rank], sigma[:rank], b / lengths
    reduced = left.T @ scaled / sigma
    misfit = (scaled - left @ (left.T @ scaled)).abs()
    if misfit.max() > 8 * noise * (scaled.norm() + reduced.norm()):
        row = int(misfit.argmax())
        raise InfeasibleError(
            f"{label} is inconsistent: A has rank {rank} with {len(A)} rows, and no x has Ax = b. "
            f"Row {row} misses by {float(misfit[row] * lengths[row]):.3g} at best. Correct b, or "
            "drop the rows that contradict others."
        )
    return right[:rank].contiguous(), reduced, left.T / sigma[:, None] / lengths


class Affine(Block):
    """The outputs Ax − b."""

    curvature, stored_as = 0.0, "Affine"

    def __init__(
        self, label: str, tensors: list[Tensor], scope: Scope, A: Tensor, b: Tensor
    ) -> None:
        scope.require_any(tensors, label)
        super().__init__(label, tensors, scope)
        self.size, self._b, self._tensors = len(b), b, tensors
        self.outline.append([len(b)])
        columns, start = {}, 0
        for tensor in tensors:
            places = torch.arange(start, start + tensor.numel(), device=A.device)
            own = own_part(places.view(tensor.shape), tensor).flatten()
            part = A if len(own) == A.shape[1] else A.index_select(1, own)
            columns[tensor] = part.coalesce() if part.is_sparse else part
            start += tensor.numel()
        self._whole = MatrixLinear(tensors, b, self.shards, list(columns.values()))
        self._moving = MatrixLinear(self.params, b, self.shards, [columns[p] for p in self.params])

    def value(self) -> Tensor:
        return self._whole.jvp([local(t).to(WIDE) for t in self._tensors]) - self._b

    def user_view(self) -> UserView | None:
        if self.equality:
            return super().user_view()
        return UserView(self.value() + self._b, upper=self._b, size=self.linearize().magnitude())

    def linearize(self) -> Linear:
        return self._moving.at(self.value())

    def roundoff_at(self, linear: Linear) -> Tensor:
        squares = [local(t).to(WIDE).square() for t in self._tensors]
        spread = self._whole.gram_diagonal(squares).sqrt()
        return self.rounding * (linear.value.abs() + self._b.abs() + spread)

    def obstacle(self, blocks: Sequence[Block]) -> str | None:
        entries = self.size * max(self.size, sum(map(Tensor.numel, self.params)))
        if entries > _MAX_PROJECTED_ENTRIES:
            return f"its {self.size} rows are too many for a dense projection"
        return super().obstacle(blocks)

    @cached_property
    def _gram(self) -> Tensor:
        return torch.stack([part @ part.T for part in self._moving.matrices()]).sum(0)

    @cached_property
    def sensitivity(self) -> float:  # type: ignore[override]
        return math.sqrt(largest(self._gram.diagonal()).clamp_min(0))

    def _multipliers_for_excess(self, excess: Tensor) -> Tensor:
        """The z for which a move by −Aᵀz is the shortest that undoes each ``excess``."""
        return half_space_multipliers(self._gram, excess)

    def nearest(self, target: list[Tensor], w: list[Any], depth: Depth) -> list[Tensor]:
        at = dict(zip(self.params, target))
        point = [at.get(t, local(t)).to(WIDE) for t in self._tensors]
        excess = self._whole.jvp(point) - self._b
        if not self.equality:
            spread = self._whole.gram_diagonal([part.square() for part in point]).sqrt()
            excess = excess + depth.at(self.rounding * (self._b.abs() + spread))
        return list(map(torch.sub, target, self._moving.vjp(self._multipliers_for_excess(excess))))

    def multipliers_for(self, forces: list[Tensor]) -> Tensor:
        return self._multipliers_for_excess(self._moving.jvp([force.to(WIDE) for force in forces]))


class Equalities(Affine):
    """The outputs Ax − b, held at zero. ``mixing`` made the rows of A from the user's."""

    equality, stored_as = True, "Equalities"

    def __init__(
        self,
        label: str,
        tensors: list[Tensor],
        scope: Scope,
        A: Tensor,
        b: Tensor,
        mixing: Tensor | None,
    ) -> None:
        super().__init__(label, tensors, scope, A, b)
        self._mixing = mixing
        # The user's own rows are exact, but their orthonormal mixtures carry the error of an SVD.
        self.rounding = max(self.rounding, 8 * rounding(WIDE))

    def roundoff_at(self, linear: Linear) -> Tensor:
        roundoff = super().roundoff_at(linear)
        return (
            roundoff
            if self._mixing is None or not self.size
            else roundoff.amax().expand_as(roundoff)
        )

    @cached_property
    def _inverse(self) -> Tensor:
        return torch.linalg.pinv(self._gram, hermitian=True)

    def _multipliers_for_excess(self, excess: Tensor) -> Tensor:
        return self._inverse @ excess

    def multipliers(self, z: Tensor) -> Tensor:
        return z if self._mixing is None else z @ self._mixing
