"""Losses that are infinite on the boundary, under callables and built-in sets alike."""

import pytest
import torch

from tests.callables.training import train
from tests.pairing import paired
from torch_slip import SLIP, SLIPAdam
from torch_slip.constraints import Box, LinearInequality, Simplex

POSITIVE = {
    "Box": lambda x: Box(x, lower=0),
    "rows": lambda x: lambda: -x,
    "LinearInequality": lambda x: LinearInequality(x, -torch.eye(len(x)), 0),
}


@paired(form=POSITIVE, model=["rate", "variance"])
def test_small_rates_and_variances(form, model):
    torch.manual_seed(0)
    true, x = torch.tensor([0.02, 0.3, 2.0]), torch.ones(3, requires_grad=True)
    draws = true.expand(2000, 3)
    data = torch.poisson(draws) if model == "rate" else draws * torch.randn(2000, 3).square()

    def loss(x, rows=slice(None)):
        mean = data[rows].mean(0)
        return (x - mean * x.log() if model == "rate" else x.log() + mean / x).sum()

    optimizer = SLIPAdam([x], [POSITIVE[form](x)], lr=0.05)
    train(optimizer, lambda: loss(x, torch.randint(2000, (128,))), lambda: x > 0, 400)
    assert loss(x) < loss(data.mean(0)) + 0.02


@pytest.mark.parametrize("kind", [SLIP, SLIPAdam])
def test_mixture_weights_with_a_rare_component(kind):
    shares = torch.tensor([0.01, 0.09, 0.3, 0.6])
    x = torch.full((4,), 0.25, requires_grad=True)
    train(kind([x], [Simplex(x)], lr=0.05), lambda: -shares @ x.log(), lambda: x > 0, 300)
    assert -shares @ x.log() < -shares @ shares.log() + 5e-3


@pytest.mark.parametrize("seed", [0, 1])
def test_cutpoints_with_a_rare_class_and_an_empty_one(seed):
    torch.manual_seed(seed)
    labels = torch.bucketize(torch.rand(2000).logit(), torch.tensor([-2, -0.5, -0.5, 1, 1.03, 2.5]))
    cuts = torch.linspace(-2, 2, 6).requires_grad_()

    def loss(rows=slice(None)):
        shares = cuts.sigmoid().diff(prepend=torch.zeros(1), append=torch.ones(1))
        return -shares[labels[rows]].log().mean()

    optimizer = SLIPAdam([cuts], [lambda: -cuts.diff()], lr=0.05)
    train(optimizer, lambda: loss(torch.randint(2000, (128,))), lambda: cuts.diff() > 0, 500)
    assert loss() < torch.special.entr(labels.bincount() / 2000).sum() + 5e-3


@pytest.mark.parametrize("kind", [SLIP, SLIPAdam])
def test_an_attack_reaches_its_box_as_soon_as_a_clamp_would(kind):
    x = torch.zeros(5, requires_grad=True)
    optimizer = kind([x], [Box(x, -0.03, 0.03)], lr=0.01)
    for _ in range(3):
        x.grad = -torch.ones(5)
        optimizer.step()
    assert 0.0299 < x.min() <= x.max() < 0.03
