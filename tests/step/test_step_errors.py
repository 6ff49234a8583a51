"""Bad input raises an error that names its cause, and leaves the parameters as they were."""

import math

import pytest
import torch

from tests.step.sets import OPTIMIZERS, assert_inside, build
from torch_slip import SLIP, SLIPAdam
from torch_slip.constraints import Box, L2Ball
from torch_slip.errors import ConstraintError, GradientError, InfeasibleError

pytestmark = pytest.mark.filterwarnings("ignore::torch_slip.errors.RestoredWarning")


def advance(optimizer, steps=1):
    for _ in range(steps):
        for param in optimizer.param_groups[0]["params"]:
            param.grad = torch.linspace(-1, 0.5, param.numel(), dtype=param.dtype).view_as(param)
        optimizer.step()


@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("where", [0, 1], ids=["constrained", "free"])
@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.parametrize("name", ["ball", "maxnorm", "box", "simplex", "callable", "ball+box"])
def test_a_bad_gradient_leaves_no_trace(name, kind, where, bad):
    def run(spoil):
        x, constraints = build(name)
        params = [x, torch.nn.Parameter(x.new_ones(2))]
        optimizer = OPTIMIZERS[kind](params, constraints)
        advance(optimizer, 20)
        if spoil:
            before = [p.detach().clone() for p in params]
            params[where].grad.view(-1)[1] = bad
            with pytest.raises(GradientError, match=f"parameter {where} .* not finite"):
                optimizer.step()
            assert all(map(torch.equal, params, before))
        advance(optimizer, 2)
        assert_inside(name, x)
        return params

    assert all(map(torch.equal, run(spoil=True), run(spoil=False)))


STRANGER = torch.ones(2, requires_grad=True)
MALFORMED = {
    "returned a float": lambda x: x.sum().item() - 9,
    "returned a bool": lambda x: bool(x.sum() < 9),
    "returned a torch.bool": lambda x: x.sum() < 9,
    "returned a list": lambda x: [x.sum() - 9],
    "detached": lambda x: x.detach().sum() - 9,
    "not finite": lambda x: x.sum() * math.nan,
    "no optimized parameter": lambda x: STRANGER.sum() - 9,
}


@pytest.mark.parametrize("after", [0, 3, 40], ids="after {} good steps".format)
@pytest.mark.parametrize("kind", [SLIP, SLIPAdam])
@pytest.mark.parametrize("message", MALFORMED)
def test_a_malformed_constraint(message, kind, after):
    x, broken = torch.nn.Parameter(torch.ones(3)), False

    def limit():
        return MALFORMED[message](x) if broken else x.sum() - 9

    optimizer = kind([x], [limit], lr=0.1)
    advance(optimizer, after)
    before, broken = x.detach().clone(), True
    with pytest.raises(ConstraintError, match=rf"constraint 0 \(limit\).*{message}"):
        advance(optimizer)
    assert torch.equal(x, before)
    broken = False
    advance(optimizer)
    assert not torch.equal(x, before)


@pytest.mark.parametrize("after", [1, 40])
def test_a_changing_shape(after):
    x, rows = torch.nn.Parameter(torch.zeros(3)), 2
    optimizer = SLIP([x], [lambda: x[:rows] - 1], lr=0.1)
    advance(optimizer, after)
    before, rows = x.detach().clone(), 3
    with pytest.raises(ConstraintError, match=r"changed shape from \(2,\) to \(3,\)"):
        advance(optimizer)
    assert torch.equal(x, before)


def test_a_constraint_that_needs_arguments():
    with pytest.raises(ConstraintError, match="constraint 0 needs the arguments"):
        SLIP([torch.nn.Parameter(torch.zeros(3))], [lambda model: model.sum()], lr=0.1)


@pytest.mark.parametrize("after", [0, 40])
@pytest.mark.parametrize("kind", [SLIP, SLIPAdam])
def test_a_constraint_that_raises_at_the_new_point(kind, after):
    x, free = torch.nn.Parameter(torch.zeros(3)), torch.nn.Parameter(torch.zeros(2))
    before = []

    def limit():
        if before and not torch.equal(x, before[0]):
            raise ZeroDivisionError("halfway")
        return x.square().sum() - 1

    optimizer = kind([x, free], [limit], lr=0.01)
    advance(optimizer, after)
    before += [x.detach().clone(), free.detach().clone()]
    with pytest.raises(ZeroDivisionError, match=r"halfway\nRaised by constraint 0 \(limit\)"):
        advance(optimizer)
    assert all(map(torch.equal, [x, free], before))


def test_a_gradient_of_the_constraint_that_is_not_finite():
    x = torch.nn.Parameter(torch.zeros(3))
    with pytest.raises(ConstraintError, match="gradient of constraint 0.*not finite"):
        advance(SLIP([x], [lambda: x.square().sum().sqrt() - 1], lr=0.1))
    assert not x.any()


def test_an_empty_set():
    x = torch.nn.Parameter(torch.tensor([3.0, -2.0]))
    with pytest.raises(InfeasibleError, match=r"constraint \d \((L2Ball|Box)\)"):
        advance(SLIPAdam([x], [L2Ball(x, 1), Box(x, lower=2)]))
    assert x.tolist() == [3.0, -2.0]
