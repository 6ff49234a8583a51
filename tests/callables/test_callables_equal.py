"""Nonlinear equalities, and bands that are nearly as thin."""

import pytest
import torch

from tests.callables.training import network, slsqp, train
from tests.pairing import paired
from tests.step.sets import OPTIMIZERS
from torch_slip import SLIP, SLIPAdam, estimate_constants, find_feasible
from torch_slip.constraints import Between, Box, Eigenvalues, Equal, LinearEquality, Simplex
from torch_slip.errors import ConstraintError, InfeasibleError
from torch_slip.rules import DeterministicRecipe

FORMS = {
    "Equal": (lambda fn, _: Equal(fn, 1), 64),
    "a tolerance": (lambda fn, eps: Equal(fn, 1, tolerance=1000 * eps), 1000),
    "Between": (lambda fn, eps: Between(fn, 1 - 8 * eps, 1 + 8 * eps), 8),
}


@paired(form=[*FORMS] * 2, kind=OPTIMIZERS, dtype=[torch.float32, torch.float64])
def test_the_least_eigenvalue_on_the_sphere(form, kind, dtype):
    torch.manual_seed(0)
    x, eps = torch.randn(8, dtype=dtype, requires_grad=True), torch.finfo(dtype).eps
    values, (build, roundings) = torch.linspace(0.3, 2, 8, dtype=dtype), FORMS[form]
    constraints = [build(lambda: x @ x, eps)]
    find_feasible([x], constraints)
    optimizer = OPTIMIZERS[kind]([x], constraints, on_infeasible="raise")
    train(optimizer, lambda: values @ x**2, lambda: abs(x @ x - 1) <= roundings * eps, 150)
    assert values @ x**2 < 0.303


def test_the_multiplier_of_an_equality_has_either_sign():
    x = torch.tensor([1.0, 0.0, 0.0, 1.0], requires_grad=True)
    optimizer = OPTIMIZERS["sgd"]([x], [Equal(lambda: x.view(2, 2).square().sum(1), 1)], lr=0.1)
    for _ in range(60):
        x.grad = x.detach() - torch.tensor([3.0, 0.0, 0.0, 0.5])
        optimizer.step()
    assert optimizer.info.multipliers[0].tolist() == pytest.approx([1, -0.25], abs=1e-2)


@pytest.mark.parametrize("kind", ["momentum", "adam"])
def test_a_network_through_given_points_beside_inequalities(kind):
    model = network(1, 12, 1)
    x, knots = torch.linspace(-2, 2, 256)[:, None], torch.tensor([[-2.0], [0.0], [2.0]])
    heights, last = torch.tensor([[-0.5], [0.3], [0.5]]), model[2].weight

    def loss(rows=slice(None)):
        return (model(x[rows]) - x[rows].sin()).square().mean()

    def below():
        return torch.cat([model(x[160:240:16]).flatten() - 0.7, last.abs().flatten() - 0.6])

    def holds():
        return (model(knots) - heights).abs().max() < 2e-5 and below().max() < 0

    equal = Equal(lambda: model(knots), heights)
    constraints = [equal, lambda: model(x[160:240:16]) - 0.7, Box(last, -0.6, 0.6)]
    find_feasible(model.parameters(), constraints)
    assert holds()
    first, optimizer = loss().item(), OPTIMIZERS[kind](model.parameters(), constraints)
    train(optimizer, lambda: loss(torch.randint(256, (64,))), holds, 150)
    best = slsqp(model.parameters(), loss, below, lambda: model(knots) - heights, steps=15)
    assert loss() - best < 0.3 * (first - best)


@pytest.mark.parametrize(
    ("beside", "kind", "dtype"),
    [
        (Simplex, SLIP, torch.float64),
        (lambda x: Box(x, 0), SLIPAdam, torch.float64),
        (lambda x: Eigenvalues(x, 0.1), SLIPAdam, torch.float32),
    ],
    ids=["Simplex", "Box", "Eigenvalues"],
)
def test_an_affine_equality_beside_a_set_ends_where_a_linear_one_does(beside, kind, dtype):
    torch.manual_seed(0)
    start, matrix = torch.eye(4, dtype=dtype) / 2 + 1 / 8, torch.randn(3, 16, dtype=dtype)
    side, target = matrix @ start.flatten(), torch.randn(4, 4)

    def final_loss(rule):
        x = start.clone().requires_grad_()

        def loss():
            return (x - target).square().sum() / 2

        def holds():
            return (matrix @ x.flatten() - side).abs() < 100 * torch.finfo(dtype).eps

        train(kind([x], [beside(x), rule(x)], lr=0.2), loss, holds, 40)
        return loss()

    best = final_loss(lambda x: LinearEquality(x, matrix, side))
    last = final_loss(lambda x: Equal(lambda: matrix @ x.flatten(), side))
    assert last - best < 0.01 * ((start - target).square().sum() / 2 - best)


def test_hundreds_of_equalities_keep_a_batch_of_rotations():
    torch.manual_seed(0)
    x, eye = torch.eye(3).repeat(30, 1, 1).requires_grad_(), torch.eye(3)
    target = eye + 0.2 * torch.randn(30, 3, 3)
    optimizer = SLIPAdam([x], [Equal(lambda: x.mT @ x, eye)], lr=0.05)
    train(optimizer, lambda: (x - target).square().sum(), lambda: (x.mT @ x - eye).abs() < 1e-5, 50)
    best = (torch.linalg.svdvals(target) - 1).square().sum()
    assert (x - target).square().sum() < 1.02 * best


@pytest.mark.filterwarnings("ignore::torch_slip.errors.RestoredWarning")
def test_a_new_target_is_followed():
    x = torch.ones(4, requires_grad=True)
    equal = Equal(lambda: x @ x, 4)
    optimizer = SLIPAdam([x], [equal], lr=0.01)
    for equal.target in (4, 9, 1e-4):
        x.grad = torch.arange(4.0)
        optimizer.step()
        assert (x @ x).item() == pytest.approx(equal.target, rel=1e-5)


def test_an_equality_without_a_solution_changes_nothing():
    x = torch.ones(2, requires_grad=True)
    with pytest.raises(InfeasibleError, match="constraint 0"):
        find_feasible([x], [Equal(lambda: x @ x, -1)])
    assert x.tolist() == [1, 1]


@pytest.mark.parametrize(
    ("options", "words"),
    [({"target": float("nan")}, "NaN"), ({"tolerance": 0}, "tolerance"), ({"fn": 1}, "callable")],
)
def test_bad_arguments(options, words):
    with pytest.raises(ConstraintError, match=words):
        Equal(**{"fn": lambda: torch.zeros(())} | options)


@pytest.mark.parametrize("start", [[0.6, 0.8], [3.0, 4.0]])
def test_what_takes_only_linear_equalities_refuses_by_name(start):
    x = torch.tensor(start, dtype=torch.float64, requires_grad=True)
    x.grad, constraints = torch.ones_like(x), [Equal(lambda: x @ x, 1)]
    calls = []
    if x @ x > 2:
        calls.append(lambda: find_feasible([x], constraints, method="phase1"))
    else:
        calls.append(lambda: estimate_constants(x.sum, [x], constraints))
        rule = DeterministicRecipe(estimate_constants(x.sum, [x], [Box(x, -2, 2)]))
        calls.append(SLIP([x], constraints, rule=rule).step)
    for call in calls:
        with pytest.raises(ConstraintError, match=r"\(Equal\) may be nonlinear.*LinearEquality"):
            call()
        assert x.tolist() == start


def test_an_output_that_reads_only_a_group_at_a_rate_of_0():
    torch.manual_seed(0)
    w, b = (torch.nn.Parameter(torch.randn(5)) for _ in range(2))
    constraints = [Equal(lambda: torch.stack([w.sum(), b.sum()]), 0)]
    find_feasible([w, b], constraints)
    groups = [{"params": [w]}, {"params": [b], "lr": 0.0}]
    optimizer, goal = SLIP(groups, constraints, lr=0.5, on_infeasible="raise"), torch.arange(5.0)
    for _ in range(30):
        w.grad, b.grad = w.detach() - goal, torch.ones(5)
        optimizer.step()
    assert b.sum().abs() < 1e-5 and (w - (goal - 2)).abs().max() < 1e-3
