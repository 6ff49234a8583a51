"""Autocast, GradScaler, and parameters stored in half precision."""

from contextlib import nullcontext

import pytest
import torch

from tests.stacks.rig import (
    Net,
    assert_learned,
    batch,
    build,
    every_optimizer,
    flat,
    optimizer_for,
    pairs,
    some_pairs,
    train,
)
from torch_slip.errors import RestoredWarning, StallWarning

half_pairs = pytest.mark.parametrize(
    ("dtype", "kind", "name"),
    [(torch.bfloat16, *pair) for pair in pairs(0)] + [(torch.float16, *pair) for pair in pairs(2)],
    ids=str,
)


@half_pairs
def test_a_step_inside_the_autocast_block_equals_one_outside(kind, name, dtype):
    ends = []
    for whole_loop in (False, True):
        model, optimizer = build(kind, name)
        with torch.autocast("cpu", dtype) if whole_loop else nullcontext():
            for step in range(12):
                optimizer.zero_grad()
                with torch.autocast("cpu", dtype):
                    assert model(batch(step)[0]).dtype is dtype
                    loss = model.loss(*batch(step))
                with torch.autocast("cpu", enabled=False):
                    loss.backward()
                optimizer.step()
                assert torch.is_autocast_enabled("cpu") == whole_loop
                model.assert_feasible()
        assert_learned(model)
        ends.append(flat(model))
    assert torch.equal(*ends)


@every_optimizer
@pytest.mark.parametrize("inside", [False, True])
def test_a_constraint_with_its_own_autocast_never_sees_cached_weights(name, inside):
    model = Net("none")

    def constraint():
        with torch.autocast("cpu", torch.bfloat16):
            return model.mean_output()

    optimizer = optimizer_for(model, name, constraints=[constraint])
    for step in range(25):
        with torch.autocast("cpu", torch.bfloat16) if inside else nullcontext():
            train(model, optimizer, 1, start=step)
        assert constraint() < 0
    assert constraint() > -0.1
    assert_learned(model)


@some_pairs(1)
@pytest.mark.parametrize("inside", [False, True])
def test_the_scaler_skips_overflows_and_training_goes_on(kind, name, inside):
    model, optimizer = build(kind, name)
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**20, growth_interval=4)
    skipped = 0
    for step in range(24):
        optimizer.zero_grad()
        before, scale = flat(model), scaler.get_scale()
        with torch.autocast("cpu", torch.float16):
            loss = model.loss(*batch(step))
        scaler.scale(loss).backward()
        with torch.autocast("cpu", torch.float16, enabled=inside):
            if step % 2:
                scaler.unscale_(optimizer)
                torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            scaler.step(optimizer)
        scaler.update()
        model.assert_feasible()
        if scaler.get_scale() < scale:
            skipped += 1
            assert torch.equal(flat(model), before)
    assert skipped > 2 and optimizer.info.step == 24 - skipped
    assert_learned(model)


@some_pairs(2)
def test_the_loss_scale_does_not_reach_the_constraints(kind, name):
    plain, optimizer = build(kind, name)
    train(plain, optimizer, 10)
    model, optimizer = build(kind, name)
    scaler = torch.amp.GradScaler("cpu")
    for step in range(10):
        optimizer.zero_grad()
        scaler.scale(model.loss(*batch(step))).backward()
        scaler.step(optimizer)
        scaler.update()
        model.assert_feasible()
    assert torch.equal(flat(model), flat(plain))


@half_pairs
def test_half_precision_parameters_stay_inside_and_learn_as_much(kind, name, dtype):
    losses = []
    for stored in (dtype, torch.float32):
        model, optimizer = build(kind, name, stored)
        train(model, optimizer, 30, torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.2, 30))
        assert flat(model).dtype is stored
        losses.append(model.loss().item())
    assert losses[0] < 1.1 * losses[1] + 0.02


@some_pairs(0)
def test_a_model_cast_in_the_middle_of_training_is_brought_back_inside(kind, name):
    model, optimizer = build(kind, name, lr=0.02, on_infeasible="restore")
    train(model, optimizer, 8)
    model.bfloat16()
    with torch.no_grad():
        for param in model.parameters():
            param.add_(0.25)
    with pytest.warns(RestoredWarning):
        train(model, optimizer, 4)
    model.double()
    train(model, optimizer, 4)
    assert optimizer.info.step == 16


@pytest.mark.parametrize("kind", ["ball", "callable", "rows"])
@every_optimizer
def test_one_constraint_over_parameters_of_several_dtypes(kind, name):
    model = Net(kind)
    model.gate.data = model.gate.data.double()
    model.hidden.bfloat16()
    model.forward = lambda x: model.out(
        (model.hidden(x.bfloat16()).tanh() * model.gate).float() * 8
    )
    train(model, optimizer_for(model, name), 15)
    assert_learned(model)


@every_optimizer
def test_steps_that_bfloat16_swallows_are_reported(name):
    model, optimizer = build("maxnorm", name, torch.bfloat16, lr=1e-7)
    with torch.no_grad():
        model.out.weight.fill_(0.125)
    with pytest.warns(StallWarning, match="MaxNorm.*below the resolution") as caught:
        train(model, optimizer, 60)
    assert len(caught) == 1
