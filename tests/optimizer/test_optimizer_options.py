"""Bad hyperparameters, and what ``on_infeasible`` does."""

import copy
import math
import re
import warnings

import pytest
import torch

from tests.stacks.rig import (
    OPTIMIZERS,
    Net,
    build,
    every_optimizer,
    flat,
    pairs,
    some_pairs,
    train,
)
from torch_slip import SLIP, SLIPAdam, find_feasible
from torch_slip.constraints import Box, L2Ball
from torch_slip.errors import ConstraintError, GradientError, InfeasibleError, RestoredWarning

NOT_POSITIVE = [-1e-3, math.nan, math.inf, "1e-3", [0.1], torch.ones(2), 1j]
IN_GROUPS = (
    [(cls, "lr", bad) for cls in (SLIP, SLIPAdam) for bad in NOT_POSITIVE]
    + [(cls, "weight_decay", bad) for cls in (SLIP, SLIPAdam) for bad in (-1, math.nan, None)]
    + [(SLIP, name, bad) for name in ("momentum", "dampening") for bad in (-0.1, math.inf, None)]
    + [(SLIPAdam, "eps", bad) for bad in (-1e-8, math.nan)]
    + [(SLIPAdam, "betas", bad) for bad in (0.9, (0.9,), (1, 0.9), (0.9, -0.1), (0.9, "0.9"))]
    + [(SLIP, "nesterov", True), (SLIP, "differentiable", True), (SLIPAdam, "capturable", True)]
)
ELSEWHERE = [(name, bad) for name in ("mu", "theta") for bad in [0, *NOT_POSITIVE]] + [
    ("on_infeasible", "ignore"),
    ("across_ranks", "max"),
    ("rule", "deterministic"),
]


def weight():
    return torch.nn.Parameter(torch.ones(2))


@pytest.mark.parametrize(("cls", "name", "bad"), IN_GROUPS, ids=str)
def test_a_bad_hyperparameter_is_named_wherever_it_is_given(cls, name, bad):
    with pytest.raises(ValueError, match=name):
        cls([weight()], **{name: bad})
    with pytest.raises(ValueError, match=name):
        cls([{"params": weight(), name: bad}])
    optimizer = cls([weight()])
    with pytest.raises(ValueError, match=name):
        optimizer.add_param_group({"params": weight(), name: bad})
    assert len(optimizer.param_groups) == 1


@pytest.mark.parametrize("cls", [SLIP, SLIPAdam])
@pytest.mark.parametrize(("name", "bad"), ELSEWHERE, ids=str)
def test_a_bad_option_is_named(cls, name, bad):
    with pytest.raises(ValueError, match=name):
        cls([weight()], **{name: bad})


@pytest.mark.parametrize("cls", [SLIP, SLIPAdam])
def test_a_rate_in_the_place_of_the_constraints(cls):
    with pytest.raises(ConstraintError, match="pass the learning rate as lr=0.1"):
        cls([weight()], 0.1)


@pytest.mark.parametrize("cls", [SLIP, SLIPAdam])
def test_a_complex_parameter_in_half_precision(cls):
    with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match="complex32"):
        cls([torch.ones(2, dtype=torch.complex32, requires_grad=True)])


@every_optimizer
@pytest.mark.parametrize("bad", [-0.1, math.nan, math.inf, None, torch.tensor(-1.0)], ids=str)
def test_a_rate_that_goes_bad_stops_the_step_and_no_more(name, bad):
    model, optimizer = build("ball", name)
    train(model, optimizer, 2)
    before, optimizer.param_groups[0]["lr"] = flat(model), bad
    with pytest.raises(ValueError, match="Invalid learning rate"):
        optimizer.step()
    assert torch.equal(flat(model), before)
    optimizer.param_groups[0]["lr"] = 0.01
    train(model, optimizer, 2)
    assert optimizer.info.step == 4


@pytest.mark.parametrize("cls", [SLIP, SLIPAdam])
def test_construction_neither_moves_nor_evaluates(cls):
    w = weight()
    optimizer = cls([w], [L2Ball(w, 0.1), lambda: pytest.fail("evaluated")])
    optimizer.load_state_dict(optimizer.state_dict())
    assert w.tolist() == [1, 1] and optimizer.info.step == 0 and not optimizer.state


def push_outside(model):
    """Through ``.data``, so that no version counter gives the edit away."""
    model.out.weight.data.add_(0.3)
    model.out.bias.data.add_(1.5)
    model.gate.data.add_(0.01)
    assert min(model.excess().values()) > 0


@pytest.mark.parametrize(
    ("kind", "name", "first_steps"),
    [(*pair, steps) for steps in (0, 2) for pair in pairs(steps)]
    + [("callable", name, 24) for name in OPTIMIZERS],
)
def test_raise_names_the_constraint_and_loses_nothing(kind, name, first_steps):
    plain, optimizer = build(kind, name)
    train(plain, optimizer, first_steps + 3)
    model, optimizer = build(kind, name)
    train(model, optimizer, first_steps)
    inside = copy.deepcopy(model.state_dict())
    push_outside(model)
    outside = flat(model)
    with pytest.raises(InfeasibleError, match=r"constraint 0 \(\w+\) at .*Call find_feasible"):
        train(model, optimizer, 1)
    assert torch.equal(flat(model), outside)
    model.load_state_dict(inside)
    train(model, optimizer, 3, start=first_steps)
    assert torch.equal(flat(model), flat(plain))


@some_pairs(0)
def test_by_default_a_step_restores_and_warns_once_with_the_distance(kind, name):
    twin = Net(kind)
    push_outside(twin)
    distance = find_feasible(twin.parameters(), twin.constraints())
    model = Net(kind)
    cls, options = OPTIMIZERS[name]
    optimizer = cls(model.parameters(), model.constraints(), **options | {"lr": 1e-3})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(3):
            push_outside(model)
            train(model, optimizer, 2)
            optimizer.load_state_dict(optimizer.state_dict())
    (warning,) = caught
    assert warning.category is RestoredWarning and "constraint 0" in str(warning.message)
    assert warning.filename.endswith("rig.py")
    said = float(re.search(r"distance of ([\d.e+-]+)\. ", str(warning.message))[1])
    assert said == pytest.approx(distance, rel=1e-3)


@some_pairs(1)
def test_a_warning_turned_into_an_error_puts_the_parameters_back(kind, name):
    model, optimizer = build(kind, name, on_infeasible="restore")
    push_outside(model)
    before = flat(model)
    with warnings.catch_warnings(), pytest.raises(RestoredWarning):
        warnings.simplefilter("error")
        train(model, optimizer, 1)
    assert torch.equal(flat(model), before)


@some_pairs(2)
def test_a_bad_gradient_at_an_infeasible_start_moves_nothing(kind, name):
    model, optimizer = build(kind, name, on_infeasible="restore")
    push_outside(model)
    before = flat(model)
    (model.loss() * math.nan).backward()
    with pytest.raises(GradientError):
        optimizer.step()
    assert torch.equal(flat(model), before)


@pytest.mark.parametrize("cls", [SLIP, SLIPAdam])
def test_an_empty_set_is_an_error_that_names_both_sides(cls):
    w = weight()
    w.sum().backward()
    with pytest.raises(InfeasibleError) as caught:
        cls([w], [L2Ball(w, 1), Box(w, lower=2)]).step()
    assert "constraint 0 (L2Ball)" in str(caught.value) and "constraint 1 (Box)" in str(
        caught.value
    )
    assert w.tolist() == [1, 1]
