"""The sequences μ_k and θ_k, and the thresholds that go with them."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ..errors import InfeasibleError


@dataclass(frozen=True)
class PowerSchedule:
    """μ_k = μ₁kᵗ and θ_{k−1} = θ₀kᵗ at iteration ``k``, with Algorithm 1's η and η̲."""

    k: int
    t: float
    mu_1: float
    theta_0: float
    eta: float
    eta_lower: float

    @property
    def mu(self) -> float:
        """μ_k."""
        return self.mu_1 * self.k**self.t

    @property
    def theta_before(self) -> float:
        """θ_{k−1}, the margin that x_k keeps."""
        return self.theta_0 * self.k**self.t

    @property
    def theta(self) -> float:
        """θ_k, the margin that x_{k+1} must keep."""
        return self.theta_0 * (self.k + 1) ** self.t

    def advanced(self) -> PowerSchedule:
        """The schedule of the next iteration."""
        return replace(self, k=self.k + 1)

    def doubled(self, limit: float) -> PowerSchedule:
        """The schedule with μ₁ twice as large, up to ``limit``."""
        return replace(self, mu_1=min(2 * self.mu_1, limit))


def first_schedule(
    least_slack: float | None,
    t: float,
    mu: float | None,
    theta: float | None,
    eta: float | None,
    eta_lower: float | None,
) -> PowerSchedule:
    """Check the inputs of Algorithm 1, and choose any that is None as the experiments do.

    ``least_slack`` is −max c(x₁), or None without inequalities.
    """
    if theta is None:
        theta = 0.9 * (least_slack or 1.0)
        theta = theta if mu is None else min(theta, mu / 2)
    elif least_slack is not None and least_slack < theta:
        raise InfeasibleError(
            f"A rule must start with c(x) <= -theta, but theta={theta:g} and the largest "
            f"inequality is {-least_slack:g}. Lower theta or leave it out, or start further inside."
        )
    mu = max(0.1, 2 * theta) if mu is None else mu
    require_below(theta, mu)
    if eta is not None and not theta / mu < eta:
        raise ValueError(
            f"Algorithm 1 needs theta/mu < eta, but theta/mu is {theta / mu:g} and eta={eta:g}. "
            "Raise eta or mu, or leave eta out."
        )
    if eta_lower is not None and not theta < eta_lower:
        raise ValueError(
            f"Algorithm 1 needs theta < eta_lower, but theta is {theta:g} and "
            f"eta_lower={eta_lower:g}. Lower theta, or leave eta_lower out."
        )
    return PowerSchedule(1, t, mu, theta, eta or (theta / mu + 1) / 2, eta_lower or theta + 1e-8)


def require_below(theta: float, mu: float) -> None:
    """Refuse a pair that leaves no η between θ₀/μ₁ and 1."""
    if not theta < mu:
        raise ValueError(
            f"Algorithm 1 needs theta < mu, but theta={theta:g} and mu={mu:g}. Raise mu, or leave "
            "one of them out."
        )
