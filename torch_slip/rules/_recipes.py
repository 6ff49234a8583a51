"""The two recipes of the paper's experiments, which search for γ and may double μ₁."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Literal, Unpack, get_args

from torch import Tensor

from ._checks import require_number
from ._constants import Constants, FlatConstants
from ._hessian import Spectrum
from ._line import Line
from ._rule import Options, Rule
from ._schedule import PowerSchedule

Doubling = Literal["repeated", "once"]


class _Recipe(Rule):
    """From γ = 1: halve it until the point is in N(θ_k), or double it while the point stays in."""

    def __init__(
        self,
        constants: Constants,
        gamma_max: float,
        mu_limit: float,
        doubling: Doubling,
        options: Options,
    ) -> None:
        super().__init__(constants, **options)
        require_number(gamma_max, "gamma_max", 1)
        require_number(mu_limit, "mu_limit", 0)
        if doubling not in get_args(Doubling):
            raise ValueError(
                f'doubling must be "repeated" or "once", not {doubling!r}. For no doubling at all, '
                "pass mu_limit=0."
            )
        self.gamma_max, self.mu_limit = float(gamma_max), float(mu_limit)
        self.doubles_once = doubling == "once"

    def gamma_range(
        self, schedule: PowerSchedule, flat: FlatConstants, spectrum: Spectrum, alpha: float
    ) -> tuple[None, float]:
        return None, self.gamma_max

    def merit(self, line: Line, mu: float) -> float:
        """What may not rise while γ grows, at the point last written."""
        return 0.0

    def move(self, line: Line, gamma_max: float, mu: float) -> float:
        if not line.try_point(1.0):
            return line.shrink(0.5)
        gamma, merit = 1.0, self.merit(line, mu)
        while gamma < gamma_max:
            longer = min(2 * gamma, gamma_max)
            if not line.try_point(longer):
                break
            before, merit = merit, self.merit(line, mu)
            if not merit <= before:
                break
            gamma = longer
        return line.shrink(gamma)


class DeterministicRecipe(_Recipe):
    """The recipe of the CUTEst experiment: α of Rule 1, and γ grows while the barrier falls.

    Args:
        constants, options: The arguments of ``Rule``.
        objective: If given, γ grows while this plus the barrier term does not rise. It takes no
            argument, and is called at strictly feasible points only.
        gamma_max: The most that γ grows to. The paper has no limit, but the barrier term alone
            falls for ever along a direction that leaves every constraint behind.
        mu_limit: μ₁ doubles up to this while a direction misses a condition; 0 never doubles it.
        doubling: "repeated" doubles it within a step until the direction passes, and "once" at
            most once a step.

    >>> from torch_slip import SLIP, estimate_constants, rules
    >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    >>> constraints = [lambda: x @ x - 1]
    >>> constants = estimate_constants(x.sum, [x], constraints)
    >>> optimizer = SLIP([x], constraints, rule=rules.DeterministicRecipe(constants))
    >>> x.sum().backward()
    >>> optimizer.step()
    >>> bool(x.sum() < 0 and x @ x < 1)
    True
    """

    stochastic = False

    def __init__(
        self,
        constants: Constants,
        *,
        objective: Callable[[], Tensor] | None = None,
        gamma_max: float = 1024.0,
        mu_limit: float = 1e4,
        doubling: Doubling = "repeated",
        **options: Unpack[Options],
    ) -> None:
        super().__init__(constants, gamma_max, mu_limit, doubling, options)
        if objective is not None and not callable(objective):
            raise ValueError(
                f"objective is a {type(objective).__name__}, but must be a callable that takes no "
                "argument and returns the loss. Wrap the expression in a lambda."
            )
        self.objective = objective

    def merit(self, line: Line, mu: float) -> float:
        loss = 0.0 if self.objective is None else float(self.objective())
        merit = loss - mu * float(line.slack.log().sum())
        return line.flat.problem.ranks.worst([math.inf if math.isnan(merit) else merit])[0]


class StochasticRecipe(_Recipe):
    """The recipe of the cone and mushrooms experiments: α of Rule 2, and γ grows up to 10.

    Args:
        constants, options: The arguments of ``Rule``.
        gamma_max: The most that γ grows to.
        mu_limit: μ₁ doubles up to this while a direction misses a condition; 0 never doubles it.
        doubling: "repeated" doubles it within a step until the direction passes, and "once" at
            most once a step.

    >>> from torch_slip import SLIP, estimate_constants, rules
    >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    >>> constraints = [lambda: x @ x - 1]
    >>> constants = estimate_constants(x.sum, [x], constraints)
    >>> optimizer = SLIP([x], constraints, rule=rules.StochasticRecipe(constants))
    >>> x.sum().backward()
    >>> optimizer.step()
    >>> bool(x.sum() < 0 and x @ x < 1)
    True
    """

    stochastic = True

    def __init__(
        self,
        constants: Constants,
        *,
        gamma_max: float = 10.0,
        mu_limit: float = 1e4,
        doubling: Doubling = "repeated",
        **options: Unpack[Options],
    ) -> None:
        super().__init__(constants, gamma_max, mu_limit, doubling, options)

    def move(self, line: Line, gamma_max: float, mu: float) -> float:
        # The built-in sets are convex: if the last point of the search is inside, all others are.
        if not line.flat.problem.functions and line.try_point(gamma_max):
            return line.shrink(gamma_max)
        return super().move(line, gamma_max, mu)
