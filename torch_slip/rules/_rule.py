"""What the rules have in common, and what each must choose."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar, TypedDict

from ._checks import require_exponents, require_number
from ._constants import Constants, FlatConstants
from ._hessian import Hessian, Spectrum, checked_hessian
from ._line import Line
from ._schedule import PowerSchedule


class Options(TypedDict, total=False):
    """The keywords of ``Rule``, which every rule takes."""

    t: float
    t_alpha: float
    eta: float | None
    eta_lower: float | None
    hessian: Hessian
    max_curvature: float


class Rule(ABC):
    """The base class of the rules, which choose the step size α and the fraction γ of the paper.

    Use one of its four subclasses. A rule holds no state, so optimizers may share one.

    Args:
        constants: The problem's bounds and Lipschitz constants.
        t: μ_k = μ₁kᵗ and θ_{k−1} = θ₀kᵗ.
        t_alpha: The exponent of k in α_k; 0 if deterministic and −0.151 if stochastic.
        eta: η. An inequality is nearly active above −ημ_k. By default (θ₀/μ₁ + 1)/2.
        eta_lower: η̲, how steeply a direction must leave those. By default θ₀ + 1e-8.
        hessian: H: "identity", "barrier" for I plus the barrier's curvature, or a positive
            diagonal as one tensor or number for each parameter.
        max_curvature: λ̄ under "barrier", whose curvature is scaled down to stay below it.

    >>> from torch_slip import estimate_constants, rules
    >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    >>> constants = estimate_constants(x.sum, [x], [lambda: x @ x - 1])
    >>> isinstance(rules.DeterministicRule(constants, t=-0.5, hessian="barrier"), Rule)
    True
    """

    stochastic: ClassVar[bool]
    mu_limit = 0.0
    """μ₁ doubles up to this while a direction misses a condition."""
    doubles_once = False
    """Whether it does so at most once a step."""

    def __init__(
        self,
        constants: Constants,
        *,
        t: float = -0.7,
        t_alpha: float | None = None,
        eta: float | None = None,
        eta_lower: float | None = None,
        hessian: Hessian = "identity",
        max_curvature: float = 10.0,
    ) -> None:
        if not isinstance(constants, Constants):
            raise ValueError(
                f"{type(self).__name__} needs Constants, but got a {type(constants).__name__}. "
                "Pass estimate_constants(objective, params, constraints)."
            )
        if t_alpha is None:
            t_alpha = -0.151 if self.stochastic else 0.0
        require_exponents(t, t_alpha, stochastic=self.stochastic)
        if eta is not None and not 0 < eta < 1:
            raise ValueError(f"eta must lie between theta/mu and 1, but is {eta!r}.")
        if eta_lower is not None:
            require_number(eta_lower, "eta_lower", 0, strict=True)
        require_number(max_curvature, "max_curvature", 1)
        self.constants, self.t, self.t_alpha = constants, float(t), float(t_alpha)
        self.eta, self.eta_lower = _plain(eta), _plain(eta_lower)
        self.hessian, self.max_curvature = checked_hessian(hessian), float(max_curvature)

    def alpha(self, schedule: PowerSchedule, flat: FlatConstants, spectrum: Spectrum) -> float:
        """α_k, by Parameter Rule 2 if stochastic and otherwise by Parameter Rule 1."""
        weight = schedule.mu / schedule.theta / schedule.theta_before
        L_k = self.constants.gradient_lipschitz + weight * flat.barrier_lipschitz
        if not L_k > 0:
            raise ValueError(
                "The step size is 1/L, but gradient_lipschitz is 0 and no inequality adds to L. "
                "Give Constants a positive gradient_lipschitz."
            )
        if self.stochastic:
            share = spectrum.low**2 / spectrum.high
        else:
            share = spectrum.zeta_lower * spectrum.zeta / spectrum.zeta_upper**2
        return schedule.k**self.t_alpha * share / float(L_k)

    @abstractmethod
    def gamma_range(
        self, schedule: PowerSchedule, flat: FlatConstants, spectrum: Spectrum, alpha: float
    ) -> tuple[float | None, float]:
        """γ_{k,min}, if the rule proves one, and γ_{k,max}."""

    @abstractmethod
    def move(self, line: Line, gamma_max: float, mu: float) -> float:
        """Choose γ_k, and leave the parameters at x_{k+1}."""


def _plain(number: float | None) -> float | None:
    return None if number is None else float(number)
