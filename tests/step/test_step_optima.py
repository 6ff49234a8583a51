"""The default step ends at the true KKT point, with the true multipliers."""

import numpy as np
import pytest
import torch

from tests.pairing import paired
from tests.step.sets import OPTIMIZERS, SETS, SHAPE, N, assert_inside, build, optimum, train
from torch_slip import SLIP, SLIPAdam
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

pytestmark = [
    pytest.mark.filterwarnings("ignore::torch_slip.errors.RestoredWarning"),
    pytest.mark.filterwarnings("error::torch_slip.errors.StallWarning"),
]


@paired(name=SETS, kind=["adam", "momentum", "sgd"])
def test_ends_at_clarabels_optimum(name, kind):
    dtype = torch.float64 if kind == "momentum" else torch.float32
    random = np.random.default_rng(1)
    weights, target = random.uniform(0.4, 3, N), random.normal(0.3, 1, N)
    x, constraints = build(name, dtype)
    h, a = (x.new_tensor(v).view(SHAPE) for v in (weights, target))
    optimizer = OPTIMIZERS[kind]([x], constraints)
    train(optimizer, lambda: (h * (x - a) ** 2).sum() / 2, 250, lambda: assert_inside(name, x))
    assert x.detach().numpy().ravel() == pytest.approx(optimum(name, weights, target), abs=5e-3)


# Each minimises ½‖x − target‖²: the constraint, c(x), the target, the optimum and the multipliers.
KNOWN = {
    "ball": (lambda x: L2Ball(x, 1), lambda x: x @ x - 1, [3, 4], [0.6, 0.8], 2.0),
    "loose ball": (lambda x: L2Ball(x, 9), lambda x: x @ x - 81, [3, 4], [3, 4], 0.0),
    "callable": (lambda x: lambda: x @ x - 1, lambda x: x @ x - 1, [3, 4], [0.6, 0.8], 2.0),
    "nonconvex": (lambda x: lambda: 1 - x @ x, lambda x: 1 - x @ x, [0.3, 0.4], [0.6, 0.8], 0.25),
    "maxnorm": (lambda x: MaxNorm(x, 1), lambda x: x * x - 1, [3, 0.5], [1, 0.5], [1, 0]),
    "box": (
        lambda x: Box(x, -1, 1),
        lambda x: x.abs() - 1,
        [3, -1.5],
        [1, -1],
        [[0, 0.5], [2, 0]],
    ),
    "lower bound": (lambda x: Box(x, 0), lambda x: -x, [-2, 1], [0, 1], [2, 0]),
    "simplex": (Simplex, lambda x: -x, [2, -1], [1, 0], [0, 2]),
    "cone": (SecondOrderCone, lambda x: x[0].abs() - x[1], [3, 1], [2, 2], 1.0),
    "inequality": (
        lambda x: LinearInequality(x, [[1.0, 1], [-1, 0]], [1.0, 5]),
        lambda x: x.sum() - 1,
        [2, 3],
        [0, 1],
        [2, 0],
    ),
    "equality": (
        lambda x: LinearEquality(x, [[2.0, 2]], [2.0]),
        lambda x: (x.sum() - 1).abs() - 1e-12,
        [2, 3],
        [0, 1],
        [1],
    ),
    "between": (
        lambda x: Between(x.sum, -1, 1),
        lambda x: x.sum().abs() - 1,
        [-2, -3],
        [0, -1],
        [2, 0],
    ),
}


@paired(name=KNOWN, kind=OPTIMIZERS)
def test_known_optimum_and_multipliers(name, kind):
    constraint, value, target, best, multipliers = KNOWN[name]
    x = torch.nn.Parameter(torch.tensor([0.2, 0.5], dtype=torch.float64))
    optimizer = OPTIMIZERS[kind]([x], [constraint(x)])
    optimizer.param_groups[0]["lr"] *= 3 if kind == "adam" else 1

    def check():
        assert (value(x.detach()) < 0).all()

    train(optimizer, lambda: (x - x.new_tensor(target)).square().sum() / 2, 300, check)
    info = optimizer.info
    assert x.tolist() == pytest.approx(best, abs=2e-3)
    assert info.multipliers[0].numpy() == pytest.approx(np.array(multipliers), abs=2e-2)
    assert info.step == 300 and info.max_constraint <= -info.theta <= 0 < info.gamma <= 1


def _scaled_run(kind, rows, loss_scale=1.0, scale=1.0):
    torch.manual_seed(0)
    x, a = torch.nn.Parameter(torch.randn(rows, 3).double()), torch.randn(rows, 3) * 3
    optimizer = kind([x], [lambda: scale * (x.pow(4).sum(1) - 1)])

    def check():
        assert (x.detach().pow(4).sum(1) < 1).all()

    train(optimizer, lambda: loss_scale * (x - a).square().sum() / 2, 100, check)
    return x.detach(), optimizer.info.multipliers[0] * scale / loss_scale


@paired(rows=[1, 1, 3, 12], kind=["sgd", "adam"])
def test_the_scale_of_a_constraint_does_not_matter(kind, rows):
    expected = _scaled_run(OPTIMIZERS[kind], rows)
    for scale in (2.0**-20, 2.0**20):  # Any other factor rounds, which the steps amplify.
        found = _scaled_run(OPTIMIZERS[kind], rows, scale=scale)
        torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_the_scale_of_the_loss_only_changes_the_rate(scale):
    expected = _scaled_run(lambda *a: SLIP(*a, lr=0.1), 3)
    found = _scaled_run(lambda *a: SLIP(*a, lr=0.1 / scale), 3, loss_scale=scale)
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("first", ["zero gradient", "tiny rate"])
def test_an_odd_first_step_does_not_fix_mu(first):
    def final_mu(odd):
        x = torch.nn.Parameter(torch.zeros(2))
        optimizer = SLIPAdam([x], [L2Ball(x, 1)])
        for step in range(20):
            optimizer.param_groups[0]["lr"] = 1e-12 if (odd, step) == ("tiny rate", 0) else 0.1
            x.grad = torch.full((2,), 0.0 if (odd, step) == ("zero gradient", 0) else -1.0)
            optimizer.step()
        return optimizer.info.mu

    assert final_mu(first) == pytest.approx(final_mu(None), rel=0.01)


def test_a_start_far_away_leaves_no_bias():
    x = torch.nn.Parameter(torch.tensor([1000.0]))

    def check():
        assert x > 0

    train(SLIP([x], [lambda: -x], lr=0.2), lambda: (x - 1).square().sum(), 150, check)
    assert x.item() == pytest.approx(1, abs=1e-3)
