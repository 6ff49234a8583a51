"""Parameter Rules 1 and 2, for which the paper proves convergence."""

from __future__ import annotations

import math
from typing import Unpack

import torch

from .._gamma import longest_fractions
from .._vector import largest
from ._checks import require_number
from ._constants import Constants, FlatConstants
from ._hessian import Spectrum
from ._line import Line
from ._rule import Options, Rule
from ._schedule import PowerSchedule


class _ClosedForm(Rule):
    """γ from the constants alone. Should they prove too small, it is halved."""

    noise = 0.0

    def gamma_min(
        self, schedule: PowerSchedule, flat: FlatConstants, spectrum: Spectrum, alpha: float
    ) -> float:
        """The least γ_{k,i,min}, from the bound β, or β^σ, on ‖d_k‖."""
        barrier = schedule.mu_1 / schedule.theta_0 * flat.kappa_grad_sum
        beta = spectrum.zeta_upper * (self.constants.gradient_bound + self.noise + barrier)
        reach = alpha * beta
        room = torch.full_like(flat.lipschitz, schedule.eta * schedule.mu - schedule.theta)
        far = longest_fractions(reach * flat.kappa_grad, 0.5 * reach * reach * flat.lipschitz, room)
        near = (schedule.eta_lower - schedule.theta) / (reach * flat.lipschitz)
        return min(1.0, -float(largest(-far.minimum(near).nan_to_num(0.0, math.inf))))

    def move(self, line: Line, gamma_max: float, mu: float) -> float:
        return line.shrink(min(line.longest(), gamma_max))


class DeterministicRule(_ClosedForm):
    """Parameter Rule 1, for exact gradients. It takes the arguments of ``Rule``.

    The exponents must have t < 0, t_alpha <= 0 and t + t_alpha >= −1.

    Args:
        constants: The problem's bounds and Lipschitz constants.
        t, t_alpha, eta, eta_lower, hessian, max_curvature: As for ``Rule``.

    >>> from torch_slip import SLIP, estimate_constants, rules
    >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    >>> constraints = [lambda: x @ x - 1]
    >>> constants = estimate_constants(x.sum, [x], constraints)
    >>> optimizer = SLIP([x], constraints, rule=rules.DeterministicRule(constants))
    >>> x.sum().backward()
    >>> optimizer.step()
    >>> bool(x.sum() < 0 and x @ x < 1)
    True
    """

    stochastic = False

    def gamma_range(
        self, schedule: PowerSchedule, flat: FlatConstants, spectrum: Spectrum, alpha: float
    ) -> tuple[float, float]:
        return self.gamma_min(schedule, flat, spectrum, alpha), 1.0


class StochasticRule(_ClosedForm):
    """Parameter Rule 2, for unbiased gradients with bounded error.

    The exponents must be negative, with t + t_alpha >= −1, 2t + t_alpha < −1 and
    t + 2t_alpha < −1.

    Args:
        constants, options: The arguments of ``Rule``.
        noise: σ, a bound on the norm of a gradient's error.
        gamma_buffer: γ_buff. γ_k may exceed γ_{k,min} by γ_buff·kᵗ.

    >>> from torch_slip import SLIP, estimate_constants, rules
    >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    >>> constraints = [lambda: x @ x - 1]
    >>> constants = estimate_constants(x.sum, [x], constraints)
    >>> optimizer = SLIP([x], constraints, rule=rules.StochasticRule(constants, noise=0.1))
    >>> x.sum().backward()
    >>> optimizer.step()
    >>> bool(x.sum() < 0 and x @ x < 1)
    True
    """

    stochastic = True

    def __init__(
        self,
        constants: Constants,
        noise: float,
        *,
        gamma_buffer: float = 1.0,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(constants, **options)
        require_number(noise, "noise", 0)
        require_number(gamma_buffer, "gamma_buffer", 0)
        self.noise, self.gamma_buffer = float(noise), float(gamma_buffer)

    def gamma_range(
        self, schedule: PowerSchedule, flat: FlatConstants, spectrum: Spectrum, alpha: float
    ) -> tuple[float, float]:
        gamma_min = self.gamma_min(schedule, flat, spectrum, alpha)
        return gamma_min, min(1.0, gamma_min + self.gamma_buffer * schedule.k**schedule.t)
