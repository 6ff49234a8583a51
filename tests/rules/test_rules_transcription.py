"""Each rule gives the iterates and the report of the paper's formulas."""

import numpy as np
import pytest
import torch

from tests.rules.helpers import Posed
from tests.rules.transcription import Quadratic, iterate
from torch_slip.rules import (
    DeterministicRecipe,
    DeterministicRule,
    StochasticRecipe,
    StochasticRule,
)

STEPS = 40
EXACT = np.zeros((STEPS, 6))
NOISY = np.random.default_rng(0).uniform(-0.5, 0.5, (STEPS, 6))


def follow(posed, optimizer, expected, errors):
    """Compare every iteration, and return the expected ones."""
    expected = list(expected)
    for k, (want, error) in enumerate(zip(expected, errors, strict=True), 1):
        info = posed.step(optimizer, error)
        report, gamma_min = info.rule, info.rule.gamma_min or 0
        np.testing.assert_allclose(posed.x, want.x, rtol=0, atol=1e-9)
        np.testing.assert_allclose(info.multipliers[0], want.z, rtol=1e-6)
        np.testing.assert_allclose(info.multipliers[1], want.y, rtol=1e-6, atol=1e-7)
        found = info.mu, info.theta, report.alpha, info.gamma, gamma_min, report.gamma_max
        wanted = want.mu, want.theta, want.alpha, want.gamma, want.gamma_min, want.gamma_max
        assert found == pytest.approx(wanted, rel=1e-6)
        assert report.relative_stationarity == pytest.approx(want.relative_stationarity, rel=1e-5)
        assert info.max_constraint == pytest.approx(posed.p.c(posed.x).max(), abs=1e-12)
        assert (info.step, report.nearly_active) == (k, want.active)
        assert report.conditions == (True, True, True, True, want.inward)
    assert report.failed_steps == sum(not want.inward for want in expected)
    return expected


def test_rule_1():
    posed = Posed(Quadratic(0))
    optimizer = posed.optimizer(DeterministicRule(posed.constants, t=-0.5, t_alpha=-0.2))
    follow(posed, optimizer, iterate(posed.p, "rule 1", EXACT, t=-0.5, t_alpha=-0.2), EXACT)


def test_rule_1_where_the_closed_form_binds():
    posed = Posed(Quadratic(1, pull=100))
    optimizer = posed.optimizer(DeterministicRule(posed.constants), lr=5, mu=0.3, theta=0.2)
    expected = iterate(posed.p, "rule 1", EXACT, lr=5, mu_1=0.3, theta_0=0.2)
    assert sum(want.gamma < 1 for want in follow(posed, optimizer, expected, EXACT)) > 10


@pytest.mark.parametrize("buffer", [0.0, 0.2, 5.0])
def test_rule_2(buffer):
    posed = Posed(Quadratic(4))
    rule = StochasticRule(posed.constants, 1.3, gamma_buffer=buffer, t=-0.99, t_alpha=-0.01)
    options = {"t": -0.99, "t_alpha": -0.01, "sigma": 1.3, "buffer": buffer, "lr": 10}
    expected = iterate(posed.p, "rule 2", NOISY, **options)
    first = follow(posed, posed.optimizer(rule, lr=10), expected, NOISY)[0]
    assert first.gamma_min < 0.8
    assert first.gamma_max == pytest.approx(min(1, first.gamma_min + buffer))


@pytest.mark.parametrize("kind", ["cutest", "augmented"])
def test_the_cutest_recipe(kind):
    posed = Posed(Quadratic(2))
    objective = (lambda: torch.tensor(posed.p.f(posed.x))) if kind == "augmented" else None
    optimizer = posed.optimizer(DeterministicRecipe(posed.constants, objective=objective))
    expected = follow(posed, optimizer, iterate(posed.p, kind, EXACT), EXACT)
    assert max(want.gamma for want in expected) > 1


@pytest.mark.parametrize("mu_limit", [0, 3.0, 1e4])
def test_the_cone_recipe(mu_limit):
    posed = Posed(Quadratic(3, pull=30))
    optimizer = posed.optimizer(StochasticRecipe(posed.constants, mu_limit=mu_limit))
    expected = iterate(posed.p, "cone", NOISY, t_alpha=-0.151, mu_limit=mu_limit)
    gammas = [want.gamma for want in follow(posed, optimizer, expected, NOISY)]
    undoubled = -1.8 * posed.p.c(posed.p.x1).max()
    if mu_limit:
        assert max(gammas) > 1
        assert undoubled < optimizer.info.rule.mu_1 <= mu_limit
    else:
        assert min(gammas) < 1
        assert optimizer.info.rule.mu_1 == pytest.approx(undoubled)


@pytest.mark.parametrize("kind", ["cutest", "cone"])
def test_doubling_at_most_once_a_step(kind):
    posed = Posed(Quadratic(3, pull=30))
    recipe, t_alpha = (StochasticRecipe, -0.151) if kind == "cone" else (DeterministicRecipe, 0)

    def growth(iterations):
        mu_1 = [want.mu * k**0.7 for k, want in enumerate(iterations, 1)]
        return max(np.divide(mu_1, [-1.8 * posed.p.c(posed.p.x1).max(), *mu_1[:-1]]))

    optimizer = posed.optimizer(recipe(posed.constants, doubling="once"))
    expected = iterate(posed.p, kind, EXACT, t_alpha=t_alpha, most_doublings=1)
    assert growth(follow(posed, optimizer, expected, EXACT)) == pytest.approx(2)
    assert growth(iterate(posed.p, kind, EXACT, t_alpha=t_alpha)) > 3


@pytest.mark.parametrize("kind", ["rule 1", "rule 2"])
def test_a_diagonal(kind):
    posed, diagonal = Posed(Quadratic(5)), np.array([3, 3, 0.5, 1, 2, 4])
    hessian, t_alpha = [3.0, torch.tensor(diagonal[2:])], -0.2
    if kind == "rule 1":
        rule = DeterministicRule(posed.constants, hessian=hessian, t_alpha=t_alpha)
    else:
        rule = StochasticRule(posed.constants, 0.0, hessian=hessian, t_alpha=t_alpha)
    options = {"H": lambda x, mu: np.diag(diagonal), "spectrum": (0.5, 4), "t_alpha": t_alpha}
    follow(posed, posed.optimizer(rule), iterate(posed.p, kind, EXACT, **options), EXACT)


@pytest.mark.parametrize("largest", [3.0, 1e3])
def test_the_barriers_curvature(largest):
    posed = Posed(Quadratic(6))
    p = posed.p

    def H(x, mu):
        curvature = mu * p.jac(x).T @ np.diag(p.c(x) ** -2.0) @ p.jac(x)
        return np.eye(6) + min(1, (largest - 1) / curvature.trace()) * curvature

    rule = StochasticRecipe(posed.constants, hessian="barrier", max_curvature=largest)
    expected = iterate(p, "cone", NOISY, t_alpha=-0.151, H=H, spectrum=(1, largest), lr=largest)
    follow(posed, posed.optimizer(rule, lr=largest), expected, NOISY)
