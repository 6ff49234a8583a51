"""The bounds and Lipschitz constants from which the paper's step sizes follow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._problem import Problem
from .._vector import WIDE
from ._checks import require_number

PerInequality = float | Sequence[float | Tensor]

_PER_INEQUALITY = ("constraint_bound", "constraint_gradient_bound", "constraint_gradient_lipschitz")


@dataclass(frozen=True, eq=False, kw_only=True)
class Constants:
    """Bounds that hold wherever the iterates go. ``estimate_constants`` samples them.

    Each constant of the inequalities is one number for all of them, or a list with an entry for
    each constraint: a number, or a tensor with one element for each of its inequalities. The entry
    of an equality is not used.

    Attributes:
        gradient_bound: κ_∇f, at least ‖∇f‖.
        gradient_lipschitz: L_∇f, a Lipschitz constant of ∇f.
        constraint_bound: κ_c, at least |cᵢ|.
        constraint_gradient_bound: κ_∇c, at least ‖∇cᵢ‖. It is also the paper's L_c.
        constraint_gradient_lipschitz: L_∇c, a Lipschitz constant of ∇cᵢ; 0 for a linear cᵢ.

    For f = x₁ + x₂ in the unit disc, c = ‖x‖² − 1:

    >>> constants = Constants(
    ...     gradient_bound=2**0.5, gradient_lipschitz=0,
    ...     constraint_bound=1, constraint_gradient_bound=2, constraint_gradient_lipschitz=2,
    ... )
    """

    gradient_bound: float
    gradient_lipschitz: float
    constraint_bound: PerInequality
    constraint_gradient_bound: PerInequality
    constraint_gradient_lipschitz: PerInequality

    def __post_init__(self) -> None:
        require_number(self.gradient_bound, "gradient_bound", 0)
        require_number(self.gradient_lipschitz, "gradient_lipschitz", 0)
        for name in _PER_INEQUALITY:
            given = getattr(self, name)
            if not isinstance(given, list | tuple):
                require_number(given, f"{name}, unless a list with an entry per constraint,", 0)
                continue
            for index, entry in enumerate(given):
                values = torch.as_tensor(entry, dtype=WIDE)
                for extreme in values.aminmax() if values.numel() else ():
                    require_number(extreme.item(), f"{name}[{index}]", 0)


class FlatConstants:
    """``constants`` with one element for each inequality of ``problem``."""

    def __init__(self, constants: Constants, problem: Problem) -> None:
        kappa_c, self.kappa_grad, self.lipschitz = (
            _flat(getattr(constants, name), name, problem) for name in _PER_INEQUALITY
        )
        self.kappa_grad_sum = float(self.kappa_grad.sum())
        self.barrier_lipschitz = float((self.kappa_grad.square() + kappa_c * self.lipschitz).sum())
        """Σ (L_cᵢ κ_∇cᵢ + κ_cᵢ L_∇cᵢ), the sum in L_k."""


def _flat(given: PerInequality, name: str, problem: Problem) -> Tensor:
    count, device = len(problem.constraints), problem.movable[0].device
    entries = given if isinstance(given, Sequence) else [given] * count
    if len(entries) != count:
        raise ValueError(
            f"{name} has {len(entries)} entries for {count} constraints. Give one for each, in "
            "order and counting equalities, or one number for all."
        )
    parts = [torch.zeros(0, dtype=WIDE, device=device)]
    for index, (entry, blocks) in enumerate(zip(entries, problem.groups)):
        size = sum(block.size for block in blocks if not block.equality)
        values = torch.as_tensor(entry, dtype=WIDE, device=device).detach().flatten()
        if size and len(values) not in (1, size):
            raise ValueError(
                f"{name}[{index}] has {len(values)} elements, but "
                f"{problem.constraints.labels()[index]} has {size} inequalities. Give one "
                "number, or estimate the constants again for the present constraints."
            )
        if size:
            parts.append(values.expand(size))
    return torch.cat(parts)
