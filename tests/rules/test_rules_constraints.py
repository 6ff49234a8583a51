"""Every kind of constraint under every rule, checked by the test's own arithmetic."""

import os

import pytest
import torch

from tests.pairing import paired
from tests.rules.helpers import RULES, uniform, variable
from torch_slip import SLIP, estimate_constants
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
from torch_slip.errors import InfeasibleError
from torch_slip.rules import DeterministicRule

G = torch.tensor([[1.0, 2, 0, -1], [-1, 0, 3, 1]]).double()

# The start, the constraint, and its values.
SETS = {
    "ball": ([0.1, 0, 0, 0.2], lambda x: L2Ball(x, 1.0), lambda x: x.dot(x) - 1),
    "rows": ([[0.1, 0], [0, 0.2]], lambda x: MaxNorm(x, 1.0), lambda x: (x * x).sum(1) - 1),
    "box": ([0.1, 0, 0, 0.2], lambda x: Box(x, -1, 1), lambda x: x.abs() - 1),
    "simplex": ([[0.5, 0.5], [0.25, 0.75]], Simplex, lambda x: -x),
    "cone": ([0.1, 0, 0, 1], SecondOrderCone, lambda x: x[:-1].norm() - x[-1]),
    "linear": ([0.1, 0, 0, 0.2], lambda x: LinearInequality(x, G, 1.0), lambda x: G @ x - 1),
    "between": (
        [0.1, 0, 0, 0.2],
        lambda x: Between(lambda: x.sinh(), -1, 1),
        lambda x: x.sinh().abs() - 1,
    ),
}


@paired(name=[*SETS, *SETS], kind=RULES, dtype=[torch.float32] * 7 + [torch.float64] * 7)
def test_iterates_stay_inside_and_make_progress(name, kind, dtype):
    start, make, values = SETS[name]
    x = variable(start, dtype)
    target, constraint = torch.tensor([30.0, -20, 20, -10]).view(x.shape), make(x)

    def loss():
        return (x - target).square().sum() / 2

    first, options = loss().item(), {} if "rule" in kind else {"mu_limit": 0}
    rule = RULES[kind](estimate_constants(loss, [x], [constraint]), **options)
    optimizer = SLIP([x], [constraint], rule=rule, lr=10)
    for _ in range(15):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        assert values(x.double()).max() <= -optimizer.info.theta * (1 - 1e-5)
        if name == "simplex":
            assert (x.double().sum(1) - 1).abs().max() <= 2 * torch.finfo(dtype).eps
    assert loss() < first - 1
    assert (optimizer.info.multipliers[0] > 0).all()


@paired(kind=RULES, dtype=[torch.bfloat16, torch.float16, torch.float32])
def test_false_constants_and_a_margin_below_rounding_cost_no_feasibility(kind, dtype):
    x = variable(torch.full((50,), 0.01), dtype)
    constraints = [L2Ball(x, 1.0), Box(x, lower=0), lambda: x.sum() - 5]
    constants = uniform(0.0, gradient_lipschitz=1.0)
    options = {} if "rule" in kind else {"mu_limit": 0}
    optimizer = SLIP([x], constraints, rule=RULES[kind](constants, **options), mu=1e-9, theta=1e-12)
    generator = torch.Generator().manual_seed(0)
    for _ in range(12):
        x.grad = -torch.rand(50, generator=generator).to(dtype)
        optimizer.step()
        assert x.double().square().sum() < 1 and x.min() > 0 and x.sum() < 5
    assert x.double().square().sum() > 0.5


@paired(kind=RULES, hessian=["identity", "barrier", [torch.arange(1.0, 7)]])
def test_dependent_equalities_and_a_fixed_element_change_nothing(kind, hessian):
    rows = torch.randn(2, 6, generator=torch.Generator().manual_seed(0)).double()
    start, fixed = torch.linspace(-0.3, 0.2, 6).double(), torch.arange(6) == 4

    def end(A):
        x = variable(start)
        box = Box(x, torch.where(fixed, start, -1.0), torch.where(fixed, start, 1.0))
        rule = RULES[kind](uniform(), hessian=hessian)
        optimizer = SLIP([x], [box, LinearEquality(x, A, A @ start)], rule=rule)
        for _ in range(8):
            x.grad = x.detach() - 3
            optimizer.step()
            assert (A @ (x - start)).abs().max() < 1e-13 and x[4] == start[4]
            assert all(optimizer.info.rule.conditions[:4])
        return x.detach()

    dependent = torch.cat([rows, 3 * rows[:1] - rows[1:], fixed[None].double()])
    torch.testing.assert_close(end(dependent), end(rows), rtol=0, atol=1e-11)
    assert (end(rows) - start).norm() > 1e-4


def test_equalities_alone_reach_the_projection_and_its_multiplier():
    x, target = variable([1.0, 0, 0]), torch.tensor([3.0, 2, 2]).double()
    optimizer = SLIP([x], [LinearEquality(x, [[1.0, 1, 1]], 1)], rule=DeterministicRule(uniform()))
    for _ in range(2):
        x.grad = x.detach() - target
        optimizer.step()
    torch.testing.assert_close(x.detach(), target - 2)
    assert optimizer.info.multipliers[0].tolist() == pytest.approx([2])


@paired(kind=RULES, setting=["alone", "in_a_ball"])
def test_float32_equalities_do_not_drift(kind, setting):
    """Ax − b stays within what rounding x once can do. Set DRIFT_STEPS for a longer run."""
    generator = torch.Generator().manual_seed(0)
    A, x = torch.randn(5, 30, generator=generator).double(), variable(torch.ones(30), torch.float32)
    b, stored = A.sum(1), x.detach()
    rule = RULES[kind](uniform(), **({} if "rule" in kind else {"gamma_max": 2}))
    constraints = [LinearEquality(x, A, b)] + [L2Ball(x, 10.0)] * (setting == "in_a_ball")
    optimizer = SLIP([x], constraints, rule=rule, lr=0.5)
    for _ in range(int(os.environ.get("DRIFT_STEPS", 150))):
        before = stored.double()
        x.grad = stored + torch.randn(30, generator=generator)
        optimizer.step()
        after = stored.double()
        assert not torch.equal(after, before)
        assert ((A @ after - b).abs() <= 2**-24 * (A.abs() @ after.abs())).all()


@pytest.mark.parametrize("kind", RULES)
def test_inconsistent_equalities_are_refused(kind):
    x = variable([0.5, 0.5])
    x.grad = torch.ones_like(x)
    equality = LinearEquality(x, [[1.0, 1], [2, 2]], [1.0, 3])
    with pytest.raises(InfeasibleError, match="inconsistent"):
        SLIP([x], [equality], rule=RULES[kind](uniform())).step()
    assert x.tolist() == [0.5, 0.5]


@pytest.mark.parametrize("sparse", [False, True])
def test_many_equalities_on_many_elements_need_no_dense_matrix(sparse):
    n = 60_000
    x = variable(torch.full((n // 3, 3), 1 / 3, dtype=torch.float64))
    places = torch.stack([torch.arange(n) // 3, torch.arange(n)])
    A = torch.sparse_coo_tensor(places, torch.ones(n), check_invariants=True)
    constraints = [Box(x, lower=0), LinearEquality(x, A, 1.0)] if sparse else [Simplex(x)]
    optimizer = SLIP([x], constraints, rule=DeterministicRule(uniform()), lr=100)
    x.grad = torch.randn(x.shape, generator=torch.Generator().manual_seed(0), dtype=x.dtype)
    optimizer.step()
    step = optimizer.info.rule.alpha * (x.grad.mean(1, keepdim=True) - x.grad)
    torch.testing.assert_close(x.detach(), 1 / 3 + step, rtol=0, atol=1e-14)


def test_the_barriers_curvature_is_exact_for_balls_and_boxes():
    x, g = variable([0.5, -0.2, 0.3]), torch.tensor([1.0, -2, 0.5]).double()
    start = x.detach().clone()
    rule = DeterministicRule(uniform(), hessian="barrier", max_curvature=100)
    optimizer = SLIP([x], [L2Ball(x, 1.0), Box(x, -1, 2)], rule=rule, mu=1.0, lr=1e3)
    x.grad = g
    optimizer.step()

    def barrier(x):
        return -(1 - x.dot(x)).log() - (x + 1).log().sum() - (2 - x).log().sum()

    H = torch.eye(3) + torch.autograd.functional.hessian(barrier, start)
    d = -torch.linalg.solve(H, g + torch.autograd.functional.jacobian(barrier, start))
    torch.testing.assert_close(x.detach(), start + optimizer.info.rule.alpha * d)
