"""Constraints and weights that change between steps."""

import warnings

import pytest
import torch

from tests.stacks.rig import (
    INPUTS,
    MEAN,
    Net,
    assert_learned,
    build,
    every_optimizer,
    flat,
    optimizer_for,
    some_pairs,
    train,
)
from torch_slip.constraints import Between, Box, L2Ball, MaxNorm
from torch_slip.errors import RestoredWarning


@pytest.fixture
def one_warning():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    assert [warning.category for warning in caught] == [RestoredWarning]


def limited(model, form, limit):
    """A constraint with the tensor ``limit``, its attribute for that, and the limited value."""
    weight = model.out.weight
    return {
        "ball": (L2Ball(weight, limit), "radius", lambda: weight.norm()),
        "maxnorm": (MaxNorm(weight, limit), "max_norm", lambda: weight.norm(dim=1).max()),
        "box": (Box(weight, upper=limit), "upper", lambda: weight.max()),
        "between": (Between(lambda: weight.norm(), upper=limit), "upper", lambda: weight.norm()),
        "callable": (lambda: weight.norm() - limit, None, lambda: weight.norm()),
        "rows": (lambda: weight - limit, None, lambda: weight.max()),
    }[form]


@every_optimizer
@pytest.mark.parametrize(
    ("form", "how"),
    [(form, how) for form in ("ball", "maxnorm", "box", "between") for how in ("assign", "edit")]
    + [("callable", "edit"), ("rows", "edit")],
)
def test_a_limit_that_tightens_at_every_step_and_then_loosens(one_warning, form, how, name):
    model, limit = Net("none"), torch.tensor(0.625)
    constraint, attribute, value = limited(model, form, limit)
    optimizer = optimizer_for(model, name, constraints=[constraint], on_infeasible="restore")

    def step_under(bound):
        if how == "assign":
            setattr(constraint, attribute, bound)
        else:
            limit.fill_(bound)
        train(model, optimizer, 1)
        assert value() < bound

    for step in range(18):
        step_under(0.625 - step / 32)
    assert_learned(model, 0.6)
    for _ in range(8):
        step_under(0.625)
    assert value() > 0.11


@every_optimizer
@pytest.mark.parametrize("limit", [0.0, 0.5])
def test_a_callable_that_changes_after_many_steps_without_change(name, limit):
    model, limits = Net("none"), [0.25]
    constraints = [lambda: model(INPUTS).mean() - limits[-1]]
    optimizer = optimizer_for(model, name, constraints=constraints, on_infeasible="restore")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for step in range(50):
            limits.append(0.25 if step < 25 else limit)
            train(model, optimizer, 1, start=step)
            assert model(INPUTS).mean() < limits[-1]
    assert [warning.category for warning in caught] == [RestoredWarning] * (limit < 0.25)
    assert model(INPUTS).mean() > limit - 0.02
    assert optimizer.info.step == 50
    assert optimizer.state[model.gate]["step"] == (0 if name == "sgd" else 50)


@every_optimizer
@pytest.mark.parametrize("how", ["in place", "new lambda"])
def test_fresh_reference_rows_at_every_step(one_warning, name, how):
    model, rows, random = Net("box"), INPUTS[:8].clone(), torch.Generator().manual_seed(0)
    constraints = [*model.constraints(), lambda: model(rows).mean() - MEAN]
    optimizer = optimizer_for(model, name, constraints=constraints, on_infeasible="restore")
    for step in range(25):
        fresh = INPUTS[torch.randperm(64, generator=random)[:8]]
        if how == "in place":
            rows.copy_(fresh)
        else:
            optimizer.constraints[1] = lambda fresh=fresh: model(fresh).mean() - MEAN
        train(model, optimizer, 1, start=step)
        assert model(fresh).mean() < MEAN
    assert_learned(model, 0.8)


@some_pairs(0)
def test_weights_edited_from_outside_are_brought_back(one_warning, kind, name):
    model, optimizer = build(kind, name, on_infeasible="restore")
    optimizer.param_groups[0]["lr"] /= 2
    for _ in range(3):
        train(model, optimizer, 4)
        model.out.bias.data.add_(0.8)
        model.out.weight.data[0, 0] += 0.6
        model.gate.data[0] += 0.01
        assert max(model.excess().values()) > 0
    train(model, optimizer, 1)
    restored = model.loss().item()
    train(model, optimizer, 11)
    assert optimizer.info.step == 24 and model.loss() < restored


@every_optimizer
def test_constraints_come_and_go(one_warning, name):
    model, optimizer = build("none", name, on_infeasible="restore")
    for parts in (["ball"], ["ball", "simplex"], [], ["callable", "box"], ["maxnorm"]):
        train(model, optimizer, 4)
        model.parts = parts
        optimizer.constraints[:] = model.constraints()
        train(model, optimizer, 2)
        assert len(optimizer.info.multipliers) == len(parts)
    assert_learned(model)


@every_optimizer
@pytest.mark.parametrize("how", ["insert", "remove"])
def test_a_constraint_does_not_inherit_the_scale_of_the_one_that_had_its_place(name, how):
    model = Net("callable")
    small, large = (lambda: 1e-6 * model.mean_output()), (lambda: 1e6 * (model.gate.sum() - 50))
    optimizer = optimizer_for(model, name, None, [small] if how == "insert" else [large, small])
    train(model, optimizer, 1)
    optimizer.constraints[:] = [large, small] if how == "insert" else [small]
    before = flat(model)
    values = []
    for step in range(30):
        train(model, optimizer, 1, start=step)
        values.append(model.mean_output().detach())
    assert not torch.equal(flat(model), before) and max(values[10:]) > -0.002
