"""minimize on every kind of constraint, against optima and multipliers worked out by hand."""

import math

import pytest
import torch
from torch.testing import assert_close

from torch_slip import minimize
from torch_slip._minimize import _problem
from torch_slip.constraints import (
    Between,
    Box,
    L2Ball,
    LinearEquality,
    LinearInequality,
    MaxNorm,
    SecondOrderCone,
    Simplex,
)


class Setup:
    """Makes tensors of one dtype, and solves while checking each point that the objective sees."""

    def __init__(self, dtype):
        self.dtype = dtype
        self.atol = 1e-6 if dtype is torch.float64 else 2e-3

    def tensor(self, values):
        return torch.tensor(values, dtype=self.dtype)

    def parameter(self, values):
        return self.tensor(values).requires_grad_()

    def solve(self, objective, params, constraints, inside):
        def guarded():
            assert inside()
            return objective()

        result = minimize(guarded, params, constraints)
        assert result.success, result
        assert inside()
        assert result.fun == objective().item()
        return result

    def close(self, found, expected):
        expected = torch.as_tensor(expected, dtype=torch.float64)
        assert_close(found.detach().double(), expected, atol=self.atol, rtol=self.atol)

    def zero(self, value):
        return bool((value.abs() < 200 * torch.finfo(self.dtype).eps).all())


SETUPS = ["dense-64", "dense-32", "limited-64", "limited-32"]


@pytest.fixture(params=SETUPS)
def on(request, monkeypatch):
    if request.param.startswith("limited"):
        monkeypatch.setattr(_problem, "_DENSE_ENTRIES", -1)
    return Setup(torch.float64 if request.param.endswith("64") else torch.float32)


def test_no_constraints(on):
    x = on.parameter([-1.2, 1.0])
    result = on.solve(
        lambda: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, x, None, lambda: True
    )
    on.close(x, [1, 1])
    assert result.multipliers == []
    assert result.mu == result.complementarity == 0
    assert result.steps < 100


def test_box_with_open_sides_and_a_fixed_element(on):
    x, target = on.parameter([5.0, 5.0, 5.0, 5.0]), on.tensor([-1.0, 3.0, 0.5, 0.0])
    box = Box(x, on.tensor([0.0, -math.inf, 0.0, 2.0]), on.tensor([1.0, 1.0, math.inf, 2.0]))
    result = on.solve(
        lambda: (x - target).square().sum(),
        [x],
        [box],
        lambda: 0 < x[0] < 1 and x[1] < 1 and x[2] > 0 and x[3] == 2,
    )
    on.close(x, [0, 1, 0.5, 2])
    on.close(result.multipliers[0], [[2, 0, 0, 0], [0, 4, 0, 0]])


def test_ball_over_two_tensors(on):
    a, b = on.parameter([[0.0, 0.0]]), on.parameter(0.0)
    result = on.solve(
        lambda: a[0, 0] + 2 * a[0, 1] - 2 * b,
        [a, b],
        [L2Ball([a, b], 6.0)],
        lambda: a.double().square().sum() + b.double() ** 2 < 36,
    )
    on.close(a, [[-2, -4]])
    on.close(b, 4)
    on.close(result.multipliers[0], 0.25)


def test_max_norm(on):
    w, target = on.parameter([[2.0, 2.0]] * 3), on.tensor([[3.0, 4.0], [0.3, 0.4], [0.0, -2.0]])
    result = on.solve(
        lambda: (w - target).square().sum(),
        [w],
        [MaxNorm(w, 1.0)],
        lambda: (w.double().norm(dim=1) < 1).all(),
    )
    on.close(w, [[0.6, 0.8], [0.3, 0.4], [0, -1]])
    on.close(result.multipliers[0], [4, 0, 1])


def test_simplex_with_an_objective_undefined_outside(on):
    p, cost = on.parameter([[1.0, 0.0, 0.0]] * 2), on.tensor([[0.0, 1.0, 2.0], [3.0, 0.0, -3.0]])
    on.solve(
        lambda: (p * (cost + p.log())).sum(),
        [p],
        [Simplex(p)],
        lambda: (p > 0).all() and on.zero(p.sum(1) - 1),
    )
    on.close(p, (-cost).softmax(1))


def test_cone_with_an_equality(on):
    x = on.parameter([0.0, 0.0, 0.0])
    result = on.solve(
        lambda: 3 * x[0] + 4 * x[1],
        [x],
        [SecondOrderCone(x), LinearEquality(x, [[0.0, 0.0, 2.0]], [2.0])],
        lambda: x[:2].double().norm() < x[2] and on.zero(x[2] - 1),
    )
    on.close(x, [-0.6, -0.8, 1])
    on.close(result.multipliers[0], 5)
    on.close(result.multipliers[1], [2.5])


def test_linear_program(on):
    x, A, b = on.parameter([9.0, 9.0]), on.tensor([[1, 2], [3, 1], [1, 1]]), on.tensor([4, 6, 9])
    result = on.solve(
        lambda: -x.sum(),
        [x],
        [LinearInequality(x, A, b), Box(x, lower=0)],
        lambda: (A.double() @ x.double() < b).all() and (x > 0).all(),
    )
    on.close(x, [1.6, 1.2])
    on.close(result.multipliers[0], [0.4, 0.2, 0])
    on.close(result.multipliers[1], [0, 0])


def test_redundant_equalities_alone(on):
    x, A, b = on.parameter([5.0, 0.0, 1.0]), on.tensor([[1, 1, 1], [2, 2, 2]]), on.tensor([3, 6])
    result = on.solve(
        lambda: x.square().sum(), [x], [LinearEquality(x, A, b)], lambda: on.zero(x.sum() - 3)
    )
    on.close(x, [1, 1, 1])
    on.close(result.multipliers[0] @ A.double(), [-2, -2, -2])


def test_between_on_a_ring_which_is_not_convex(on):
    x, target = on.parameter([-1.0, 1.0]), on.tensor([0.3, 0.4])
    result = on.solve(
        lambda: (x - target).square().sum(),
        [x],
        [Between(lambda: x.square().sum(), 1.0, 4.0)],
        lambda: 1 < x.square().sum() < 4,
    )
    on.close(x, [0.6, 0.8])
    on.close(result.multipliers[0], [0.5, 0])


def test_callable_with_several_rows(on):
    """The Rosen-Suzuki problem."""
    x = on.parameter([3.0, 3.0, 3.0, 3.0])
    squares = on.tensor([[1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]])
    slopes = on.tensor([[1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]])

    def rows():
        return squares @ x.square() + slopes @ x - on.tensor([8, 10, 5])

    result = on.solve(
        lambda: on.tensor([1, 1, 2, 1]) @ x.square() + on.tensor([-5, -5, -21, 7]) @ x,
        [x],
        [rows],
        lambda: (rows() < 0).all(),
    )
    on.close(x, [0, 1, 2, -1])
    on.close(result.multipliers[0], [1, 0, 2])


def test_a_mix_with_a_frozen_tensor(on):
    x, y, frozen = on.parameter([1.0, 1.0, 1.0]), on.parameter([3.0]), on.tensor([0.6])
    result = on.solve(
        lambda: -x[0] - y[0] * frozen[0],
        [x, y, frozen],
        [
            Simplex(x),
            Box(x, on.tensor([0.0, 0.25, 0.0]), on.tensor([1.0, 0.25, 1.0])),
            L2Ball([y, frozen], 1.0),
            lambda: x[0] ** 2 - 0.25,
            Box(frozen, 0, 1),
        ],
        lambda: on.zero(x.sum() - 1) and x[1] == 0.25 and 0 < x[0] < 0.5 and y.abs() < 0.8,
    )
    on.close(x, [0.5, 0.25, 0.25])
    on.close(y, [0.8])
    assert frozen.equal(on.tensor([0.6]))
    on.close(result.multipliers[2], 0.375)
    on.close(result.multipliers[3], 1)
    on.close(result.multipliers[4], [[0], [0]])


@pytest.mark.parametrize(
    ("on", "f_scale", "c_scale"),
    list(zip(SETUPS, [1e6, 1e-6, 1e6, 1e-6], [1e-6, 1e6, 1e6, 1e-6])),
    indirect=["on"],
)
def test_scales_do_not_matter(on, f_scale, c_scale):
    x, target = on.parameter([0.1, -0.5, 0.0]), on.tensor([3.0, 4.0, 0.5])
    result = on.solve(
        lambda: f_scale * (x - target).square().sum(),
        [x],
        [lambda: c_scale * (x[:2].square().sum() - 1)],
        lambda: x[:2].square().sum() < 1,
    )
    on.close(x, [0.6, 0.8, 0.5])
    on.close(result.multipliers[0] * c_scale / f_scale, 4)
    assert result.steps < 40
