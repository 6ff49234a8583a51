"""minimize where an n×n or an m×n matrix would not fit."""

import pytest
import torch
from torch.testing import assert_close

from torch_slip import minimize
from torch_slip.constraints import Box, L2Ball, LinearInequality, MaxNorm, Simplex


def noise(*shape, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


def test_box_on_30000_elements():
    target, x = 2 * noise(30_000), torch.zeros(30_000, dtype=torch.float64, requires_grad=True)
    weights = torch.linspace(1, 3, len(x))

    def objective():
        assert x.abs().max() < 1
        return (weights * (x - target).square()).sum()

    result = minimize(objective, x, Box(x, -1, 1))
    best = (weights * (target.clamp(-1, 1) - target).square()).sum()
    assert result.success and result.steps < 40
    assert result.fun == pytest.approx(best.item(), rel=1e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_ball_on_100000_elements(dtype):
    target, x = noise(100_000, dtype=dtype), torch.zeros(100_000, dtype=dtype, requires_grad=True)
    result = minimize(lambda: (x - target).square().sum(), x, L2Ball(x, 10.0))
    assert result.success and x.double().norm() < 10
    assert_close(x.detach(), 10 * target / target.norm(), atol=1e-4, rtol=0)


def test_many_row_norms():
    target, w = noise(500, 20) / 4, torch.zeros(500, 20, dtype=torch.float64, requires_grad=True)
    result = minimize(lambda: (w - target).square().sum(), w, MaxNorm(w, 1.0))
    assert result.success and w.norm(dim=1).max() < 1
    assert_close(w.detach(), target.renorm(2, 0, 1.0), atol=1e-3, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_many_simplices(dtype):
    cost, p = noise(50, 10, dtype=dtype), torch.full((50, 10), 0.1, dtype=dtype).requires_grad_()
    result = minimize(lambda: (p * (cost + p.log())).sum(), p, Simplex(p))
    assert result.success and p.min() > 0
    assert (p.sum(1) - 1).abs().max() < 32 * torch.finfo(dtype).eps
    assert_close(p.detach(), (-cost).softmax(1), atol=1e-3, rtol=0)


def test_callable_with_thousands_of_rows():
    target, x = 2 * noise(3000), torch.zeros(3000, dtype=torch.float64, requires_grad=True)
    result = minimize(lambda: (x - target).square().sum(), x, lambda: x.square() - 1)
    assert result.success and x.abs().max() < 1
    assert_close(x.detach(), target.clamp(-1, 1), atol=2e-3, rtol=0)


def test_sparse_rows_that_overlap():
    """Isotonic regression, whose optimum pools each pair that is out of order."""
    n = 1600
    index = torch.arange(n - 1)
    places = torch.stack([index.repeat(2), torch.cat([index, index + 1])])
    signs = torch.tensor([1.0, -1.0], dtype=torch.float64).repeat_interleave(n - 1)
    A = torch.sparse_coo_tensor(places, signs, (n - 1, n), check_invariants=True)
    start = torch.arange(n, dtype=torch.float64)
    target, x = start.view(-1, 2).flip(1).flatten(), start.clone().requires_grad_()
    result = minimize(lambda: (x - target).square().sum(), x, LinearInequality(x, A, 0.0))
    assert result.success and x.diff().min() > 0
    assert_close(x.detach(), (start + target) / 2, atol=1e-3, rtol=0)


def test_network_from_outside_its_ball():
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(10, 64), torch.nn.Tanh(), torch.nn.Linear(64, 1))
    inputs = noise(200, 10, dtype=torch.float32)

    def loss():
        return (model(inputs)[:, 0] - inputs[:, 0].sin()).square().mean()

    result = minimize(loss, model.parameters(), L2Ball(model.parameters(), 1.0), max_steps=300)
    loss().backward()
    w = torch.cat([p.detach().flatten() for p in model.parameters()])
    g = torch.cat([p.grad.flatten() for p in model.parameters()])
    assert result.success and 0.999 < w.double().norm() < 1
    assert (g + 2 * result.multipliers[0].float() * w).norm() < 1e-2 * g.norm()


@pytest.mark.parametrize("twice_differentiable", [True, False])
def test_far_more_outputs_than_elements(twice_differentiable):
    """Points on a line that want to meet end evenly spaced."""
    x = (2 * torch.arange(25.0).double()).requires_grad_()
    i, j = torch.triu_indices(25, 25, 1)

    def crowding():
        return 1 - (x[j] - x[i] if twice_differentiable else torch.pdist(x[:, None]))

    result = minimize(lambda: x.square().sum(), x, crowding)
    assert result.success and x.diff().min() > 1
    assert_close(x.detach(), torch.arange(25.0).double() - 12, atol=1e-5, rtol=0)
