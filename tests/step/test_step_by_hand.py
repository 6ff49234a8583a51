"""Single steps, worked out with pencil and paper."""

import math

import pytest
import torch

from torch_slip import SLIP
from torch_slip._gamma import longest_fraction, longest_fractions
from torch_slip._solvers._barrier import Products, barrier_step
from torch_slip.constraints import Box, L2Ball, LinearInequality

DECAY = 2**-0.7  # θ₁ over θ₀


def one_step(constraint, start, gradient, **options):
    x = torch.nn.Parameter(torch.tensor(start, dtype=torch.float64))
    optimizer = SLIP([x], [constraint(x)], **options)
    x.grad = x.new_tensor(gradient)
    optimizer.step()
    return x.tolist(), optimizer.info


@pytest.mark.parametrize(
    "constraint",
    [lambda x: lambda: x[0] - 1, lambda x: LinearInequality(x, [[1.0, 0]], [1.0])],
    ids=["callable", "LinearInequality"],
)
def test_a_half_space(constraint):
    # u = (1, −1) and d = u − z·(½, 0). With room 0.9, z·(0.9 − 1 + z/2) = 0.4 has the root z = 1.
    x, info = one_step(constraint, [0.0, 0.0], [-2.0, 2.0], lr=0.5, mu=0.4, theta=0.1 / DECAY)
    assert x == pytest.approx([0.5, -1.0], abs=1e-3)
    assert info.multipliers[0].item() == pytest.approx(1.0, abs=2e-3)
    assert (info.step, info.mu, info.gamma) == (1, 0.4, 1.0)
    assert (info.theta, info.max_constraint) == pytest.approx((0.1, x[0] - 1))


def test_a_ball():
    # The plain step ends at (1.2, 1.6), and t = 1 + 2·lr·z divides it. At z = 3, t = 4 and the end
    # has ‖x‖² = 0.25, so the slack is 1 − 0.05 − 0.25 = 0.7 and z·slack = 2.1 = μ.
    options = {"lr": 0.5, "mu": 2.1, "theta": 0.05 / DECAY}
    x, info = one_step(lambda x: L2Ball(x, 1), [0.2, 0.0], [-2.0, -3.2], **options)
    assert x == pytest.approx([0.3, 0.4], abs=1e-4)
    assert info.multipliers[0].item() == pytest.approx(3.0, abs=1e-3)
    assert info.max_constraint == pytest.approx(-0.75, abs=1e-4)


def test_a_bound_under_a_given_mu():
    options = {"lr": 0.5, "mu": 0.4, "theta": 0.1 / DECAY}
    x, info = one_step(lambda x: Box(x, upper=1), [0.0], [-2.0], **options)
    assert x == pytest.approx([0.5], abs=5e-3)
    assert info.multipliers[0].item() == pytest.approx(1.0, abs=1e-2)


def test_the_barrier_weight_and_gamma_of_a_curved_step():
    # u = (2, 0) against J = (1, 0), with W = κ = 1. At z = 1, d = (u − zJ)/2 = (½, 0), and c rises
    # by ½ + ⅛. That leaves a slack of ⅜, so μ = ⅜. Half of d makes c rise by ¼ + 1/32.
    u = Products(length=4.0, slope=2.0, gram=1.0)
    assert barrier_step(u, 1.0, 3 / 8, room=1.0, allowed=1.0) == pytest.approx((1, 0.5, 1))
    assert barrier_step(u, 1.0, 3 / 8, room=1.0, allowed=9 / 32) == pytest.approx((1, 0.5, 0.5))


@pytest.mark.parametrize(
    ("slope", "rise", "room", "expected"),
    [
        (1.0, 2.0, 3.0, 1.0),
        (-1.0, 2.0, 1.0, 1.0),
        (4.0, 0.0, 1.0, 0.25),
        (1e9, 1e-9, 1.0, 1e-9),
        (-1.0, 0.0, 1.0, math.inf),
        (0.0, 0.0, 0.0, math.inf),
    ],
)
def test_the_closed_form_of_gamma(slope, rise, room, expected):
    on_device = longest_fractions(*torch.tensor([slope, rise, room], dtype=torch.float64)).item()
    assert [longest_fraction(slope, rise, room), on_device] == pytest.approx([expected] * 2)


def test_mu_and_theta_decay_as_in_the_paper():
    x = torch.nn.Parameter(torch.zeros(2, dtype=torch.float64))
    optimizer = SLIP([x], [lambda: x @ x - 1], lr=0.1, mu=0.01, theta=0.2)
    for k in range(1, 30):
        x.grad = -torch.ones_like(x)
        optimizer.step()
        assert optimizer.info.mu == pytest.approx(0.01 * k**-0.7)
        assert optimizer.info.theta == pytest.approx(0.2 * (k + 1) ** -0.7)
        assert x @ x - 1 <= -0.2 * (k + 1) ** -0.7


@pytest.mark.parametrize("constraint", [lambda x: L2Ball(x, 1), lambda x: lambda: x @ x - 1])
def test_a_start_closer_than_theta_is_kept_and_comes_no_closer(constraint):
    x, _ = one_step(constraint, [0.99, 0.0], [-1.0, -1.0], lr=0.01, theta=0.5)
    assert 0.95 < math.hypot(*x) <= 0.99
