"""Every learning-rate scheduler of PyTorch."""

import inspect
import warnings

import pytest
import torch
from torch.optim import lr_scheduler as lrs
from torch.optim.swa_utils import SWALR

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
from torch_slip.errors import RestoredWarning

STEPS = 12
SCHEDULERS = {
    lrs.LambdaLR: lambda o, lr: lrs.LambdaLR(o, lambda k: min(k / 4, 1)),
    lrs.MultiplicativeLR: lambda o, lr: lrs.MultiplicativeLR(o, lambda k: 0.9),
    lrs.StepLR: lambda o, lr: lrs.StepLR(o, 5),
    lrs.MultiStepLR: lambda o, lr: lrs.MultiStepLR(o, [6, 8], 1e-3),
    lrs.ConstantLR: lambda o, lr: lrs.ConstantLR(o, 1e-6, 3),
    lrs.LinearLR: lambda o, lr: lrs.LinearLR(o, 1e-9, total_iters=4),
    lrs.ExponentialLR: lambda o, lr: lrs.ExponentialLR(o, 0.9),
    lrs.PolynomialLR: lambda o, lr: lrs.PolynomialLR(o, STEPS - 2),
    lrs.CosineAnnealingLR: lambda o, lr: lrs.CosineAnnealingLR(o, 7),
    lrs.CosineAnnealingWarmRestarts: lambda o, lr: lrs.CosineAnnealingWarmRestarts(o, 5),
    lrs.CyclicLR: lambda o, lr: lrs.CyclicLR(o, 0.0, lr, step_size_up=4),
    lrs.OneCycleLR: lambda o, lr: lrs.OneCycleLR(o, lr, STEPS + 1),
    lrs.ReduceLROnPlateau: lambda o, lr: lrs.ReduceLROnPlateau(o, patience=4, threshold=0.9),
    lrs.SequentialLR: lambda o, lr: lrs.SequentialLR(
        o, [lrs.LinearLR(o, 1e-3, total_iters=3), lrs.CosineAnnealingLR(o, 9)], [3]
    ),
    lrs.ChainedScheduler: lambda o, lr: lrs.ChainedScheduler(
        [lrs.ConstantLR(o, 0.1, 2), lrs.ExponentialLR(o, 0.9)]
    ),
    SWALR: lambda o, lr: SWALR(o, lr / 4, anneal_epochs=6),
}
CLASSES = list(SCHEDULERS)


def scheduled(model, optimizer, cls):
    """Train under the scheduler ``cls``, and yield after each step."""
    scheduler = SCHEDULERS[cls](optimizer, optimizer.defaults["lr"])
    for step in range(STEPS):
        optimizer.zero_grad()
        loss = model.loss(*batch(step))
        loss.backward()
        optimizer.step()
        scheduler.step(*[loss.item()] * (cls is lrs.ReduceLROnPlateau))
        yield


def test_no_scheduler_is_left_out():
    public = {getattr(lrs, name) for name in lrs.__all__}
    assert set(filter(inspect.isclass, public)) - {lrs.LRScheduler} <= set(SCHEDULERS)


@pytest.mark.parametrize(
    ("cls", "kind", "name"),
    [(cls, *pair) for i, cls in enumerate(CLASSES) for pair in pairs(i)[i % 2 :: 2]],
)
def test_a_scheduler_trains_inside(cls, kind, name):
    model, optimizer = build(kind, name)
    rates = set()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in scheduled(model, optimizer, cls):
            model.assert_feasible()
            rates.add(optimizer.param_groups[0]["lr"])
    assert len(rates) > 1
    assert_learned(model)


@pytest.mark.parametrize("cls", CLASSES)
@every_optimizer
def test_without_constraints_a_scheduler_gives_the_iterates_of_pytorch(cls, name):
    model, optimizer = build("none", name, torch.float64)
    twin = Net("none").double()
    peer = torch.optim.AdamW if name == "adam" else torch.optim.SGD
    known = inspect.signature(peer).parameters
    reference = peer(
        twin.parameters(), **{k: v for k, v in optimizer.defaults.items() if k in known}
    )
    for _ in zip(scheduled(model, optimizer, cls), scheduled(twin, reference, cls)):
        torch.testing.assert_close(flat(model), flat(twin), rtol=0, atol=1e-12)


@some_pairs(1)
def test_a_warm_up_from_zero_ends_as_low_as_a_run_without(kind, name):
    def final_loss(warm_up):
        model, optimizer = build(kind, name)
        start = flat(model)
        scheduler = lrs.LambdaLR(optimizer, lambda k: warm_up(k) * min(1, 2 - k / 20))
        train(model, optimizer, 1, scheduler)
        assert torch.equal(flat(model), start) == (warm_up(0) == 0)
        train(model, optimizer, 39, scheduler, start=1)
        return model.loss().item()

    assert final_loss(lambda k: min(k / 4, 1) ** 8) < 1.15 * final_loss(lambda k: 1) + 0.02


@some_pairs(0)
def test_a_step_at_rate_zero_still_restores_an_infeasible_start(kind, name):
    model = Net(kind)
    with torch.no_grad():
        for param in model.parameters():
            param.add_(0.3)
    assert min(model.excess().values()) > 0
    optimizer = optimizer_for(model, name, on_infeasible="restore")
    scheduler = lrs.LambdaLR(optimizer, lambda k: min(k / 4, 1))
    with pytest.warns(RestoredWarning):
        train(model, optimizer, 1, scheduler)
    train(model, optimizer, 5, scheduler)


@some_pairs(1)
def test_a_tensor_rate_that_a_scheduler_fills_in_place(kind, name):
    ends = []
    for lr in (0.0625, torch.tensor(0.0625)):
        model, optimizer = build(kind, name, lr=lr)
        train(model, optimizer, 8, lrs.LambdaLR(optimizer, lambda k: min(k / 4, 1)))
        ends.append(flat(model))
    assert torch.equal(*ends)


@some_pairs(2)
def test_a_group_at_rate_zero_stays_while_the_others_move(kind, name):
    model = Net(kind)
    groups = [
        {"params": model.hidden.parameters()},
        {"params": [*model.out.parameters(), model.gate]},
    ]
    optimizer, start = optimizer_for(model, name, groups), flat(model.hidden)
    scheduler = lrs.LambdaLR(optimizer, [lambda k: float(k >= 8), lambda k: 1])
    train(model, optimizer, 8, scheduler)
    assert torch.equal(flat(model.hidden), start)
    assert_learned(model)
    train(model, optimizer, 3, scheduler)
    assert not torch.equal(flat(model.hidden), start)
