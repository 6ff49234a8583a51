"""Sampled constants against the true ones."""

import pytest
import torch

from tests.rules.helpers import variable
from torch_slip import estimate_constants
from torch_slip.constraints import Box, L2Ball, LinearEquality, LinearInequality


def test_estimates_approach_the_true_constants_from_below():
    x, scales = variable([0.1, 0.2]), torch.tensor([1.0, 5.0])
    constraints = [
        lambda: torch.stack([(3 * x[0]).sin() - 2, x.dot(x) / 2 - 1]),
        LinearInequality(x, [[3.0, 4.0]], 9),
        LinearEquality(x, [[2.0, -1.0]], 0),
        L2Ball(x, 1.0),
        Box(x, lower=0),
    ]
    found = estimate_constants(lambda: (scales * x * x).sum() / 2, [x], constraints, samples=200)
    assert 4.9 < found.gradient_lipschitz <= 5
    sine, square = found.constraint_gradient_lipschitz[0]
    assert 7 < sine <= 9 and square == pytest.approx(1)
    assert 2.9 < found.constraint_bound[0][0] <= 3
    assert 2.9 < found.constraint_gradient_bound[0][0] <= 3
    assert found.constraint_gradient_bound[1].tolist() == [5]
    assert found.constraint_gradient_bound[4].tolist() == [1, 1]
    curvatures = [float(torch.as_tensor(L).max()) for L in found.constraint_gradient_lipschitz[1:]]
    assert curvatures == [0, 0, 2, 0]


def test_a_large_callable_is_estimated_without_its_jacobian():
    x = variable(torch.zeros(3000))
    found = estimate_constants(x.sum, [x], [lambda: 7 * x - 1], samples=2)
    torch.testing.assert_close(
        found.constraint_gradient_bound[0].mean().item(), 7.0, rtol=0.05, atol=0
    )
    assert found.constraint_gradient_lipschitz[0].max() == 0


@pytest.mark.parametrize(("size", "points"), [(7, 7), (5000, 100)])
def test_there_is_a_point_for_each_element_up_to_a_limit(size, points):
    x, seen = variable(torch.ones(size)), []

    def objective():
        seen.append(x.detach().clone())
        return x.sum()

    estimate_constants(objective, [x], [], spread=0.5)
    assert len(seen) == 1 + points
    assert (torch.stack(seen[1:]) - 1).std() == pytest.approx(0.5, rel=0.25)


def test_nothing_is_left_changed_and_the_seed_decides():
    model = torch.nn.Linear(3, 1)
    before, state = [p.clone() for p in model.parameters()], torch.get_rng_state()

    def estimate(seed):
        return estimate_constants(
            lambda: model(torch.ones(3)).tanh(), model.parameters(), [], seed=seed
        ).gradient_lipschitz

    with torch.no_grad():
        assert estimate(0) == estimate(0) != estimate(1)
    assert all(map(torch.equal, model.parameters(), before))
    assert torch.equal(torch.get_rng_state(), state) and model.weight.grad is None


def test_points_outside_the_domain_are_drawn_in():
    x = variable([0.01] * 5)
    found = estimate_constants(lambda: -x.log().sum(), [x], [lambda: x.sqrt() - 1])
    assert 100 < found.gradient_bound < float("inf")


def test_an_objective_that_raises_leaves_the_parameters():
    x = variable([[1e-3]])
    with pytest.raises(torch.linalg.LinAlgError):
        estimate_constants(lambda: torch.linalg.cholesky(x).sum(), [x], [], samples=20)
    assert x.item() == 1e-3


@pytest.mark.parametrize(
    ("objective", "options", "message"),
    [
        (lambda x: x.sum(), {}, "must be a callable"),
        (lambda x: lambda: x * 2, {}, "one element"),
        (lambda x: lambda: x.sum().item(), {}, "one element"),
        (lambda x: lambda: (-x).log().sum(), {}, "not finite at the present"),
        (lambda x: x.sum, {"samples": 0}, "samples must be"),
        (lambda x: x.sum, {"spread": 0}, "spread must be"),
    ],
)
def test_bad_input_is_refused(objective, options, message):
    x = variable([1.0, 2.0])
    with pytest.raises(ValueError, match=message):
        estimate_constants(objective(x), [x], [], **options)
