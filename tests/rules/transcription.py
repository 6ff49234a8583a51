"""The paper's formulas in dense NumPy, as they are printed, and random problems to run them on.

Nothing here imports the package.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.linalg import inv, norm


class Quadratic:
    """min ½xᵀQx + vᵀx with Ax = b and cᵢ = ½xᵀMᵢx + aᵢᵀx − rᵢ <= 0.

    c₀ is the unit ball, over which the constants are true bounds. The other Mᵢ are indefinite.
    """

    def __init__(self, seed, n=6, m=4, equalities=2, pull=3.0):
        rng = np.random.default_rng(seed)
        square = rng.normal(size=(m + 1, n, n)) / n
        self.Q, *others = square + square.transpose(0, 2, 1)
        self.M = np.array([2 * np.eye(n), *others[1:]])
        self.v, self.a = pull * rng.normal(size=n), rng.normal(size=(m, n))
        self.x1 = 0.02 * rng.normal(size=n)
        self.a[0], self.r = 0, np.r_[1, rng.uniform(0.3, 0.6, m - 1)]
        self.A = rng.normal(size=(equalities, n))
        self.b = self.A @ self.x1
        self.P = np.eye(n) - self.A.T @ inv(self.A @ self.A.T) @ self.A

        self.L_f = norm(self.Q, 2)
        self.kappa_f = self.L_f + norm(self.v)
        self.L_grad = np.array([norm(M, 2) for M in self.M])
        self.kappa_grad = self.L_grad + norm(self.a, axis=1)
        self.kappa_c = self.L_grad / 2 + norm(self.a, axis=1) + self.r

    def f(self, x):
        return x @ self.Q @ x / 2 + self.v @ x

    def grad(self, x):
        return self.Q @ x + self.v

    def c(self, x):
        return self.M @ x @ x / 2 + self.a @ x - self.r

    def jac(self, x):
        return self.M @ x + self.a

    def q(self, x, mu, g):
        return g - mu * self.jac(x).T @ (1 / self.c(x))

    def shifted_barrier(self, x, mu):
        return self.f(x) - mu * np.log(-self.c(x) / self.kappa_c).sum()


@dataclass
class Iteration:
    x: np.ndarray
    mu: float
    theta: float
    alpha: float
    gamma: float
    gamma_min: float
    gamma_max: float
    z: np.ndarray
    y: np.ndarray
    active: int
    inward: bool
    relative_stationarity: float


def iterate(
    p,
    kind,
    errors,
    *,
    t=-0.7,
    t_alpha=0.0,
    mu_1=None,
    theta_0=None,
    H=None,
    spectrum=(1.0, 1.0),
    sigma=0.0,
    buffer=1.0,
    lr=1.0,
    mu_limit=1e4,
    most_doublings=np.inf,
):
    """One iteration for each gradient error. ``H(x, mu)`` is a dense matrix."""
    x, (low, high), rows = p.x1, spectrum, len(p.b)
    theta_0 = theta_0 or -0.9 * p.c(x).max()
    mu_1 = mu_1 or max(0.1, 2 * theta_0)
    eta, eta_lower = (theta_0 / mu_1 + 1) / 2, theta_0 + 1e-8
    for k, error in enumerate(errors, 1):
        g, c, J = p.grad(x) + error, p.c(x), p.jac(x)
        theta_before, theta = theta_0 * k**t, theta_0 * (k + 1) ** t
        for doublings in itertools.count():
            mu = mu_1 * k**t
            q = p.q(x, mu, g)
            matrix = np.eye(len(x)) if H is None else H(x, mu)
            system = np.block([[matrix, p.A.T], [p.A, np.zeros((rows, rows))]])
            d = np.linalg.solve(system, -np.r_[q, np.zeros(rows)])[: len(x)]
            active = -eta * mu < c
            inward = bool((J[active] @ d <= -eta_lower / 2 * norm(d)).all())
            may_double = mu_1 < mu_limit and doublings < most_doublings
            if inward or kind in ("rule 1", "rule 2") or not may_double:
                break
            mu_1 = min(2 * mu_1, mu_limit)

        L = p.L_f + mu / (theta * theta_before) * (p.kappa_grad**2 + p.kappa_c * p.L_grad).sum()
        if kind in ("rule 2", "cone"):
            alpha = lr * k**t_alpha * low**2 / (high * L)
        else:
            alpha = lr * k**t_alpha * (1 / high) * (low / high) / ((1 / low) ** 2 * L)

        if kind in ("rule 1", "rule 2"):
            root = np.sqrt((J @ d) ** 2 + 2 * p.L_grad * (d @ d) * (-c - theta))
            tilde = (-J @ d + root) / (p.L_grad * alpha * (d @ d))
            beta = (p.kappa_f + sigma + mu_1 / theta_0 * p.kappa_grad.sum()) / low
            far = -p.kappa_grad + np.sqrt(p.kappa_grad**2 + 2 * p.L_grad * (eta * mu - theta))
            gamma_min = min(1, *np.minimum(far, eta_lower - theta) / (alpha * beta * p.L_grad))
            gamma_max = min(1, gamma_min + buffer * k**t) if kind == "rule 2" else 1
            gamma = min(gamma_max, *tilde)
        else:
            gamma_min, gamma_max = 0, 10 if kind == "cone" else 1024
            gamma = _search(p, kind, x, alpha * d, mu, theta, gamma_max)

        if k == 1:
            first_g, first_mu = g, mu
        start = min(norm(p.P @ p.q(p.x1, value, first_g)) for value in (first_mu, mu))
        y = -inv(p.A @ p.A.T) @ p.A @ q
        x = x + gamma * alpha * d
        measures = active.sum(), inward, norm(p.P @ q) / start
        yield Iteration(x, mu, theta, alpha, gamma, gamma_min, gamma_max, -mu / c, y, *measures)


def _search(p, kind, x, step, mu, theta, gamma_max):
    def inside(gamma):
        return (p.c(x + gamma * step) <= -theta).all()

    def merit(gamma):
        barrier = -mu * np.log(-p.c(x + gamma * step)).sum()
        return {"cone": 0, "cutest": barrier, "augmented": barrier + p.f(x + gamma * step)}[kind]

    gamma = 1.0
    if not inside(gamma):
        while not inside(gamma):
            gamma /= 2
        return gamma
    while gamma < gamma_max:
        longer = min(2 * gamma, gamma_max)
        if not inside(longer) or merit(longer) > merit(gamma):
            break
        gamma = longer
    return gamma
