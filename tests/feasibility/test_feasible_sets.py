"""find_feasible on every kind of constraint, judged by an independent evaluation."""

import math

import pytest
import torch

from tests.pairing import paired
from torch_slip import find_feasible
from torch_slip.constraints import (
    Between,
    Box,
    Equal,
    L2Ball,
    LinearEquality,
    LinearInequality,
    MaxNorm,
    SecondOrderCone,
    Simplex,
)

DTYPES = [torch.float64, torch.float32, torch.bfloat16]


def noise(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def zero(value, x):
    """Whether a sum of the elements of x, with weights near 1, is 0 to rounding."""
    ulps = 32 if x.itemsize >= 4 else 2
    return (value.abs() <= ulps * torch.finfo(x.dtype).eps * max(x.double().norm(), 1)).all()


A, b = noise(5, 12, seed=1), noise(5, seed=2)

# Each takes a vector of 12 elements, and gives constraints and a check on its float64 copy.
CASES = {
    "ball": lambda x: ([L2Ball(x, 2.0)], lambda v: v.norm() < 2),
    "ball with a centre": lambda x: (
        [L2Ball(x, 0.5, center=torch.ones(12))],
        lambda v: (v - 1).norm() < 0.5,
    ),
    "max norm": lambda x: ([MaxNorm(x, 1.5)], lambda v: v.abs().max() < 1.5),
    "box": lambda x: ([Box(x, -1, 2)], lambda v: v.min() > -1 and v.max() < 2),
    "box with a fixed element": lambda x: (
        [Box(x, [0.5] + [0.0] * 11, [0.5] + [math.inf] * 11)],
        lambda v: v[0] == 0.5 and v.min() > 0,
    ),
    "simplex": lambda x: ([Simplex(x)], lambda v: v.min() > 0 and zero(v.sum() - 1, x)),
    "cone": lambda x: ([SecondOrderCone(x)], lambda v: v[:-1].norm() < v[-1]),
    "inequalities": lambda x: ([LinearInequality(x, A, b - 9)], lambda v: (A @ v < b - 9).all()),
    "sparse inequalities": lambda x: (
        [LinearInequality(x, torch.eye(12).diff(dim=0).to_sparse(), 0.0)],
        lambda v: v.diff().max() < 0,
    ),
    "equalities": lambda x: ([LinearEquality(x, A, b)], lambda v: zero(A @ v - b, x)),
    "repeated equalities": lambda x: (
        [LinearEquality(x, A.repeat(2, 1), b.repeat(2)), LinearEquality(x, A[0], b[0])],
        lambda v: zero(A @ v - b, x),
    ),
    "between": lambda x: (
        [Between(lambda: x.double().mean(), 4.0, 4.5)],
        lambda v: 4 < v.mean() < 4.5,
    ),
    "ring": lambda x: (
        [Between(lambda: x.double().square().sum(), 400.0, 420.0)],
        lambda v: 400 < v.square().sum() < 420,
    ),
    "waves": lambda x: ([lambda: 0.5 - x.double().sin()], lambda v: v.sin().min() > 0.5),
    "exponential": lambda x: (
        [lambda: (4 * x.double()).exp().sum() - 1],
        lambda v: (4 * v).exp().sum() < 1,
    ),
    "kink": lambda x: ([lambda: x.double().abs().sum() - 3], lambda v: v.abs().sum() < 3),
    "two boxes": lambda x: (
        [Box(x, 0, 1), Box(x, 0.75, 3)],
        lambda v: v.min() > 0.75 and v.max() < 1,
    ),
    "ball and box": lambda x: (
        [L2Ball(x, 2.0), Box(x, lower=0.25)],
        lambda v: v.norm() < 2 and v.min() > 0.25,
    ),
    "two balls": lambda x: (
        [L2Ball(x, 2.0), L2Ball(x, 2.0, center=torch.ones(12))],
        lambda v: v.norm() < 2 and (v - 1).norm() < 2,
    ),
    "capped simplex": lambda x: (
        [Simplex(x), Box(x, upper=0.125)],
        lambda v: v.min() > 0 and v.max() < 0.125 and zero(v.sum() - 1, x),
    ),
    "cone and equalities": lambda x: (
        [SecondOrderCone(x), LinearEquality(x, A[:2], b[:2])],
        lambda v: v[:-1].norm() < v[-1] and zero(A[:2] @ v - b[:2], x),
    ),
    "callable and equalities": lambda x: (
        [lambda: x.double().pow(4).sum() - 4, LinearEquality(x, A, b)],
        lambda v: v.pow(4).sum() < 4 and zero(A @ v - b, x),
    ),
    "many kinds": lambda x: (
        [
            Simplex(x),
            L2Ball(x, 0.5),
            MaxNorm(x, 0.3),
            LinearInequality(x, A[:2], 0.1),
            lambda: 0.02 - x[0].double() * x[1],
        ],
        lambda v: (
            (0 < v.min() <= v.max() < 0.3 and zero(v.sum() - 1, x) and v.norm() < 0.5)
            and ((A[:2] @ v).max() < 0.1 and v[0] * v[1] > 0.02)
        ),
    ),
}


@paired(name=CASES, dtype=[torch.float32, torch.bfloat16, torch.float64])
def test_it_ends_inside_and_a_second_call_moves_nothing(name, dtype):
    x = (3 * noise(12)).to(dtype).requires_grad_()
    start, (constraints, inside) = x.detach().double().clone(), CASES[name](x)
    assert not inside(start)
    distance = find_feasible([x], constraints)
    found = x.detach().double().clone()
    assert inside(found)
    assert distance == pytest.approx((found - start).norm().item(), rel=1e-2)
    assert find_feasible([x], constraints) == 0 and x.double().equal(found)
    assert x.grad is None


@paired(name=CASES, size=[0.0, 1e-6, 30.0])
def test_from_the_origin_and_from_afar(name, size):
    x = (size * noise(12, seed=3)).requires_grad_()
    constraints, inside = CASES[name](x)
    find_feasible([x], constraints)
    assert inside(x.detach())


@pytest.mark.parametrize("name", [name for name in CASES if name != "kink"])
def test_algorithm_2_ends_inside(name):
    x = (3 * noise(12)).requires_grad_()
    constraints, inside = CASES[name](x)
    find_feasible([x], constraints, method="phase1")
    assert inside(x.detach())


def nearest(start, rows, equalities=()):
    """The distance to the set rows(v) <= 0, by SciPy."""
    optimize = pytest.importorskip("scipy.optimize")
    constraints = [{"type": "ineq", "fun": lambda v: -rows(torch.tensor(v)).numpy()}]
    constraints += [{"type": "eq", "fun": lambda v, e=e: e(torch.tensor(v))} for e in equalities]
    result = optimize.minimize(
        lambda v: ((v - start.numpy()) ** 2).sum(),
        0 * start.numpy() + 0.1,
        constraints=constraints,
        options={"maxiter": 500},
    )
    assert result.success
    return math.sqrt(result.fun)


PROJECTIONS = {
    "ball": lambda v: v.norm() - 2,
    "max norm": lambda v: (v - v.clamp(-1.5, 1.5)).norm(),
    "box": lambda v: (v - v.clamp(-1, 2)).norm(),
    "simplex": lambda v: nearest(v, torch.neg, [lambda u: u.sum() - 1]),
    "cone": lambda v: (v[:-1].norm() - v[-1]) / math.sqrt(2),
    "equalities": lambda v: (A.pinverse() @ (A @ v - b)).norm(),
    "inequalities": lambda v: nearest(v, lambda u: A @ u - b + 9),
    "sparse inequalities": lambda v: nearest(v, torch.diff),
    "ring": lambda v: 20 - v.norm(),
    "kink": lambda v: nearest(v.abs(), lambda u: torch.cat([-u, u.sum()[None] - 3])),
    "exponential": lambda v: nearest(v, lambda u: (4 * u).logsumexp(0)),
    "ball and box": lambda v: nearest(v, lambda u: torch.cat([0.25 - u, u.norm()[None] - 2])),
    "two balls": lambda v: nearest(v, lambda u: torch.stack([u.norm(), (u - 1).norm()]) - 2),
    "callable and equalities": lambda v: nearest(
        v, lambda u: u.pow(4).sum() - 4, [lambda u: A @ u - b]
    ),
}


@pytest.mark.parametrize("name", PROJECTIONS)
def test_it_moves_hardly_further_than_the_projection(name):
    x = (3 * noise(12)).requires_grad_()
    least = float(PROJECTIONS[name](x.detach().clone()))
    assert 0.9999 * least < find_feasible([x], CASES[name](x)[0]) < 1.05 * least


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("method", ["default", "phase1"])
def test_a_feasible_start_next_to_the_boundary_is_not_written(dtype, method):
    x = torch.tensor([1 - torch.finfo(dtype).eps, -0.0, 1e-30], dtype=dtype, requires_grad=True)
    version, bits = x._version, x.detach().clone().view(torch.uint8)
    constraints = [Box(x, upper=1), lambda: x.double().square().sum() - 1]
    assert find_feasible([x], constraints, method=method) == 0
    assert x._version == version and x.detach().view(torch.uint8).equal(bits)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_a_start_on_the_boundary_moves_by_the_margin(dtype):
    x = torch.tensor([0.0, 1.0], dtype=dtype, requires_grad=True)
    for constraint in L2Ball(x, 1.0), Box(x, upper=1), lambda: x.square().sum() - 1:
        x.data[1] = 1
        assert 0 < find_feasible(x, constraint) < (0.05 if dtype is torch.bfloat16 else 0.005)
        assert x.double().norm() < 1


@paired(scales=[(1e-6, 1e-6), (1e6, 1e6), (1e-6, 1e6), (1e6, 1.0)], dtype=DTYPES[:2])
def test_the_scale_of_a_constraint_does_not_matter(scales, dtype):
    def found(first, second):
        x = (3 * noise(12)).to(dtype).requires_grad_()
        rows = [lambda: first * (x.pow(4).sum() - 4), lambda: second * (1 - x[0] * x[1])]
        find_feasible([x], [*rows, LinearInequality(x, first * A[:2], first * b[:2])])
        assert x.pow(4).sum() < 4 and x[0] * x[1] > 1 and (A[:2] @ x.double() < b[:2]).all()
        return x.detach()

    atol = 1e-8 if dtype is torch.float64 else 1e-4
    torch.testing.assert_close(found(*scales), found(1.0, 1.0), atol=atol, rtol=0)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_scale_of_the_parameters_does_not_matter(scale):
    def found(unit):
        x = (3 * unit * noise(12)).requires_grad_()
        find_feasible([x], [lambda: (x / unit).pow(4).sum() - 4, Box(x, lower=-unit / 2)])
        return x.detach() / unit

    torch.testing.assert_close(found(scale), found(1.0))


# The rows, and the least distance to their set from the origin in n dimensions.
FLAT_AT_ZERO = {
    "outside a ball": (lambda x: 1 - x.square().sum(), lambda n: 1),
    "outside a band": (lambda x: 1 - x.square(), lambda n: n**0.5),
    "saddle": (lambda x: 1 - x[0] * x[1], lambda n: 2**0.5),
    "flat": (lambda x: 1 - x.pow(4).mean(), lambda n: n**0.25),
}


@pytest.mark.parametrize("size", [2, 300])
@paired(name=FLAT_AT_ZERO, dtype=DTYPES)
def test_a_start_where_the_gradient_is_zero(name, size, dtype):
    rows, least = FLAT_AT_ZERO[name]
    x = torch.zeros(size, dtype=dtype, requires_grad=True)
    state = torch.get_rng_state()
    distance = find_feasible([x], [lambda: rows(x)])
    assert rows(x).max() < 0 and distance < 1.15 * least(size)
    assert torch.get_rng_state().equal(state)


def test_a_constraint_that_is_nan_beyond_the_set():
    x = torch.tensor([50.0], dtype=torch.float64, requires_grad=True)
    find_feasible([x], [lambda: x.log() + 5])
    assert 0 < x.item() < math.exp(-5)


def test_more_violated_rows_than_elements():
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    rows = torch.tensor([[6, 8], [10, 8], [8, 6], [8, 10]], dtype=torch.float64)
    limits = torch.tensor([-21, -37, -21, -37], dtype=torch.float64)
    distance = find_feasible([x], [lambda: rows @ x[:2] - limits])
    assert (rows @ x[:2] < limits).all() and distance < 1.01 * 37 / 18 * 2**0.5


def test_a_set_thinner_than_the_margin():
    x = (3 * noise(12)).requires_grad_()
    find_feasible([x], [lambda: x.square().sum() - 1, lambda: 1 - 1e-8 - x.square().sum()])
    assert 1 - 1e-8 < x.square().sum() < 1


def test_only_what_has_to_move_moves():
    w = torch.tensor([[3.0, 4.0], [0.1, 0.2]], requires_grad=True)
    v, other = torch.tensor([0.5, 2.0], requires_grad=True), torch.ones(2, requires_grad=True)
    u, frozen = torch.tensor([2.0], requires_grad=True), torch.tensor([0.6])
    constraints = [
        MaxNorm(w, 1.0),
        lambda: v - 1,
        lambda: other.sum() - 2.0001,
        L2Ball([u, frozen], 1.0),
    ]
    find_feasible([w, v, other, u, frozen], constraints)
    assert w[0].norm() < 1 and v[1] < 1 and 0.79 < u < 0.8
    assert w[1].equal(torch.tensor([0.1, 0.2])) and v[0] == 0.5
    assert other.equal(torch.ones(2)) and frozen.equal(torch.tensor([0.6]))


def test_an_equality_whose_terms_grow_on_the_way():
    x = torch.full((3,), 1e-3, dtype=torch.float64, requires_grad=True)
    find_feasible([x], [Equal(lambda: x[0] * x[1] - 0.3 * x[2] ** 2), lambda: 700 - x[2]])
    assert x[2] > 700 and abs(x[0] * x[1] / x[2] ** 2 - 0.3) < 1e-14
