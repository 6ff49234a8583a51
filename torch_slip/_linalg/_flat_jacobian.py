"""A ``Jacobian`` as it acts on the flat vectors of ``Coordinates``."""

from __future__ import annotations

import torch
from torch import Tensor

from ._coordinates import Coordinates
from ._jacobian import Jacobian


class FlatJacobian:
    """The columns of ``stacked`` that are free to move.

    With ``dense`` they are held as a matrix, which stays valid when the parameters are written.
    """

    def __init__(self, stacked: Jacobian, coordinates: Coordinates, dense: bool = False) -> None:
        self.stacked, self.coordinates = stacked, coordinates
        self.blocks, self.value = stacked.blocks, stacked.value
        self.error = max(
            (block.rounding for block in self.blocks if block.is_callable), default=0.0
        )
        """The relative error of the entries that autograd has computed."""
        self._matrix = coordinates.columns(stacked.matrices()) if dense else None

    def matrix(self) -> Tensor:
        """J, with shape (rows, free elements)."""
        if self._matrix is not None:
            return self._matrix
        return self.coordinates.columns(self.stacked.matrices())

    def jvp(self, d: Tensor) -> Tensor:
        """J d."""
        if self._matrix is not None:
            return self._matrix @ d
        return self.stacked.jvp(self.coordinates.split(d))

    def vjp(self, z: Tensor) -> Tensor:
        """Jᵀz."""
        if self._matrix is not None:
            return z @ self._matrix
        return self.coordinates.join(self.stacked.vjp(z))

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        """The diagonal of J diag(weights) Jᵀ; an estimate for a callable with many outputs."""
        if self._matrix is not None:
            return (self._matrix.square() * weights).sum(1)
        if self.coordinates.units is not None:  # Weights take the unit twice; split gives it once.
            weights = weights * self.coordinates.units
        return self.stacked.gram_diagonal(self.coordinates.split(weights))

    def lengths(self) -> Tensor:
        """‖∇cᵢ‖ for each row."""
        return torch.sqrt(self.gram_diagonal(self.coordinates.ones()))
