"""What training loops do around a step: accumulation, clipping, hooks, groups and copies."""

import copy
import pickle
from collections import defaultdict

import pytest
import torch
from torch.optim.optimizer import register_optimizer_step_post_hook

from tests.stacks.rig import (
    INPUTS,
    TARGETS,
    Net,
    assert_learned,
    batch,
    build,
    every_kind,
    every_optimizer,
    flat,
    optimizer_for,
    some_pairs,
    train,
)
from torch_slip.constraints import Box
from torch_slip.errors import ConstraintError, GradientError


@some_pairs(0)
def test_accumulated_gradients_give_the_steps_of_the_joint_batch(kind, name):
    ends = []
    for pieces in (1, 4):
        model, optimizer = build(kind, name, torch.float64)
        for _ in range(10):
            optimizer.zero_grad(set_to_none=False)
            for inputs, targets in zip(INPUTS.chunk(pieces), TARGETS.double().chunk(pieces)):
                (model.loss(inputs, targets) / pieces).backward()
            optimizer.step()
            model.assert_feasible()
        ends.append(flat(model))
    torch.testing.assert_close(*ends, rtol=0, atol=1e-7)


@some_pairs(1)
@pytest.mark.parametrize("clip", [torch.nn.utils.clip_grad_norm_, torch.nn.utils.clip_grad_value_])
def test_clipping_takes_the_spikes_out(kind, name, clip):
    model, optimizer = build(kind, name)
    for step in range(12):
        optimizer.zero_grad()
        (model.loss(*batch(step)) * (1e8 if step == 3 else 1)).backward()
        clip(model.parameters(), 0.5)
        optimizer.step()
        model.assert_feasible()
    assert_learned(model)


@some_pairs(2)
def test_hooks_fire_once_around_each_step(kind, name):
    model, optimizer = build(kind, name)
    seen = []
    optimizer.register_step_pre_hook(lambda o, *_: seen.append(("before", o.info.step)))
    optimizer.register_step_post_hook(lambda o, *_: seen.append(("after", o.info.step)))
    optimizer.register_step_post_hook(lambda *_: model.assert_feasible())
    with register_optimizer_step_post_hook(lambda o, *_: seen.append(("global", o.info.step))):
        train(model, optimizer, 8)
    assert seen == [
        e for k in range(8) for e in [("before", k), ("after", k + 1), ("global", k + 1)]
    ]


@every_optimizer
def test_hooks_fire_once_in_a_subclass(name):
    model, optimizer = build("ball", name)

    class Logged(type(optimizer)):
        pass

    optimizer, calls = Logged(model.parameters(), model.constraints()), []
    optimizer.register_step_post_hook(lambda *_: calls.append(1))
    train(model, optimizer, 3)
    assert len(calls) == 3


@some_pairs(0)
def test_a_group_added_later_trains_under_the_same_constraints(kind, name):
    model = Net(kind)
    optimizer = optimizer_for(model, name, [*model.out.parameters(), model.gate])
    start = flat(model.hidden)
    train(model, optimizer, 8)
    assert torch.equal(flat(model.hidden), start)
    optimizer.add_param_group({"params": model.hidden.parameters(), "lr": 0.02})
    train(model, optimizer, 8)
    assert not torch.equal(flat(model.hidden), start)
    assert optimizer.info.step == 16
    assert_learned(model)


@some_pairs(1)
def test_a_group_and_its_constraint_added_together(kind, name):
    model, optimizer = build(kind, name)
    train(model, optimizer, 4)
    extra = torch.nn.Parameter(torch.zeros(2))
    optimizer.add_param_group({"params": extra})
    optimizer.constraints.append(Box(extra, upper=0.1))
    for step in range(10):
        optimizer.zero_grad()
        (model.loss(*batch(step)) - extra.sum()).backward()
        optimizer.step()
        model.assert_feasible()
        assert (extra < 0.1).all()
    assert (extra > 0.099).all()


@some_pairs(2)
def test_named_parameters_change_nothing_but_the_messages(kind, name):
    plain, optimizer = build(kind, name)
    train(plain, optimizer, 6)
    model = Net(kind)
    optimizer = optimizer_for(model, name, model.named_parameters())
    train(model, optimizer, 6)
    assert torch.equal(flat(model), flat(plain))
    model.out.bias.grad[0] = torch.nan
    with pytest.raises(GradientError, match=r"out\.bias"):
        optimizer.step()


@every_kind
@every_optimizer
@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))], ids=["deepcopy", "pickle"]
)
def test_a_copy_goes_on_as_the_original_would_and_never_moves_it(kind, name, clone):
    model, optimizer = build(kind, name)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.95)
    train(model, optimizer, 6, scheduler)
    before = flat(model)
    twin, twin_optimizer, twin_scheduler = clone((model, optimizer, scheduler))
    train(twin, twin_optimizer, 4, twin_scheduler)
    assert torch.equal(flat(model), before) and optimizer.info.step == 6
    train(model, optimizer, 4, scheduler)
    assert torch.equal(flat(model), flat(twin))


@every_optimizer
def test_a_copied_lambda_is_refused_because_it_reads_the_original(name):
    model = Net("callable")
    optimizer = optimizer_for(model, name, constraints=[lambda: model.mean_output()])
    train(model, optimizer, 2)
    twin, twin_optimizer = copy.deepcopy((model, optimizer))
    before = flat(model)
    with pytest.raises(ConstraintError, match="still reads the original model"):
        train(twin, twin_optimizer, 1)
    assert torch.equal(flat(model), before) and torch.equal(flat(twin), before)
    twin_optimizer.constraints[0] = lambda: twin.mean_output()
    train(twin, twin_optimizer, 3)
    train(model, optimizer, 3)
    assert torch.equal(flat(model), flat(twin))


@every_optimizer
@pytest.mark.parametrize("kind", ["none", "ball", "callable"])
@pytest.mark.parametrize("how", ["clear", "replace"])
def test_the_moments_can_be_reset(kind, name, how):
    model, optimizer = build(kind, name)
    train(model, optimizer, 5)
    if how == "clear":
        optimizer.state.clear()
    else:
        optimizer.state = defaultdict(dict)
    train(model, optimizer, 3)
    assert set(optimizer.state) == set(model.parameters())
    assert all(state["step"] == (name != "sgd") * 3 for state in optimizer.state.values())


@some_pairs(0)
def test_a_step_in_inference_mode_leaves_tensors_that_can_train_on(kind, name):
    plain, optimizer = build(kind, name)
    train(plain, optimizer, 8)
    model, optimizer = build(kind, name)
    for step in range(4):
        optimizer.zero_grad()
        model.loss(*batch(step)).backward()
        with torch.inference_mode():
            optimizer.step()
            assert optimizer.info.step == step + 1
            optimizer.load_state_dict(optimizer.state_dict())
            assert torch.is_inference_mode_enabled() and not torch.is_grad_enabled()
        model.assert_feasible()
    train(model, optimizer, 4, start=4)
    assert torch.equal(flat(model), flat(plain))
