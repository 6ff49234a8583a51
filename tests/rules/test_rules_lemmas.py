"""The paper's lemmas on random nonconvex problems, and its two examples."""

import numpy as np
import pytest
import torch
from numpy.linalg import norm

from tests.pairing import paired
from tests.rules.helpers import RULES, Posed, uniform, variable
from tests.rules.transcription import Quadratic
from torch_slip import SLIP
from torch_slip.rules import DeterministicRecipe, DeterministicRule


@paired(kind=["rule 1", "rule 2"], seeds=[range(4), range(4, 8)])
def test_the_whole_segment_stays_in_the_neighbourhood(kind, seeds):
    cut = 0
    for seed in seeds:
        posed, rng = Posed(Quadratic(seed, pull=100)), np.random.default_rng(seed)
        optimizer = posed.optimizer(RULES[kind](posed.constants), lr=20)
        for _ in range(25):
            before = posed.x
            info = posed.step(optimizer, rng.normal(size=6))
            for share in np.linspace(0, 1, 9):
                assert posed.p.c(before + share * (posed.x - before)).max() <= 1e-14 - info.theta
            assert abs(posed.p.A @ posed.x - posed.p.b).max() < 1e-14
            cut += info.gamma < info.rule.gamma_max
    assert cut > 50


@pytest.mark.parametrize("kind", ["rule 1", "rule 2"])
def test_gamma_keeps_its_lower_bound_while_the_conditions_hold(kind):
    tested = 0
    for seed in range(8):
        posed, rng = Posed(Quadratic(seed)), np.random.default_rng(seed)
        optimizer = posed.optimizer(RULES[kind](posed.constants), lr=3000, mu=0.5, theta=0.05)
        for _ in range(25):
            error = rng.uniform(-0.4, 0.4, 6) if kind == "rule 2" else 0.0
            info = posed.step(optimizer, error)
            assert 0 < info.rule.gamma_min <= info.rule.gamma_max <= 1
            assert info.gamma <= info.rule.gamma_max
            if all(info.rule.conditions):
                assert info.gamma >= info.rule.gamma_min
                tested += info.gamma < info.rule.gamma_max
    assert tested > 20


@paired(seed=range(4), hessian=["identity", "barrier", [0.5, 2.0]])
def test_rule_1_decreases_the_shifted_barrier_sufficiently(seed, hessian):
    low, high = {"identity": (1, 1), "barrier": (1, 10)}.get(str(hessian), (0.5, 2))
    posed = Posed(Quadratic(seed, pull=30))
    p, optimizer = posed.p, posed.optimizer(DeterministicRule(posed.constants, hessian=hessian))
    for k in range(1, 26):
        x = posed.x
        info = posed.step(optimizer)
        next_mu = info.rule.mu_1 * (k + 1) ** -0.7
        change = p.shifted_barrier(posed.x, next_mu) - p.shifted_barrier(x, info.mu)
        squared = norm(p.P @ p.q(x, info.mu, p.grad(x))) ** 2
        assert change <= -0.5 * low / high**2 * info.gamma * info.rule.alpha * squared < 0


def run_example(c2, constants, v, rule, steps, **options):
    """Minimise vᵀx subject to x₁ >= 0 and c₂(x) <= 0, from (0.1, 0.5)."""
    x = variable([0.1, 0.5])
    optimizer = SLIP([x], [lambda: -x[0], lambda: c2(x)], rule=rule(constants), **options)
    for _ in range(steps):
        x.grad = torch.tensor(v, dtype=x.dtype)
        optimizer.step()
        assert x[0] >= optimizer.info.theta
        assert c2(x) <= -optimizer.info.theta
    return x.detach(), optimizer.info


def example_1(rule, steps, **options):
    constants = uniform(
        gradient_bound=2**0.5,
        gradient_lipschitz=0,
        constraint_bound=3,
        constraint_gradient_bound=[1, 2**0.5],
        constraint_gradient_lipschitz=0,
    )
    return run_example(lambda x: x[0] - x[1], constants, [1.0, 1.0], rule, steps, **options)


def test_example_1_follows_the_central_path_to_the_vertex():
    x, info = example_1(DeterministicRule, 300, mu=0.3, theta=0.09, lr=10)
    torch.testing.assert_close(x, info.mu * torch.tensor([0.5, 1.5]).double(), rtol=0.02, atol=0)
    assert [float(z) for z in info.multipliers] == pytest.approx([2, 1], rel=0.02)


def test_example_1_meets_the_conditions_only_if_mu_is_large_beside_theta():
    def failed_steps(mu):
        def rule(constants):
            return DeterministicRule(constants, eta=0.095 / mu)

        return example_1(rule, 100, mu=mu, theta=0.09, lr=10)[1].rule.failed_steps

    assert failed_steps(0.3) == 0
    assert failed_steps(0.1) > 90


@pytest.mark.parametrize("rule", [DeterministicRule, DeterministicRecipe])
def test_the_degenerate_example_2_misses_the_conditions_but_stays_feasible(rule):
    constants = uniform(
        gradient_lipschitz=0,
        constraint_bound=[4, 4],
        constraint_gradient_bound=[1, 17**0.5],
        constraint_gradient_lipschitz=[0, 2],
    )
    x, info = run_example(lambda x: x[0] - x[1] ** 2, constants, [0.0, 10.0], rule, 150, lr=10)
    assert 0 < x[0] < x[1] ** 2
    assert info.rule.failed_steps > 0 or info.rule.mu_1 > 0.2
