"""A problem in the paper's terms: one vector x, outputs c(x) < 0, and Ax = b."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from .._problem import Problem
from .._sets._protocol import Block
from ..errors import ConstraintError
from ._coordinates import Coordinates
from ._flat_jacobian import FlatJacobian
from ._jacobian import Jacobian


class FlatProblem:
    """``blocks`` of ``problem``, as functions of the free elements of ``params`` over ``units``."""

    takes_curved_equalities = False

    def __init__(
        self,
        problem: Problem,
        params: list[Tensor],
        blocks: Sequence[Block],
        units: Tensor | None = None,
    ) -> None:
        for block in problem.blocks:
            if block.equality and block.is_callable and not self.takes_curved_equalities:
                raise ConstraintError(
                    f"{block.label} may be nonlinear, but the paper's rules and "
                    'method="phase1" take only linear equalities. Write it as LinearEquality, or '
                    "use minimize, the default step or find_feasible's default method."
                )
        self.problem, self.params = problem, params
        self.coordinates = Coordinates(params, problem.blocks, units)
        self.inequalities = [block for block in blocks if not block.equality]
        self.A = self.linearize([block for block in blocks if block.equality])

    def linearize(self, blocks: Sequence[Block], dense: bool = False) -> FlatJacobian:
        """The values and the Jacobian of ``blocks`` at the stored point."""
        return FlatJacobian(Jacobian(self.params, blocks), self.coordinates, dense)

    def store(self, x: Tensor) -> None:
        """Write ``x`` to the parameters, which may round it."""
        self.problem.write(self.params, self.coordinates.split(x))

    def slack(self) -> Tensor:
        """−c at the stored point."""
        return -self.A.stacked.join([block.value() for block in self.inequalities])

    def drift(self) -> Tensor:
        """Ax − b at the stored point."""
        return self.A.stacked.join([block.value() for block in self.A.blocks])

    def multipliers(self, z: Tensor, y: Tensor) -> list[Tensor]:
        """One tensor for each of the user's constraints, from those of c and of A."""
        shaped: dict[Block, Tensor] = {}
        for blocks, joined in ((self.inequalities, z), (self.A.blocks, y)):
            parts = joined.split_with_sizes([block.size for block in blocks])
            shaped |= {block: block.multipliers(part) for block, part in zip(blocks, parts)}
        return self.problem.multipliers(shaped)
