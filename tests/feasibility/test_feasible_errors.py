"""What find_feasible refuses, and that the parameters survive it."""

import math

import pytest
import torch

from tests.pairing import paired
from torch_slip import find_feasible
from torch_slip.constraints import Between, Box, L2Ball, LinearEquality, LinearInequality, Simplex
from torch_slip.errors import ConstraintError, InfeasibleError


def start(size=4, dtype=torch.float64):
    return torch.linspace(-2, 3, size, dtype=dtype).requires_grad_()


def too_large(x):
    def above_one():
        return x.square().sum() + 1

    return [above_one]


EMPTY = {
    "above_one": too_large,
    "L2Ball.*Box|Box.*L2Ball": lambda x: [L2Ball(x, 1.0), Box(x, lower=2)],
    "0 .Box.*1 .Box|1 .Box.*0 .Box": lambda x: [Box(x, 0, 1), Box(x, 2, 3)],
    "Simplex.*Between|Between.*Simplex": lambda x: [Simplex(x), Between(lambda: x.sum(), 2, 3)],
    "LinearInequality": lambda x: [LinearInequality(x, [[1] * len(x), [-1] * len(x)], 0.0)],
    "LinearEquality": lambda x: [LinearEquality(x, torch.ones(len(x)), b) for b in (0.0, 1.0)],
}


SEARCHES = [
    ("default", 300, torch.float32),
    ("phase1", 4, torch.float64),
    ("default", 4, torch.float64),
]


@paired(search=SEARCHES, names=EMPTY)
def test_an_empty_set_is_named_and_the_parameters_are_put_back(names, search):
    method, size, dtype = search
    x, other = start(size, dtype), start()
    with pytest.raises(InfeasibleError, match=names) as caught:
        find_feasible([x, other], [*EMPTY[names](x), L2Ball(other, 1.0)], method=method)
    assert "may be empty" in str(caught.value)
    assert x.equal(start(size, dtype)) and other.equal(start())


def test_a_violated_constraint_on_frozen_tensors():
    x, frozen = start(), torch.ones(3)
    with pytest.raises(InfeasibleError, match="constraint 1 .L2Ball.*frozen"):
        find_feasible([x, frozen], [Box(x, 0, 1), L2Ball(frozen, 1.0)])
    assert x.equal(start()) and frozen.equal(torch.ones(3))


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("method", ["default", "phase1"])
def test_an_exception_halfway(error, method):
    x = start()

    def ball():
        if not x.equal(start()):
            raise error
        return x.square().sum() - 1

    with pytest.raises(error):
        find_feasible([x], [ball], method=method)
    assert x.equal(start()) and torch.is_grad_enabled()


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_parameters_that_are_not_finite(bad):
    x = torch.tensor([bad, 5.0], requires_grad=True)
    with pytest.raises(InfeasibleError, match="NaN or an infinity"):
        find_feasible([x], [L2Ball(x, 1.0)])
    with pytest.raises(ConstraintError, match="not finite"):
        find_feasible([x], [lambda: x.sum()])
    assert x[1] == 5


def test_a_callable_that_is_defined_only_within_its_bounds():
    x = start()
    with pytest.raises(ConstraintError, match="constraint 0 .* not finite"):
        find_feasible([x], [lambda: -x.log(), Box(x, lower=-1)])
    assert x.equal(start())
    distance = find_feasible([x], [lambda: -x.log(), Box(x, lower=0)])
    assert x.min() > 1 and distance == pytest.approx((x - start()).norm().item())


def test_a_gradient_that_is_not_finite_at_the_start():
    x = torch.zeros(300, requires_grad=True)
    find_feasible([x], [lambda: 1 - x.square().sum().sqrt()])
    assert 1 < x.norm() < 1.05


def test_a_callable_whose_branches_read_different_tensors():
    a, b = start(300), (2 * start(300)).detach().requires_grad_()
    least = torch.hypot(a.norm() - 1, b.norm() - 1)
    distance = find_feasible([a, b], [lambda: max(a.norm(), b.norm()) - 1])
    assert a.norm() < 1 and b.norm() < 1 and distance < 1.01 * least


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_gradients_and_their_mode_are_left_alone(mode):
    x = start()
    x.grad = torch.ones_like(x)
    with mode():
        find_feasible([x], [lambda: x.square().sum() - 1])
        assert torch.is_grad_enabled() == (mode is torch.enable_grad)
    assert x.square().sum() < 1 and x.grad.equal(torch.ones_like(x))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"method": "phase_1"}, "method must be"),
        ({"params": []}, "params is empty"),
        ({"params": [torch.ones(2)]}, "requires_grad_"),
        ({"constraints": [torch.ones(())]}, "must be a callable"),
        ({"method": "phase1"}, 'at most 2000 .* method="default"'),
    ],
)
def test_bad_arguments(changes, words):
    x = start(2001)
    with pytest.raises(ValueError, match=words):
        find_feasible(**{"params": [x], "constraints": [L2Ball(x, 1.0)], **changes})
    assert x.equal(start(2001))
