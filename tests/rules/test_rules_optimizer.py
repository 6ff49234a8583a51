"""A rule inside the optimizer: groups, checkpoints, failures and bad input."""

import copy
import io
import json
import pickle
import re

import numpy as np
import pytest
import torch

from tests.rules.helpers import RULES, Posed, uniform, variable
from tests.rules.transcription import Quadratic
from torch_slip import SLIP
from torch_slip.constraints import Box, L2Ball, LinearEquality
from torch_slip.errors import ConstraintError, InfeasibleError, RestoredWarning
from torch_slip.rules import (
    DeterministicRecipe,
    DeterministicRule,
    StochasticRecipe,
    StochasticRule,
)


@pytest.mark.parametrize("kind", RULES)
def test_a_resumed_run_is_the_uninterrupted_one(kind):
    errors = np.random.default_rng(0).normal(size=(12, 6))
    whole, resumed = Posed(Quadratic(3, pull=30)), Posed(Quadratic(3, pull=30))
    rule = RULES[kind](whole.constants, hessian=[2.0, 1.0])
    first, second = whole.optimizer(rule), resumed.optimizer(pickle.loads(pickle.dumps(rule)))
    for error in errors[:6]:
        whole.step(first, error)
    file = io.BytesIO()
    torch.save(first.state_dict(), file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    with torch.no_grad():
        for param, reached in zip(resumed.params, whole.params):
            param.copy_(reached)
    assert second.info.rule == first.info.rule
    for error in errors[6:]:
        assert whole.step(first, error).rule == resumed.step(second, error).rule
        assert (whole.x == resumed.x).all()


def test_a_copy_of_the_optimizer_moves_its_own_parameters():
    x = variable([0.1, 0.2])
    optimizer = SLIP([x], [L2Ball(x, 1.0)], rule=DeterministicRule(uniform()))
    x.grad = torch.ones_like(x)
    optimizer.step()
    twin, before = copy.deepcopy(optimizer), x.tolist()
    twin.step()
    assert x.tolist() == before
    optimizer.step()
    assert twin.param_groups[0]["params"][0].tolist() == x.tolist() != before


def test_numpy_arguments_leave_a_state_that_json_holds():
    x = variable([0.1, 0.2])
    rule = StochasticRule(uniform(np.float32(1)), np.float32(1), eta=np.float32(0.9))
    optimizer = SLIP([x], [L2Ball(x, 1.0)], rule=rule)
    optimizer.step()
    assert json.loads(json.dumps(optimizer.info.rule.gamma_min)) == optimizer.info.rule.gamma_min


def test_without_constraints_rule_1_is_sgd_at_one_over_L():
    def groups():
        a, b, c, d = (variable([1.0, -2.0]) for _ in range(4))
        listed = [{"params": [a, d], "weight_decay": 0.1}, {"params": [b], "lr": 0.25}]
        return [a, b, c, d], [*listed, {"params": [c], "maximize": True}]

    (ours, own_groups), (theirs, their_groups) = groups(), groups()
    optimizer = SLIP(own_groups, [], rule=DeterministicRule(uniform(4.0)))
    sgd = torch.optim.SGD(their_groups, lr=1.0)
    for _ in range(3):
        for mine, other in zip(ours[:3], theirs[:3]):
            mine.grad, other.grad = mine.detach().sin(), other.detach().sin() / 4
        sgd.param_groups[0]["weight_decay"] = 0.1 / 4
        ours[1].grad, kept = ours[1].grad.to_sparse(), ours[0].grad.clone()
        optimizer.step()
        sgd.step()
        assert torch.equal(ours[0].grad, kept)
    torch.testing.assert_close(ours, theirs)


def test_groups_with_different_rates_share_an_equality():
    a, b, idle = variable([0.5]), variable([0.25]), variable([0.25])
    groups = [{"params": [a]}, {"params": [b], "lr": 0.1}, {"params": [idle], "lr": 0.0}]
    total = LinearEquality([a, b, idle], [[1.0, 1, 1]], 1)
    optimizer = SLIP(groups, [total], rule=DeterministicRule(uniform()))
    for _ in range(150):
        a.grad, b.grad, idle.grad = a.detach() - 2, b.detach() - 1, idle.detach()
        optimizer.step()
        assert (a + b).item() == pytest.approx(0.75, abs=1e-15)
        assert all(optimizer.info.rule.conditions)
    assert [a.item(), b.item(), idle.item()] == pytest.approx([0.875, -0.125, 0.25])


def test_a_step_in_which_nothing_may_move_does_not_count():
    x = variable([0.1])
    optimizer = SLIP([x], [Box(x, 0, 1)], rule=DeterministicRule(uniform()), lr=0.0)
    x.grad = torch.ones_like(x)
    optimizer.step()
    assert (x.item(), optimizer.info.step) == (0.1, 0)


def test_a_start_outside_is_restored_or_refused():
    x = variable([3.0, 4.0])
    rule = StochasticRecipe(uniform())
    x.grad = torch.ones_like(x)
    with pytest.raises(InfeasibleError):
        SLIP([x], [L2Ball(x, 1.0)], rule=rule, on_infeasible="raise").step()
    assert x.tolist() == [3, 4]
    with pytest.warns(RestoredWarning):
        SLIP([x], [L2Ball(x, 1.0)], rule=rule).step()
    assert x.norm() < 1


def test_a_point_that_a_tighter_set_leaves_within_theta_loses_no_slack():
    x = variable([0.5])
    box = Box(x, upper=1.0)
    optimizer = SLIP([x], [box], rule=DeterministicRule(uniform()))
    x.grad = torch.full_like(x, -100)
    optimizer.step()
    box.upper, before = x.item() + 1e-9, x.item()
    optimizer.step()
    assert (x.item(), optimizer.info.gamma) == (before, 0)
    x.grad = None
    optimizer.step()
    assert before - 1 < x.item() < before


@pytest.mark.parametrize("kind", RULES)
def test_an_interrupt_during_the_search_leaves_no_trace(kind):
    x, armed = variable([0.1, 0.2]), []

    def constraint():
        if armed and x.tolist() != armed:
            raise KeyboardInterrupt
        return x.dot(x) - 1

    optimizer = SLIP([x], [constraint], rule=RULES[kind](uniform()))
    x.grad = torch.ones_like(x)
    optimizer.step()
    armed, report = x.tolist(), optimizer.info.rule
    with pytest.raises(KeyboardInterrupt):
        optimizer.step()
    assert (x.tolist(), optimizer.info.step, optimizer.info.rule) == (armed, 1, report)


@pytest.mark.parametrize("kind", RULES)
def test_a_step_past_the_domain_or_the_dtype_is_shortened(kind):
    x, loose = variable([1.0]), variable([1.0], torch.float16)
    rule = RULES[kind](uniform(0.0, gradient_lipschitz=1e-3))
    optimizer = SLIP([x, loose], [lambda: x.log() - 1], rule=rule)
    x.grad = torch.ones_like(x)
    optimizer.step()
    assert 0 < x < 1
    optimizer = SLIP([loose], [], rule=rule)
    loose.grad = torch.full_like(loose, 1e4)
    optimizer.step()
    assert -65504 <= loose < 0


def test_a_constraint_without_a_finite_gradient_is_named():
    x = variable([0.0, 0.0])
    optimizer = SLIP([x], [lambda: x.dot(x).sqrt() - 1], rule=DeterministicRule(uniform()))
    with pytest.raises(ConstraintError, match="gradient of constraint 0"):
        optimizer.step()


@pytest.mark.parametrize(
    ("kind", "t", "t_alpha", "inequality"),
    [
        ("rule 1", 0.7, 0, "t < 0"),
        ("rule 1", float("nan"), 0, "t < 0"),
        ("rule 1", -0.7, 0.1, "t_alpha <= 0"),
        ("cutest", -0.7, -0.4, "t + t_alpha >= -1"),
        ("rule 2", -0.7, 0, "t_alpha < 0"),
        ("rule 2", -0.2, -0.6, "2*t + t_alpha < -1"),
        ("cone", -0.7, -0.15, "t + 2*t_alpha < -1"),
    ],
)
def test_exponents_outside_the_theorems_are_refused(kind, t, t_alpha, inequality):
    with pytest.raises(ValueError, match=re.escape(f"needs {inequality}, but")):
        RULES[kind](uniform(), t=t, t_alpha=t_alpha)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: uniform(gradient_bound=-1), "gradient_bound must be"),
        (lambda: uniform(constraint_bound=[torch.tensor([1, torch.nan])]), r"constraint_bound\[0"),
        (lambda: uniform(constraint_bound=torch.ones(2)), "list with an entry per constraint"),
        (lambda: DeterministicRule({"L": 1}), "needs Constants"),
        (lambda: DeterministicRule(uniform(), eta=1), "eta must lie"),
        (lambda: DeterministicRule(uniform(), hessian="newton"), "hessian must be"),
        (lambda: DeterministicRule(uniform(), hessian=[0.0]), "must be positive"),
        (lambda: StochasticRule(uniform(), -1), "noise must be"),
        (lambda: StochasticRecipe(uniform(), gamma_max=0.5), "gamma_max must be"),
        (lambda: StochasticRecipe(uniform(), doubling="never"), "pass mu_limit=0"),
        (lambda: DeterministicRecipe(uniform(), objective=1.0), "must be a callable"),
    ],
)
def test_bad_arguments_are_refused_at_once(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("constants", "rule_options", "options", "message"),
    [
        (uniform(), {}, {"mu": 0.1, "theta": 0.2}, "needs theta < mu"),
        (uniform(), {}, {"theta": 2.0}, "must start with"),
        (uniform(), {"eta": 0.4}, {}, "needs theta/mu < eta"),
        (uniform(), {"eta_lower": 0.1}, {}, "needs theta < eta_lower"),
        (uniform(), {"hessian": [1.0, 1.0]}, {}, "2 entries for 1 parameters"),
        (uniform(), {"hessian": torch.ones(2, 2)}, {}, "does not broadcast"),
        (uniform(constraint_bound=[1, 1]), {}, {}, "2 entries for 1 constraints"),
        (uniform(constraint_bound=[torch.ones(3)]), {}, {}, "has 4 inequalities"),
        (uniform(0.0), {}, {}, "positive gradient_lipschitz"),
    ],
)
def test_arguments_that_do_not_fit_the_problem_move_nothing(
    constants, rule_options, options, message
):
    x = variable([0.1, 0.2])
    x.grad = torch.ones_like(x)
    with pytest.raises(ValueError, match=message):
        SLIP(
            [x], [Box(x, -1, 1)], rule=DeterministicRule(constants, **rule_options), **options
        ).step()
    assert x.tolist() == [0.1, 0.2]
