"""minimize on nonlinear equalities, against optima that are known in closed form."""

import pytest
import torch

from torch_slip import minimize
from torch_slip.constraints import Box, Equal, LinearEquality
from torch_slip.errors import InfeasibleError


def noise(*shape, dtype=torch.float64, seed=0):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize(
    ("size", "dtype"), [(8, torch.float64), (8, torch.float32), (600, torch.float64)]
)
def test_the_least_eigenvalue_with_every_evaluation_on_the_sphere(size, dtype):
    values, x = torch.linspace(1, 2, size, dtype=dtype), noise(size, dtype=dtype).requires_grad_()
    values[0], eps = 0.5, torch.finfo(dtype).eps

    def objective():
        assert abs(x.double().square().sum() - 1) < 64 * eps
        return values @ x**2

    result = minimize(objective, x, Equal(lambda: x @ x, 1))
    assert result.success and result.steps < 60 and result.feasibility < 64 * eps
    assert result.fun == pytest.approx(0.5, abs=100 * eps + 1e-9)
    assert result.multipliers[0].item() == pytest.approx(-0.5, abs=1e-3)


def test_beside_bounds_an_inequality_and_a_linear_equality():
    """Hock and Schittkowski's 71, with a fifth variable that copies the first."""
    x = torch.tensor([1, 5, 5, 1, 0], dtype=torch.float64, requires_grad=True)
    constraints = [
        Box(x, [1, 1, 1, 1, -9], 5),
        lambda: 25 - x[:4].prod(),
        Equal(lambda: x[:4].square().sum(), 40),
        LinearEquality(x, [1.0, 0, 0, 0, -1], 0.0),
    ]
    result = minimize(lambda: x[4] * x[3] * x[:3].sum() + x[2], x, constraints)
    assert result.success and result.fun == pytest.approx(17.0140173)
    assert x.min() > 1 and x[:4].prod() > 25 and abs(x[:4].square().sum() - 40) < 1e-12
    assert [z.item() for z in result.multipliers[1:3]] == pytest.approx([0.55229, 0.16147], 1e-4)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_outputs_that_depend_on_each_other(dtype):
    """WᵀW = I states each equality off the diagonal twice."""
    goal = noise(6, 3, dtype=dtype)
    w = (goal + noise(6, 3, dtype=dtype, seed=1)).requires_grad_()
    result = minimize(lambda: (w - goal).square().sum(), w, Equal(lambda: w.T @ w, torch.eye(3)))
    left, _, right = torch.linalg.svd(goal, full_matrices=False)
    assert result.success and (w - left @ right).abs().max() < 1e-3
    assert result.multipliers[0].shape == (3, 3)


def test_more_equalities_than_a_matrix_would_hold():
    goal = noise(1200, 3)
    x = (goal + 0.3 * noise(1200, 3, seed=1)).requires_grad_()
    result = minimize(lambda: (x - goal).square().sum(), x, Equal(lambda: x.square().sum(1), 1), 30)
    assert (x.norm(dim=1) - 1).abs().max() < 1e-12
    assert result.fun == pytest.approx((goal.norm(dim=1) - 1).square().sum().item(), rel=1e-4)


def test_terms_that_grow_far_beyond_those_of_the_start():
    x = torch.tensor([0.1, 0.01], dtype=torch.float64, requires_grad=True)
    result = minimize(lambda: (x[0] - 300) ** 2, x, Equal(lambda: x[1] - x[0] ** 2))
    assert result.success and x.tolist() == pytest.approx([300, 90_000])


def test_an_equality_without_a_solution_changes_nothing():
    x = torch.ones(2, requires_grad=True)
    with pytest.raises(InfeasibleError, match="constraint 0"):
        minimize(x.sum, x, Equal(lambda: x @ x, -1))
    assert x.tolist() == [1, 1]
