"""find_feasible at the size of a network, and what it costs."""

import pytest
import torch
from torch import nn

from tests.pairing import paired
from torch_slip import find_feasible
from torch_slip.constraints import Between, Box, L2Ball, LinearEquality, MaxNorm


def network(*sizes, dtype=torch.float32):
    torch.manual_seed(0)
    layers = [part for a, b in zip(sizes, sizes[1:]) for part in (nn.Linear(a, b), nn.Tanh())]
    return nn.Sequential(*layers[:-1]).to(dtype)


def flat(model):
    return torch.cat([p.detach().double().flatten() for p in model.parameters()])


def counted(function):
    def wrapper():
        wrapper.calls += 1
        return function()

    wrapper.calls = 0
    return wrapper


def gap_of(model, rows=512, seed=1):
    """The difference of the mean prediction between two groups, which the first input tells."""
    inputs = torch.randn(rows, 20, generator=torch.Generator().manual_seed(seed))
    group = inputs[:, 0] > 0

    def gap():
        p = model(inputs.to(model[0].weight.dtype))[:, 0].float().sigmoid()
        return p[group].mean() - p[~group].mean()

    return gap


def biased(dtype=torch.float32):
    model = network(20, 64, 32, 1, dtype=dtype)
    optimizer, gap = torch.optim.SGD(model.parameters(), lr=1.0), gap_of(model)
    while gap() < 0.4:
        optimizer.zero_grad()
        (-gap()).backward()
        optimizer.step()
    return model


@paired(dtype=[torch.float64, torch.float32, torch.bfloat16], limit=[100, 10])
@pytest.mark.parametrize("kind", ["L2Ball", "callable"])
def test_the_mushrooms_network_is_scaled_into_its_ball(kind, limit, dtype):
    model = network(112, 512, 2, dtype=dtype)
    start = flat(model)
    assert start.square().sum() == pytest.approx(172, abs=3)
    ball = counted(lambda: sum(p.float().square().sum() for p in model.parameters()) - limit)
    constraint = ball if kind == "callable" else L2Ball(model.parameters(), limit**0.5)
    distance = find_feasible(model.parameters(), [constraint])
    assert 0.95 * limit < flat(model).square().sum() < limit
    assert distance < 1.03 * (start.norm() - limit**0.5)
    assert ball.calls <= 15


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_a_gap_through_a_model(dtype):
    model = biased(dtype)
    start, gap = flat(model), gap_of(model)
    distance = find_feasible(model.parameters(), [Between(gap, -0.02, 0.02)])
    assert 0.01 < gap() < 0.02
    assert distance < 0.25 * start.norm()


def test_a_gap_with_norms_bounds_and_an_equality():
    model = biased()
    gap, first, last = gap_of(model), model[0].weight, model[-1].weight
    constraints = [
        lambda: gap().abs() - 0.02,
        L2Ball(model.parameters(), 4.0),
        MaxNorm(first, 0.4),
        Box(last, lower=0),
        LinearEquality(last, torch.ones(32), 1.0),
    ]
    find_feasible(model.parameters(), constraints)
    assert gap().abs() < 0.02 and flat(model).norm() < 4 and first.norm(dim=1).max() < 0.4
    assert last.min() > 0 and abs(last.double().sum() - 1) < 1e-5


@pytest.mark.parametrize("rows", [5, 100])
def test_an_output_of_the_model_for_each_row(rows):
    model, inputs = network(20, 64, 1), torch.randn(rows, 20)
    find_feasible(model.parameters(), [lambda: 0.3 - model(inputs)])
    assert 0.3 < model(inputs).min() < 0.32


def test_a_callable_with_as_many_rows_as_elements():
    torch.manual_seed(0)
    a, b = (torch.randn(20_000, requires_grad=True) for _ in range(2))
    least = (torch.hypot(a, b) - 1).clamp_min(0).norm()
    distance = find_feasible([a, b], [lambda: a.square() + b.square() - 1])
    assert (a.square() + b.square()).max() < 1 and distance < 1.02 * least


@pytest.mark.parametrize(
    ("norm", "limit"),
    [
        (lambda w: w.abs().sum(), 5),
        (lambda w: w.abs().max(), 0.5),
        (lambda w: torch.linalg.matrix_norm(w, 2), 1),
    ],
    ids=["sum", "largest", "spectral"],
)
def test_a_norm_with_kinks(norm, limit):
    torch.manual_seed(0)
    w = torch.randn(20, 15, requires_grad=True)
    by_scaling = w.norm() * (1 - limit / norm(w))
    distance = find_feasible([w], [lambda: norm(w) - limit])
    assert 0.98 * limit < norm(w) < limit and distance < 1.01 * by_scaling


def test_a_saturated_model_is_not_thrown_far():
    model = biased()
    model[-1].weight.data *= 100
    gap = gap_of(model)
    assert find_feasible(model.parameters(), [Between(gap, -0.02, 0.02)]) < 3
    assert gap().abs() < 0.02


def test_a_backward_pass_that_cannot_be_differentiated_again():
    class Square(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.slope = 2 * x.detach().clone()
            return x.square()

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(ctx, seed):
            return ctx.slope * seed

    x = torch.linspace(-3, 3, 300, requires_grad=True)
    find_feasible([x], [lambda: Square.apply(x) - 1])
    assert 0.99 < x.abs().max() < 1


@pytest.mark.parametrize("excess", [1e-6, 1e-3, 1e-2])
def test_a_small_violation_costs_one_step(excess):
    model = biased()
    gap = counted(gap_of(model))
    limit = gap().item() - excess
    constraints = [Between(gap, -limit, limit)]
    gap.calls = 0
    find_feasible(model.parameters(), [Between(gap, -1, 1)])
    to_bind_and_check, gap.calls = gap.calls, 0
    find_feasible(model.parameters(), constraints)
    assert gap.calls <= to_bind_and_check + 3
    assert limit - 0.01 < gap() < limit
